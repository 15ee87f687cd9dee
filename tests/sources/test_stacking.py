"""stack= gives what xarray's stack gives, from any source, without copying the data."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskgraph as dg
from daskgraph.cli import main
from daskgraph.sources.opening import open_source
from daskgraph.sources.stacking import stacked

RNG = np.random.default_rng(0)
DATA = xr.DataArray(
    RNG.normal(size=(30, 5, 3, 4)),
    {"lat": np.arange(5.0), "height": (("lon", "lat"), RNG.random((4, 5)))},
    ["time", "lat", "level", "lon"],
    name="x",
)
CHUNKS = {"time": 7, "lat": 2, "lon": 3}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("stack") / "x.zarr"
    DATA.chunk(CHUNKS).to_zarr(path, consolidated=False)
    return path


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat"), ("level", "lon")])
@pytest.mark.parametrize("form", ["memory", "dask", "store"])
def test_covariances_equal_those_of_the_data_that_xarray_stacked(form, dims, store):
    source = {"memory": DATA, "dask": DATA.chunk(CHUNKS) + 0, "store": store}[form]
    found = dg.mode_covariances(source, sample_dims="time", stack={"cell": dims})
    expected = dg.mode_covariances(DATA.stack(cell=dims), sample_dims="time")
    assert set(found) == set(expected)
    for mode in expected:
        xr.testing.assert_allclose(found[mode], expected[mode])


def test_a_small_budget_shortens_the_chunks_and_any_range_of_cells_can_be_read(store):
    source = stacked(open_source(store), {"cell": ["lat", "lon"]}, budget=1)
    assert np.prod([max(sizes) for sizes in source.chunks]) <= 7 * 2 * 3 * 3
    expected = DATA.stack(cell=["lat", "lon"]).transpose(*source.dims).values
    box = (slice(3, 9), slice(5, 14), slice(0, 3))
    assert_array_equal(source.values[box], expected[box])


def test_axis_numbers_are_those_of_the_data_as_given():
    values = DATA.transpose("lat", "lon", "level", "time").values
    found = dg.mode_covariances(values, sample_dims=3, stack={"cell": (0, 1)}, modes=2)
    assert_allclose(found["dim_2"], dg.mode_covariances(DATA, sample_dims="time")["level"])


@pytest.mark.parametrize("words", [["cell", "lat", "lon"], ["cell=lat,lon"]])
def test_the_command_stacks_and_the_result_says_so(words, store, tmp_path):
    how = ["--sample-dims", "time", "--stack", *words, "-o", str(tmp_path / "c.zarr")]
    assert main(["covariances", str(store), *how]) == 0
    found = dg.load(tmp_path / "c.zarr")
    assert found.provenance["stack"] == {"cell": ["lat", "lon"]}
    assert found["cell"].shape == (20, 20)


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (("lat", "lon"), "must be a dict"),
        ({"cell": ("lat", "long")}, "'lon'"),
        ({"cell": "lat"}, "two or more"),
        ({"lat": ("lat", "lon")}, "name that is new"),
        ({"cell": ("time", "lon")}, "sample dimension"),
        ({"a": ("lat", "lon"), "b": ("lat", "level")}, "twice"),
    ],
)
def test_a_bad_stack_is_refused(stack, message):
    with pytest.raises(dg.DaskGraphError, match=message):
        dg.learn(DATA, sample_dims="time", stack=stack)
