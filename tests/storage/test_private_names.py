"""What daskgraph assumes of xarray, Zarr and Dask beyond their public names."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from truth import grid_data, write_zarr

from daskgraph.storage import private_names

DATA = grid_data(40)


@pytest.fixture
def lazy(tmp_path):
    path = write_zarr(DATA, tmp_path / "x.zarr", (10, 6, 5), scale_factor=2.0)
    return xr.open_zarr(path, consolidated=False, chunks=None).x


def test_the_decoders_of_a_lazy_variable_are_found(lazy):
    decoders = private_names.lazy_decoders(lazy[3:].variable)
    assert 2.0 in [decoder.get("scale_factor") for decoder in decoders]


class Spy(private_names.FunnelStore):
    """Answers that every chunk is absent, so any value that is read went around `get`."""

    async def get(self, key, prototype, byte_range=None):
        return None if key.startswith("c/") else await self.inner.get(key, prototype, byte_range)


class ShardSpy(private_names.FunnelStore):
    """Lets a shard's index through, and refuses its chunks."""

    async def get(self, key, prototype, byte_range=None):
        if isinstance(byte_range, zarr.abc.store.RangeByteRequest):
            raise OSError("seen")
        return await self.inner.get(key, prototype, byte_range)


PIPELINES = [name for name in dir(zarr.core.codec_pipeline) if name.endswith("dCodecPipeline")]


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_no_read_goes_around_a_funnel(tmp_path, pipeline):
    zarr.create_array(tmp_path, data=np.ones(40), chunks=(5,), shards=(20,))
    store = zarr.storage.LocalStore(tmp_path)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        spy = Spy(store)
        spy.mark = "kept"
        array = zarr.open_array(spy, mode="r")  # which makes a read-only copy of the store
        assert (array.store.mark, array.store.inner.read_only) == ("kept", True)
        assert not array[:].any()
        with pytest.raises((OSError, ExceptionGroup)):
            zarr.open_array(ShardSpy(store), mode="r")[5:15]


def test_a_variable_is_in_memory_once_it_is_loaded(lazy):
    assert not private_names.is_in_memory(lazy[::2].variable)
    assert private_names.is_in_memory(lazy.load().variable)


def test_the_store_under_a_variable_can_be_exchanged_in_a_copy(lazy):
    variable = lazy[5:].transpose().variable
    assert private_names.innermost(variable).path == "x"
    ones = zarr.create_array({}, data=np.ones(DATA.shape))
    np.testing.assert_array_equal(private_names.with_innermost(variable, ones), 2)
    np.testing.assert_array_equal(variable, DATA[5:].transpose())


def test_selections_that_are_still_to_be_made_are_seen(lazy):
    indices = private_names.lazy_indices(lazy[3:9, [4, 1]].variable)
    assert (indices[0], indices[1].tolist()) == (slice(3, 9, 1), [4, 1])


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_netcdf_variable_names_its_file(tmp_path, engine):
    DATA.to_netcdf(path := tmp_path / "x.nc")
    with xr.open_dataset(path, engine=engine) as dataset:
        stored = private_names.innermost(dataset.x.variable)
        assert isinstance(stored, xr.backends.BackendArray)
        assert private_names.backend_path(stored) == str(path)


def test_dask_keeps_the_array_that_it_slices_under_one_key():
    stored = zarr.create_array({}, data=np.ones(4))
    array = da.from_array(stored, 2)
    key = private_names.holder_key(array.name)
    assert array.dask.layers[key][key] is stored


def test_each_axis_is_traced_to_the_stored_one(lazy):
    assert private_names.stored_axes(lazy[:, 2].variable) == [0, 2]
    assert private_names.stored_axes(lazy[3:].transpose("lon", "time", "lat").variable) == [2, 0, 1]


def test_wrappers_are_seen_through():
    store = zarr.storage.MemoryStore()
    assert private_names.unwrapped(Spy(zarr.storage.WrapperStore(store))) is store


def test_plain_slicing_is_told_from_the_callers_own():
    def options(**how):
        array = da.from_array(zarr.create_array({}, data=np.ones(4)), 2, **how)
        return private_names.plain_slicing(array.dask.layers[array.name])

    assert not options().get("lock")
    assert options(lock=True)["lock"]
    assert options(getitem=lambda array, index: array[index]) is None


@pytest.mark.parametrize("optimized", [False, True])
def test_a_literal_is_exchanged_in_a_copy_of_a_layer(optimized):
    ones, twos = (zarr.create_array({}, data=np.full(4, value)) for value in (1, 2))
    array = da.from_array(ones, 2, inline_array=True)
    array = dask.optimize(abs(array))[0] if optimized else array
    layer = array.dask.layers[array.name]
    assert len(dict(layer)) == 2  # which a layer remembers
    layer = dict(layer) if optimized else layer
    layer = private_names.with_literals(layer, lambda value: twos if value is ones else value)
    assert dask.get(dict(layer), (array.name, 1)).tolist() == [2, 2]
    assert array.sum().compute() == 4
