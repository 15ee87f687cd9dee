"""Bad input is refused with its cause and its fix."""

import subprocess
import sys

import numpy as np
import pytest
import zarr
from truth import counted, grid_data, write_zarr

import daskgraph as dg

DATA = grid_data(20)


def refused(builtin, pattern, source, call=dg.learn, **options):
    with pytest.raises(builtin, match=pattern) as caught:
        call(source, **{"sample_dims": "time"} | options)
    assert isinstance(caught.value, dg.DaskGraphError)


def test_unknown_names_come_with_the_nearest(tmp_path):
    path = write_zarr(DATA.rename("t2m"), tmp_path / "era5.zarr")
    refused(FileNotFoundError, r"Did you mean 'era5\.zarr'", tmp_path / "era.zarr")
    refused(FileNotFoundError, r"\*\.nc", tmp_path / "*.nc")
    refused(ValueError, r"not a Zarr store.*era5\.zarr", tmp_path)
    refused(KeyError, "Did you mean 't2m'", path, variable="T2M")
    refused(ValueError, "'time', 'lat', 'lon'. Did you mean 'time'", path, sample_dims="tim")
    refused(ValueError, "Did you mean 'lat'", path, modes=["latitude"])
    refused(ValueError, "Did you mean 'ialm'", path, method="iaml")
    refused(ValueError, "Did you mean 'threshold'", path, method="ialm", treshold=0.3)
    refused(ValueError, "no axis 3", DATA.values, sample_dims=3)


def test_sample_dims_is_required():
    with pytest.raises(TypeError, match=r"sample_dims is required.*'time', 'lat', 'lon'"):
        dg.learn(DATA)
    refused(ValueError, "both a mode and a sample", DATA, modes="time")
    refused(ValueError, "No dimension is left", DATA, sample_dims=DATA.dims)


@pytest.mark.parametrize(
    "options", [{}, {"center": False}, {"standardize": True}, {"sample_dims": None}]
)
@pytest.mark.parametrize("step", [0, 13])
def test_an_infinite_value_is_located(options, step):
    data = DATA.copy()
    data[step, 2, 4] = -np.inf
    refused(ValueError, f"time={step}, lat=2, lon=4", data.chunk(time=6, lat=2), **options)


@pytest.mark.parametrize("standardize", [False, True])
def test_values_whose_squares_overflow(standardize):
    refused(ValueError, "overflow", DATA * 1e200, standardize=standardize)


@pytest.mark.parametrize("dtype", ["U3", "datetime64[s]", "timedelta64[s]", "complex128", "object"])
def test_values_that_are_not_real_numbers(dtype):
    refused(TypeError, "dtype.*must be real", np.ones((5, 4), int).astype(dtype), sample_dims=0)


def test_too_little_data():
    refused(ValueError, "'time' has length 0", DATA[:0])
    refused(ValueError, "Every value is missing.*'time'", DATA * np.nan)
    refused(ValueError, "Every value is missing", DATA * np.nan, sample_dims=None)
    refused(ValueError, "one sample along 'time'.*sample_dims=None", DATA[:1])


def test_other_kinds_of_source(tmp_path):
    refused(TypeError, "from a dict", {"x": 1})
    (tmp_path / "x.bin").write_bytes(bytes(range(256)))
    refused(ValueError, "neither Zarr nor NetCDF", tmp_path / "x.bin")
    refused(ValueError, "sizes are unknown", DATA.chunk().data[DATA.chunk().data[:, 0, 0] > 0])


def test_a_budget_too_small_gives_both_figures():
    lazy, reads = counted(grid_data(1000), (1000, 6, 5))
    refused(MemoryError, r"97\.66 kiB per task.*chunks of 234\.38 kiB", lazy, memory_limit="100kB")
    refused(ValueError, "'lots' is not a size", lazy, memory_limit="lots")
    assert not reads


def test_a_mode_too_large_is_refused_in_little_memory(tmp_path):
    shape, dims = (350_000, 721, 1440), ["time", "lat", "lon"]
    zarr.create_array(
        tmp_path, shape=shape, chunks=(1, 721, 1440), dtype="f4", dimension_names=dims
    )
    program = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9));"
        "import daskgraph; daskgraph.learn(sys.argv[1], sample_dims=None)"
    )
    log = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    for part in ("'time' has 350,000 nodes", "limit of 10,000", "TiB", "sample_dims", "max_nodes="):
        assert part in log.stderr.splitlines()[-1]


def test_the_limit_can_be_moved():
    refused(MemoryError, "6 nodes, over the limit of 5", DATA, max_nodes=5)
    assert dg.plan(np.zeros((2, 10_001)), sample_dims=0, max_nodes=10_001, memory_limit="9GB").tasks


@pytest.mark.parametrize(
    ("other", "options", "difference"),
    [
        (DATA[10:, :5], {}, "dimensions"),
        (DATA[10:, ::-1], {}, "coordinates of 'lat'"),
        (DATA[10:].rename("y"), {}, "variable"),
        (DATA[10:].assign_attrs(units="degC"), {}, "units"),
        (DATA[10:], {"center": False}, "center"),
        (DATA[10:], {"modes": "lat"}, "modes"),
    ],
)
def test_merging_other_data_says_what_differs(other, options, difference):
    first = dg.mode_covariances(DATA[:10].assign_attrs(units="K"), sample_dims="time")
    with pytest.raises(ValueError, match=f"differ in.*{difference}"):
        first.merge(dg.mode_covariances(other, sample_dims="time", **options))
    lazy, reads = counted(other, -1)
    refused(ValueError, difference, lazy, dg.mode_covariances, add_to=first, **options)
    assert not reads


def test_options_that_come_too_late_for_covariances():
    covariances = dg.mode_covariances(DATA, sample_dims="time")
    refused(ValueError, "standardize=False", covariances, standardize=True)
    refused(ValueError, "center=True", covariances, center=False)
    refused(ValueError, "blocks=20", covariances, stability=True)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    DATA.to_netcdf(tmp_path / "x.nc")
    for module in ("netCDF4", "h5netcdf"):
        monkeypatch.setitem(sys.modules, module, None)
    refused(ImportError, "'netcdf' extra", tmp_path / "x.nc")


def test_importing_changes_no_global_setting():
    program = """
import warnings, dask.array, distributed, numpy, threadpoolctl, xarray, zarr
import scipy.optimize, scipy.sparse.linalg, scipy.special
def settings():
    threads = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    return repr([warnings.filters, dask.config.config, zarr.config.config, numpy.geterr(), threads])
before = settings()
import daskgraph
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_arguments_of_the_wrong_type():
    for options in ({"checkpoint": True}, {"max_nodes": "9"}, {"variable": ["x", "x"]}):
        refused(TypeError, "path or URL|must be", DATA.to_dataset(), **options)
    for by in (None, ["a", "b"], {"time": 1}):
        refused(TypeError, "coordinate", DATA, dg.learn_groups, by=by)
    refused(ValueError, "no dimension True", DATA, sample_dims=True)


def test_a_checkpoint_notices_new_values_under_an_old_dask_name(tmp_path):
    values = DATA.values.copy()
    lazy, _ = counted(DATA.copy(data=values), (5, 6, 5))
    dg.mode_covariances(lazy, sample_dims="time", checkpoint=tmp_path)
    values *= 2
    refused(ValueError, "other data", lazy, checkpoint=tmp_path, method="ialm")
    values /= 2
    assert len(dg.learn(lazy, sample_dims="time", checkpoint=tmp_path, method="pgl")) == 2
