"""A small network of stations, for the tests of what users bring."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from truth import covariance

import daskgraph as dg

# An input that is understood gives the right values, with no warning.
no_warnings = pytest.mark.filterwarnings("error::daskgraph.DaskGraphWarning")

NAMES = ["Zürich", "Bern", "S 3", "Genève", "NA"]
TIME = pd.date_range("2020-01-01", periods=120, freq="D", name="time")
_NOISE = np.random.default_rng(0).standard_normal((len(TIME), len(NAMES)))
VALUES = (15 + 3 * _NOISE @ (np.eye(5) + 0.4 * np.eye(5, k=1))).round(2)
STATIONS = xr.DataArray(VALUES, {"time": TIME, "station": NAMES}, ("time", "station"), "v")
FRAME = pd.DataFrame(VALUES, TIME, NAMES)
OUTAGE = np.zeros(VALUES.shape, bool)
OUTAGE[::17, :3] = True
GAPPY = np.where(OUTAGE, np.nan, VALUES)


def covariances(source, sample_dims="time", **options):
    return dg.mode_covariances(source, sample_dims=sample_dims, progress=False, **options)


def check(source, values=VALUES, labels=None, rtol=1e-9, **options):
    """Compare the only covariance with NumPy's for `values`, which are samples by nodes."""
    found = covariances(source, **options)
    (matrix,) = found.values()
    wanted = covariance(xr.DataArray(np.asarray(values), dims=("t", "n")), "t", "n")
    np.testing.assert_allclose(matrix, wanted, rtol=0, atol=rtol * abs(wanted).max())
    if labels is not None:
        assert matrix[matrix.dims[0]].values.tolist() == list(labels)
    return found


def refused(pattern, source, **options):
    with pytest.raises(dg.DaskGraphError, match=pattern) as caught:
        covariances(source, **options)
    return str(caught.value)


def saved(folder, parts):
    """Write each part as a NetCDF file, and return their paths."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"part{number}.nc" for number in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        part.to_netcdf(path)
    return paths
