"""Web servers, linked folders, and stores that answer as Google's and Azure's clients do."""

import gzip
import itertools
import json
import os
import subprocess
import sys

import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from stations import FRAME, STATIONS, VALUES, check, covariances, refused, saved
from werkzeug.wrappers import Response

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("query", ["s=a&s=b", "time,v", "sig=a%2Bb%3D&v&t%3E=2020-01-01T00:00"])
def test_a_query_is_sent_as_written(server, query):
    STATIONS.to_netcdf(server.folder / "a.nc")
    STATIONS.to_zarr(server.folder / "a.zarr", zarr_format=2)
    sent = set()
    server.refuse = lambda request: sent.add(request.query_string.decode())
    check(f"{server.web}/a.nc?{query}")
    check(f"{server.web}/a.zarr?{query}")
    assert sent == {query}


def test_a_server_that_would_compress(server):
    STATIONS.to_netcdf(path := server.folder / "a.nc")
    plain = server.answer

    def answer(request, s3):
        if "gzip" not in request.accept_encodings:
            return plain(request, s3)
        packed = gzip.compress(path.read_bytes())
        response = Response(packed, headers={"Content-Encoding": "gzip"})
        return response.make_conditional(request, True, len(packed))

    server.answer = answer
    check(f"{server.web}/a.nc")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "download"])
def test_any_one_request_may_meet_a_busy_server(server, name):
    FRAME.to_csv(server.folder / "a.csv")
    FRAME.to_parquet(server.folder / "a.parquet")
    STATIONS.to_netcdf(server.folder / "download", format="NETCDF3_64BIT")
    plain, count = server.answer, itertools.count()
    server.answer = lambda *asked: plain(*asked) if next(count) % 2 else Response(status=503)
    check(f"{server.web}/{name}")


def test_zstandard_in_a_process_that_has_not_imported_netcdf4(server):
    STATIONS.to_netcdf(server.folder / "a.nc", encoding={"v": {"compression": "zstd"}})
    program = "import sys, stations; stations.check(sys.argv[1])"
    environment = {name: value for name, value in os.environ.items() if "HDF5" not in name}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    subprocess.run(
        [sys.executable, "-c", program, f"{server.web}/a.nc"], env=environment, check=True
    )


def test_a_glob_enters_linked_folders_once(tmp_path):
    (root := tmp_path / "data").mkdir()
    saved(root / "early", [STATIONS[:60]])
    saved(tmp_path / "elsewhere", [STATIONS[60:]])
    (root / "late").symlink_to(tmp_path / "elsewhere")
    (root / "latest").symlink_to(tmp_path / "elsewhere")
    check(f"{root}/*/*.nc")
    check(f"{root}/**/*.nc")


def test_a_checkpoint_sees_changes_behind_a_link(tmp_path):
    store, options = tmp_path / "a.zarr", {"checkpoint": tmp_path / "checkpoint", "sample_dims": 0}
    values = np.tile(VALUES, (10, 1))
    array = zarr.create_array(store, data=values, chunks=(300, 5))
    (store / "c").rename(tmp_path / "elsewhere")
    (store / "c").symlink_to(tmp_path / "elsewhere")
    (store / "c/loop").symlink_to(store)
    check(store, values, **options)
    check(store, values, **options)
    array[0] = 0
    refused("modification times", store, **options)


def test_a_checkpoint_that_saw_only_the_link_resumes_with_a_warning(tmp_path, monkeypatch):
    store, options = tmp_path / "a.zarr", {"checkpoint": tmp_path / "checkpoint", "sample_dims": 0}
    zarr.create_array(store, data=VALUES)
    (store / "c").rename(tmp_path / "elsewhere")
    (store / "c").symlink_to(tmp_path / "elsewhere")
    with monkeypatch.context() as format_2:
        format_2.setattr("daskgraph.storage.location._through_links", lambda files, _: files)
        check(store, VALUES, **options)
    path = tmp_path / "checkpoint/manifest.json"
    manifest = json.loads(path.read_text()) | {"format_version": 2}
    del manifest["covariances"]["format"]
    path.write_text(json.dumps(manifest))
    with pytest.warns(dg.DaskGraphWarning, match="nothing identifies the version"):
        check(store, VALUES, **options)
    os.utime(store / "zarr.json", (0, 0))
    refused("modification times", store, **options)


@pytest.fixture
def imitation(monkeypatch):
    """A store in memory. As on Azure, an account's name may follow the container's."""

    class Imitation(MemoryFileSystem):
        protocol, cachable = ("imitation", "abfs"), False
        store, pseudo_dirs = {}, [""]

        @classmethod
        def _strip_protocol(cls, path):
            return "/" + path.removeprefix("imitation://").replace("@account.invalid", "").strip(
                "/"
            )

        def find(self, path, **options):
            return [path] if self.isfile(path) else super().find(path, **options)

        def cat_file(self, path, start=None, end=None, **options):
            assert (start or 0) >= 0, "adlfs sends the offset on as it is"
            return super().cat_file(path, start, end, **options)

    monkeypatch.setattr("daskgraph.storage.retry.RETRY_DELAYS", ())
    fsspec.register_implementation("imitation", Imitation, clobber=True)
    return Imitation


def test_azures_globs_listings_and_ranges(imitation, tmp_path):
    for path in saved(tmp_path, [STATIONS[:60], STATIONS[60:]]):
        imitation().pipe_file(f"/box/{path.name}", path.read_bytes())
    check("imitation://box@account.invalid/part*.nc", checkpoint=tmp_path / "checkpoint")
    zarr.create_array("imitation://box/a.zarr", data=VALUES, chunks=(10, 5), shards=(200, 5))
    check("imitation://box/a.zarr", sample_dims=0)


class AzureError(Exception):
    status_code = 403


@pytest.mark.parametrize("refusal", [OSError("Forbidden: b/box/o"), AzureError()])
def test_a_first_save_needs_no_right_to_delete(imitation, refusal):
    def rm_file(self, path):
        raise refusal

    imitation.rm_file = rm_file
    result = covariances(STATIONS)
    result.save("imitation://box/out.zarr")
    assert dg.load("imitation://box/out.zarr") == result
