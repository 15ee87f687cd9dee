"""Remote Zarr and NetCDF give the right values, for few requests and few bytes."""

import gc
import pickle

import dask
import distributed
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from truth import assert_covariances, grid_data, write_zarr

import daskgraph as dg
from daskgraph.sources.files import open_netcdf
from daskgraph.sources.opening import open_source
from daskgraph.storage.location import Location

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
DATA = grid_data()
FLAVOURS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
GAPPY = DATA.where(DATA.time < DATA.time[100])


def covariances(server, url, **options):
    options["storage_options"] = server.options if url.startswith("s3") else None
    return dg.mode_covariances(url, sample_dims="time", **options)


def requests(server, part):
    return sum(part in path for _, path, _ in server.log)


def test_netcdf_of_every_flavour_reaches_workers(server):
    for flavour, rows in zip(FLAVOURS, np.split(np.arange(360), 6), strict=False):
        DATA[rows].to_netcdf(server.folder / f"{flavour}.nc", format=flavour, engine="netcdf4")
    h5py.File(server.folder / "block.nc", "w", userblock_size=1024, track_order=True).close()
    DATA[300:].to_netcdf(server.folder / "block.nc", mode="a", engine="h5netcdf")
    assert_covariances(covariances(server, str(server.folder / "block.nc")), DATA[300:])
    for path in server.folder.iterdir():
        server.upload(path.name)
    one = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **one):
        assert_covariances(covariances(server, f"{server.url}/*.nc"), DATA)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("flavour", FLAVOURS[:3])
def test_classic_netcdf_by_ranges_equals_the_netcdf_library(server, flavour, unlimited):
    wide = np.random.default_rng(0).integers(99, size=(7, 3, 901))
    dataset = DATA[:7].to_dataset().assign_attrs(title="Île", levels=[1, 2])
    dataset = dataset.assign(
        wide=(("time", "a", "b"), wide.astype("f8")),
        odd=(("time", "a"), wide[..., 0].astype("i1")),
        names=("lat", list("abcdef")),
        scalar=1.5,
    )
    dataset["x"].encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    path = server.folder / "x.nc"
    dataset.to_netcdf(path, format=flavour, engine="netcdf4", unlimited_dims=unlimited)
    remote = open_netcdf(Location.parse(f"{server.web}/x.nc"), "", path.read_bytes())
    with xr.open_dataset(path, engine="netcdf4") as local:
        for chosen in (
            {},
            {"time": 3, "b": slice(5, 9)},
            {"time": slice(None, None, -3), "a": [2, 0]},
        ):
            copy = pickle.loads(pickle.dumps(remote))
            xr.testing.assert_identical(copy.isel(chosen).load(), local.isel(chosen))


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("flavour", ["NETCDF3_64BIT", "NETCDF4"])
def test_plan_downloads_little_and_a_pass_makes_few_requests(server, flavour, unlimited):
    values = np.random.default_rng(0).standard_normal((100, 64, 80))
    data = xr.DataArray(values, {"time": np.arange(100)}, ("time", "y", "x"), "t")
    data.to_netcdf(server.folder / "x.nc", format=flavour, unlimited_dims=unlimited)
    dg.plan(f"{server.web}/x.nc", sample_dims="time")
    assert sum(sent for *_, sent in server.log) < values.nbytes / 10
    planning = len(server.log)
    assert_covariances(covariances(server, f"{server.web}/x.nc"), data)
    assert len(server.log) - 2 * planning < 25
    assert sum(sent for *_, sent in server.log) < 1.7 * values.nbytes


@pytest.mark.parametrize("flavour", ["NETCDF3_64BIT", "NETCDF4"])
def test_a_server_without_ranges_and_a_truncated_file(server, flavour):
    DATA.to_netcdf(path := server.folder / "x.nc", format=flavour, unlimited_dims=["time"])
    server.ranges = False
    assert_covariances(covariances(server, f"{server.web}/x.nc"), DATA)
    assert len(server.log) < 10
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(OSError, match="truncated"):
        covariances(server, server.upload("x.nc"))


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_part_of_a_shard_takes_few_requests(server, index_location):
    shards = {"shape": (64, 64), "index_location": index_location}
    layout = {"shape": (100, 90), "chunks": (4, 4), "shards": shards, "fill_value": -1}
    array = zarr.create_array(server.folder / "x", dtype="i4", **layout)
    array[8:, :60] = np.arange(92 * 60).reshape(92, 60)  # so chunks and whole shards are absent
    with pytest.warns(dg.DaskGraphWarning, match="fill value -1"):
        (reader,) = open_source(f"{server.web}/x").stored_in
    for box, most in [(np.s_[2:50, 3:41], 2), (np.s_[:8, :60], 1), (np.s_[30:, 10:], 4)]:
        server.log.clear()
        np.testing.assert_array_equal(reader[box], array[box])
        assert requests(server, "/c/0/0") + requests(server, "/c/1/0") <= most


def test_no_garbage_is_collected_while_hdf5_waits_for_a_server(server):
    """Collecting an h5py object in another thread just then would hang both."""
    DATA.to_netcdf(server.folder / "no-suffix")
    source, collecting = open_source(f"{server.web}/no-suffix"), set()
    server.refuse = lambda _: collecting.add(gc.isenabled())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(source.values))[:, :, :], DATA)
    assert (collecting, gc.isenabled()) == ({False}, True)


def test_on_s3_a_chunk_takes_one_request_and_an_absent_one_under_three(server):
    write_zarr(GAPPY, server.folder / "x.zarr", (10, 6, 5), consolidated=True)
    url = server.upload("x.zarr")
    server.log.clear()
    assert_covariances(covariances(server, url), GAPPY)
    assert requests(server, "/x/") < 10 + 3 * 30
    assert requests(server, "/x/c/0/0/0") == 1


def test_a_chunk_that_was_written_since_a_listing_is_read(server):
    write_zarr(GAPPY, server.folder / "x.zarr", (100, 6, 5))
    covariances(server, url := server.upload("x.zarr"))
    write_zarr(DATA.rename("y"), server.folder / "y.zarr", (100, 6, 5))
    (server.folder / "y.zarr/y").rename(server.folder / "x.zarr/y")
    assert_covariances(covariances(server, server.upload("x.zarr"), variable="y"), DATA)
    assert_covariances(covariances(server, url, variable="x"), GAPPY)


@pytest.mark.parametrize(("place", "zarr_format"), [("web", 2), ("url", 3)])
def test_a_server_that_answers_403_for_what_is_absent(server, place, zarr_format):
    for name, data in [("whole.zarr", DATA), ("gappy.zarr", GAPPY)]:
        write_zarr(data, server.folder / name, (100, 6, 5), zarr_format, consolidated=True)
        server.upload(name)
    root, server.absent = getattr(server, place), 403
    server.refuse = lambda request: "prefix" in request.args  # no listing either
    assert_covariances(covariances(server, f"{root}/whole.zarr"), DATA)
    with pytest.warns(dg.DaskGraphWarning, match="taken as never written"):
        assert_covariances(covariances(server, f"{root}/gappy.zarr"), GAPPY)
    with pytest.raises(OSError, match="nothing is there, or the credentials"):
        covariances(server, f"{root}/other.zarr")


def test_rights_that_end_during_a_pass_are_not_read_as_gaps(server):
    write_zarr(DATA, server.folder / "x.zarr", (100, 6, 5), consolidated=True)
    server.absent = 403
    pending = covariances(server, server.upload("x.zarr"), compute=False)
    server.refuse = lambda _: True
    with pytest.raises(OSError, match="out of reach"):
        dask.compute(pending)
