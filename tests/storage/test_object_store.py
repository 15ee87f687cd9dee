"""On S3 a save is whole or absent, and costs nobody else anything."""

import itertools
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
from truth import assert_covariances, assert_grid, grid_data

import daskgraph as dg

DATA = grid_data()
SAVED = Path(__file__).parents[1] / "saved"


def graphs(rows):
    data = DATA[rows].drop_vars(DATA.coords)
    return dg.learn(data, sample_dims="time", modes="lat", method="log")


OLD, NEW = graphs(slice(100)), graphs(slice(100, None))


def failing_from(number):
    """Refuse one request and all after it, as if the process had been killed there."""
    count = itertools.count()
    return lambda _: next(count) >= number


def what_opens(url, options):
    """Return the result that both daskgraph and plain xarray find."""
    loaded = dg.load(url, storage_options=options)
    (result,) = [each for each in (OLD, NEW) if each.provenance == loaded.provenance]
    tree = xr.open_datatree(url, engine="zarr", storage_options=options)
    assert tree.attrs["samples"] == result.provenance["samples"]
    for found in (loaded["lat"].adjacency, tree["lat"].adjacency):
        np.testing.assert_array_equal(found, result["lat"].adjacency)
    return result


@pytest.mark.filterwarnings("ignore:Both zarr.json")
def test_each_request_of_an_overwrite_fails_in_turn(server):
    url, options = f"{server.url}/g.zarr", server.options
    OLD.save(url, storage_options=options)
    keys, survivors, (old, new) = server.objects(), set(), (OLD, NEW)
    for number in itertools.count():
        server.refuse = failing_from(number)
        server.log.clear()
        try:
            new.save(url, overwrite=True, storage_options=options)
            break
        except OSError:
            server.refuse = None
        written = [path for method, path, _ in server.log[:number] if method in ("PUT", "DELETE")]
        if all(path.endswith(".partial") for path in written):
            continue  # nothing of the result was touched
        survivors.add(what_opens(url, options) is new)
        new.save(url, overwrite=True, storage_options=options)
        assert server.objects() == keys
        old, new = new, old
    server.refuse = None
    assert survivors == {False, True}
    assert what_opens(url, options) is new


@pytest.mark.parametrize("key", ["lat/adjacency/0.0", ".zgroup"])
def test_a_first_save_that_fails_is_absent_and_can_be_repeated(server, key):
    url, options = f"{server.url}/g.zarr", server.options
    server.refuse = lambda request: request.path.endswith(f"g.zarr/{key}")
    with pytest.raises(OSError, match="Could not write"):
        NEW.save(url, storage_options=options)
    server.refuse = None
    with pytest.raises(dg.DaskGraphError, match="holds no saved"):
        dg.load(url, storage_options=options)
    NEW.save(url, storage_options=options)
    assert what_opens(url, options) is NEW


def test_a_result_of_version_1_opens_and_is_replaced_without_a_trace(server):
    shutil.copytree(SAVED / "graphs-1.zarr", server.folder / "g.zarr")
    url = server.upload("g.zarr")
    assert_grid(dg.load(url, storage_options=server.options))
    NEW.save(url, overwrite=True, storage_options=server.options)
    assert what_opens(url, server.options) is NEW
    assert not [key for key in server.objects() if "lon" in key or "stability" in key]


def test_a_load_notices_an_overwrite_beside_it(server):
    url, options = f"{server.url}/g.zarr", server.options
    OLD.save(url, storage_options=options)

    def overwrite_once(request):
        if request.path.endswith("adjacency/0.0"):
            server.refuse = None
            NEW.save(url, overwrite=True, storage_options=options)

    server.refuse = overwrite_once
    with pytest.raises(OSError, match="replaced while it was being read"):
        dg.load(url, storage_options=options)


@pytest.mark.parametrize("key", ["runs/g.zarr", "runs/g.zarr/precious", "runs/g.zarr/.zattrs"])
def test_what_appeared_since_a_listing_is_spared(server, key):
    server.put("runs/other", b"x")
    fsspec.filesystem("s3", **server.options).ls(f"{server.bucket}/runs")
    server.put(key, b"{}")
    for overwrite in (False, True):
        with pytest.raises(FileExistsError):
            NEW.save(
                f"{server.url}/runs/g.zarr", overwrite=overwrite, storage_options=server.options
            )
    assert server.objects() == {"runs/other", key}


def test_an_export_and_a_glob_see_what_appeared_since_a_listing(server):
    call = {"sample_dims": "time", "storage_options": server.options}
    for number, stop in enumerate((200, 400)):
        DATA[stop - 200 : stop].to_netcdf(server.folder / f"{number}.nc")
        server.upload(f"{number}.nc")
        assert_covariances(dg.mode_covariances(f"{server.url}/*.nc", **call), DATA[:stop])
    fsspec.filesystem("s3", **server.options).ls(server.bucket)
    server.put("edges.csv", b"theirs")
    with pytest.raises(FileExistsError):
        NEW["lat"].to_csv(f"{server.url}/edges.csv", storage_options=server.options)


@pytest.mark.parametrize("absent", [404, 403])
def test_rights_to_the_output_and_the_checkpoint_are_enough(server, absent):
    mine = tuple(f"/{server.bucket}/{name}/" for name in ("g.zarr", "work"))
    server.absent = absent
    server.refuse = lambda r: not f"{r.path}/{r.args.get('prefix', '')}".startswith(mine)
    options = {"storage_options": server.options}
    for result in (OLD, NEW):
        result.save(f"{server.url}/g.zarr", overwrite=True, **options)
        server.log.clear()
        found = dg.mode_covariances(
            DATA, sample_dims="time", checkpoint=f"{server.url}/work", **options
        )
        assert_covariances(found, DATA)
    NEW["lat"].to_csv(f"{server.url}/work/edges.csv", **options)
    assert {method for method, path, _ in server.log if "sums-" in path} <= {"GET", "HEAD"}
    assert dg.load(f"{server.url}/g.zarr", **options).provenance == NEW.provenance


def test_no_bucket_is_created(server):
    url, options = f"{server.url}-mistyped", {"storage_options": server.options}
    with pytest.raises(OSError, match="mistyped"):
        NEW.save(f"{url}/g.zarr", **options)
    with pytest.raises(OSError, match="mistyped"):
        dg.mode_covariances(DATA, sample_dims="time", checkpoint=f"{url}/work", **options)
    assert not [b for b in server.client.list_buckets()["Buckets"] if "mistyped" in b["Name"]]


def test_only_an_overwrite_needs_the_right_to_delete_and_asks_for_it_first(server):
    url, options = f"{server.url}/g.zarr", server.options
    server.refuse = lambda request: request.method == "DELETE"
    OLD.save(url, storage_options=options)
    with pytest.raises(OSError, match="Could not delete"):
        NEW.save(url, overwrite=True, storage_options=options)
    assert what_opens(url, options) is OLD
