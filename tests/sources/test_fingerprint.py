"""A checkpoint is refused once the same stored numbers are read as other values."""

import numpy as np
import pytest
import xarray as xr
import zarr

import daskgraph as dg
from daskgraph.sources.fingerprint import fingerprint
from daskgraph.sources.opening import open_source

VALUES = np.zeros((600, 3, 4), "i2")  # zero wherever the fingerprint looks
VALUES[100:110] = [-999, -5, 7, 900]
CHANGES = [
    {"missing_value": -999},
    {"_FillValue": -5},
    {"valid_range": [-10, 1000]},
    {"valid_min": -10},
    {"valid_max": 10},
    {"scale_factor": 2.0},
    {"add_offset": 1.0},
    {"_Unsigned": "true"},
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    data = xr.Dataset({"x": (("time", "a", "b"), VALUES, {"missing_value": np.int16(-1)})})
    data.to_netcdf(folder / "x.nc")
    data.to_zarr(folder / "x.zarr", zarr_format=2, encoding={"x": {"chunks": (50, 3, 4)}})
    return folder


@pytest.mark.filterwarnings("ignore:.*multiple fill values", "ignore:.*were not applied")
@pytest.mark.parametrize("name", ["x.nc", "x.zarr"])
@pytest.mark.parametrize("form", ["lazy", "dask", "sliced dask", "memory"])
@pytest.mark.parametrize("by_xarray", [False, True])
def test_each_attribute_changes_the_fingerprint(folder, name, form, by_xarray):
    def identity(change):
        chunks = {} if "dask" in form else None
        with xr.open_dataset(folder / name, mask_and_scale=False, chunks=chunks) as dataset:
            dataset.x.attrs |= change
            data = (xr.decode_cf(dataset) if by_xarray else dataset).x
            data = data.load() if form == "memory" else data[1:] if "sliced" in form else data
            return str(fingerprint(open_source(data)))

    identities = [identity(change) for change in [{}, *CHANGES]]
    if by_xarray and "dask" in form:  # that is a computation, to which limits are not applied
        del identities[3:6]
    assert len(set(identities)) == len(identities)
    assert identity({}) == identities[0]


def test_a_checkpoint_is_refused_after_a_new_limit_in_a_later_file(tmp_path):
    stores = [tmp_path / f"{number}.zarr" for number in (0, 1)]
    for store in stores:
        data = xr.Dataset({"x": (("time", "a", "b"), VALUES.astype(float))})
        data.to_zarr(store, zarr_format=2)
    call = {"sample_dims": "time", "checkpoint": tmp_path / "work"}
    dg.mode_covariances(stores, **call)
    zarr.open_array(stores[1] / "x").attrs["valid_max"] = 10
    zarr.consolidate_metadata(stores[1])
    with pytest.raises(ValueError, match="missing values' and packing's"):
        dg.mode_covariances(stores, **call)
