"""A checkpoint resumes on the same data, is refused on others, and says when it cannot tell."""

import json
import os
import warnings

import dask.array as da
import icechunk
import obstore
import pytest
import xarray as xr
import zarr
from truth import assert_covariances, grid_data, write_zarr

import daskgraph as dg
from daskgraph.sources.fingerprint import VERSION

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
DATA = grid_data().drop_vars(["time", "lat", "lon"])
CHANGED = DATA.copy()
CHANGED[60:70] *= -3  # away from the values that are compared
ENCODING = {"x": {"chunks": (50, 6, 5), "compressors": None}}


def write(data, store, **options):
    data.to_dataset().to_zarr(store, mode="w", consolidated=False, encoding=ENCODING, **options)


def on_icechunk(data, server):
    storage = icechunk.local_filesystem_storage(str(server.folder / "repo"))
    session = (repository := icechunk.Repository.open_or_create(storage)).writable_session("main")
    write(data, session.store)
    session.commit("write")
    return xr.open_zarr(repository.readonly_session("main").store, consolidated=False)


def on_obstore(data, server):
    write(data, server.folder / "x")
    store = zarr.storage.ObjectStore(obstore.store.LocalStore(server.folder / "x"), read_only=True)
    return xr.open_zarr(store, consolidated=False)


def in_a_wrapper(data, server):
    write(data, server.folder / "x")
    store = zarr.storage.WrapperStore(zarr.storage.LocalStore(server.folder / "x"))
    return xr.open_zarr(store, consolidated=False)


def inlined(data, server):
    write(data, server.folder / "x")
    lazy = zarr.open_array(server.folder / "x/x")
    return data.copy(data=da.from_array(lazy, lazy.chunks, name="same", inline_array=True))


def references_to(data, server):
    """kerchunk's form: the metadata, and for each chunk a range of a file."""
    write(data, memory := {}, zarr_format=2)
    server.put("values", data.values.tobytes())
    references = {key: value.to_bytes() for key, value in memory.items() if ".z" in key}
    size = data[:50].nbytes
    references |= {f"x/{n}.0.0": [f"{server.url}/values", n * size, size] for n in range(8)}
    remote = server.options | {"asynchronous": True}
    return {"fo": references, "remote_protocol": "s3", "remote_options": remote}


def by_reference(data, server):
    options = references_to(data, server)
    return xr.open_zarr("reference://", storage_options=options, consolidated=False, zarr_format=2)


def on_s3(data, server):
    write(data, server.folder / "x")
    return xr.open_zarr(server.upload("x"), storage_options=server.options, consolidated=False)


def netcdf_on_the_web(data, server):
    data.to_netcdf(server.folder / "x.nc", format="NETCDF3_64BIT")
    os.utime(server.folder / "x.nc", (0, abs(float(data.sum()))))
    return f"{server.web}/x.nc"


def in_chunked_memory(data, _):
    return data.chunk(time=50)


def covariances(source, server):
    return dg.mode_covariances(source, sample_dims="time", checkpoint=server.folder / "work")


KNOWN = [on_icechunk, on_obstore, in_a_wrapper, inlined, by_reference, on_s3, netcdf_on_the_web]


@pytest.mark.parametrize("store", [*KNOWN, in_chunked_memory])
def test_changed_values_are_noticed(server, store):
    covariances(source := store(DATA, server), server)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dg.DaskGraphWarning)
        assert_covariances(covariances(source, server), DATA)
    with pytest.raises(ValueError, match="from other data"):
        covariances(store(CHANGED, server), server)


def test_a_reference_url_is_read_and_its_changes_are_noticed(server):
    how = {"sample_dims": "time", "checkpoint": server.folder / "work"}
    options = references_to(DATA, server) | {"remote_options": server.options}
    assert_covariances(dg.mode_covariances("reference://", storage_options=options, **how), DATA)
    with pytest.raises(ValueError, match="from other data"):
        dg.mode_covariances("reference://", storage_options=references_to(CHANGED, server), **how)


def test_data_that_nothing_identifies_resume_with_a_warning(server):
    write_zarr(DATA, server.folder / "x.zarr", (50, 6, 5), consolidated=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dg.DaskGraphWarning)
        covariances(f"{server.web}/x.zarr", server)
    with pytest.warns(dg.DaskGraphWarning, match="nothing identifies"):
        assert_covariances(covariances(f"{server.web}/x.zarr", server), DATA)


def test_a_checkpoint_that_recorded_no_version_resumes_whole_with_a_warning(server, monkeypatch):
    source, work = on_obstore(DATA, server), server.folder / "work"
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("daskgraph.sources.fingerprint._version", lambda *_: {})
        covariances(source, server)
    assert VERSION not in json.loads((work / "manifest.json").read_text())["covariances"]
    before = {path.name: path.stat().st_ino for path in work.iterdir()}
    with pytest.warns(dg.DaskGraphWarning, match="nothing identifies"):
        assert_covariances(covariances(source, server), DATA)
    assert {path.name: path.stat().st_ino for path in work.iterdir()} == before
