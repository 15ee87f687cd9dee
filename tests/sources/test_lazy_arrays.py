"""A lazy array is read as its owner would read it, and behind the check for lost chunks."""

import shutil
import threading

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
import zarr
from truth import assert_covariances, grid_data, write_zarr

import daskgraph as dg
from daskgraph.sources.opening import open_source

DATA = grid_data()
CHUNKS = (50, 3, 5)
needs_newer_zarr = pytest.mark.skipif(zarr.__version__ < "3.2", reason="not in Zarr 3.1")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("daskgraph.storage.retry.RETRY_DELAYS", ())
    return write_zarr(DATA, tmp_path / "x.zarr", CHUNKS)


def covariances(values, **options):
    return dg.mode_covariances(DATA.copy(data=values), sample_dims="time", **options)


def unpack(array, index):
    values = array[index]
    values *= 5 * array.ndim - 5
    return values


class Unpacked(zarr.Array):
    def __getitem__(self, index):
        return 10 * super().__getitem__(index)


def test_the_callers_own_way_of_reading_is_kept(path):
    stored = zarr.open_array(path / "x")
    for values in (
        da.from_array(stored, CHUNKS, getitem=unpack),
        da.from_array(stored, CHUNKS, getitem=unpack, inline_array=True),
        da.from_array(Unpacked(stored.async_array), CHUNKS),
    ):
        assert_covariances(covariances(values), 10 * DATA)


def test_the_callers_lock_is_held_during_each_read(path):
    lock, held = threading.Lock(), set()

    class Watched(zarr.storage.LocalStore):
        async def get(self, *arguments, **options):
            held.add(lock.locked())
            return await super().get(*arguments, **options)

    values = da.from_array(zarr.open_array(Watched(path / "x")), CHUNKS, lock=lock, name="x")
    held.clear()
    assert_covariances(covariances(values), DATA)
    assert held == {True}


@pytest.mark.parametrize("optimized", [False, True])
@pytest.mark.parametrize("inline", [False, True])
def test_a_lost_chunk_is_noticed_however_the_graph_holds_the_store(path, inline, optimized):
    options = {"engine": "zarr", "chunks": {}, "consolidated": False, "inline_array": inline}
    arrays = [
        xr.open_dataset(path, **options).x.data,
        da.from_zarr(path / "x", inline_array=inline) * 1,
        da.from_array(zarr.open_array(path / "x"), CHUNKS, getitem=unpack, inline_array=inline)
        / 10,
    ]
    arrays = [dask.optimize(array)[0] if optimized else array for array in arrays]
    for array in arrays:
        assert_covariances(covariances(array), DATA)
    shutil.rmtree(path / "x/c/3")
    (path / "x/c/3").symlink_to("unmounted")
    for array in arrays:
        assert np.isnan(array.compute()).any()  # so the caller's graph is as it was
        with pytest.raises(OSError, match="dangling link"):
            covariances(array)


def test_annotations_choose_the_worker_that_reads(path):
    class OnlyAtHome(zarr.Array):
        def __getitem__(self, index):
            values = super().__getitem__(index)
            assert not values.size or distributed.get_worker().name == "home"
            return values

    stored = OnlyAtHome(zarr.open_array(path / "x").async_array)
    workers = {
        name: {"cls": distributed.Worker, "options": {"host": "127.0.0.1"}}
        for name in ("away", "home")
    }
    scheduler = {
        "cls": distributed.Scheduler,
        "options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    }
    with distributed.SpecCluster(workers, scheduler) as cluster, distributed.Client(cluster):
        with dask.annotate(workers=["home"]):
            values = da.from_array(stored, CHUNKS)
        for derived in (values, values + 1, values - values.mean(0)):
            assert_covariances(covariances(derived, memory_limit="60kB"), DATA)


def test_a_lazy_array_keeps_its_chunks_under_any_names(path, tmp_path):
    DATA.to_netcdf(tmp_path / "x.nc", encoding={"x": {"chunksizes": CHUNKS}})
    for lazy in (
        xr.open_zarr(path, consolidated=False, chunks=None),
        xr.open_dataset(tmp_path / "x.nc"),
    ):
        renamed = lazy.x.rename(time="valid_time", lat="lon", lon="lat")
        for data, sizes in [
            (renamed, CHUNKS),
            (renamed[:, 2], (50, 5)),
            (renamed[7:].transpose(), CHUNKS[::-1]),
        ]:
            assert tuple(chunks[0] for chunks in open_source(data).chunks) == sizes


def test_a_shard_larger_than_the_budget_is_read_in_parts(tmp_path):
    layout = {"shape": (10**6, 60, 50), "chunks": (100, 60, 50), "shards": (10**5, 60, 50)}
    zarr.open_group(tmp_path).create_array("x", dtype="f4", dimension_names=DATA.dims, **layout)
    assert open_source(tmp_path).chunks[0][0] == 100


@needs_newer_zarr
def test_an_arrays_own_configuration_is_kept(path):
    shutil.rmtree(path / "x/c/3")
    strict = zarr.open_array(path / "x").with_config({"read_missing_chunks": False})
    for source in (strict, da.from_zarr(strict) + 1):
        with pytest.raises(OSError, match=r"chunk 3/./0"):
            dg.mode_covariances(source, sample_dims=0)


@needs_newer_zarr
@pytest.mark.parametrize("kind", ["chunks", "shards"])
def test_chunks_of_several_sizes(tmp_path, kind):
    layout = {"chunks": (50, 6, 5)} | {kind: [[100, 300], [6], [5]]}
    with zarr.config.set({"array.rectilinear_chunks": True}):
        group = zarr.open_group(tmp_path / "x.zarr")
        array = group.create_array(
            "x", shape=DATA.shape, dtype="f8", dimension_names=DATA.dims, **layout
        )
        array[:] = DATA.values
        assert_covariances(
            dg.mode_covariances(tmp_path / "x.zarr", sample_dims="time"),
            DATA.drop_vars(DATA.coords),
        )
        assert_covariances(
            dg.mode_covariances(array, sample_dims=0), xr.DataArray(DATA.values), "dim_0"
        )
