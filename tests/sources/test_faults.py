"""Reads that fail, on disk and over HTTP, and the credentials that they must not reveal."""

import base64
import collections
import functools
import http.server
import logging
import os
import shutil
import threading
import traceback
from urllib.parse import urlsplit

import numpy as np
import pytest
import xarray as xr
import zarr
from numcodecs import Zstd
from truth import assert_covariances, assert_grid, grid_data, write_zarr

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
DATA = grid_data()
CHUNKS = (50, 6, 5)


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves files and byte ranges, lists nothing, and fails when the test says so."""

    def do_GET(self):
        path = urlsplit(self.path).path
        self.server.requests[path] += 1
        status = self.server.fault(self, path, self.server.requests[path])
        file = self.server.folder / path.lstrip("/")
        if status or not file.is_file():
            return self.send_error(status or 404)
        body, span = file.read_bytes(), self.headers["Range"]
        if span:
            start, stop = map(int, span.removeprefix("bytes=").split("-"))
            body = body[start : stop + 1]
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        return self.command == "GET" and self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests = tmp_path, collections.Counter()
        server.fault, server.url = lambda *_: None, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=functools.partial(server.serve_forever, 0.01)).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("daskgraph.storage.retry.RETRY_DELAYS", (0.01,) * 6)


def covariances(source, **options):
    return dg.mode_covariances(source, sample_dims="time", **options)


@pytest.mark.parametrize("compressors", ["auto", None])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_chunks_of_many_megabytes_are_read_whole_or_named(tmp_path, zarr_format, compressors):
    values = np.random.default_rng(0).standard_normal((1500, 40, 60))
    options = {"zarr_format": zarr_format, "compressors": compressors}
    array = zarr.create_array(tmp_path / "x", data=values, chunks=(1000, 40, 60), **options)
    found = dg.mode_covariances(array, sample_dims=0)
    assert_covariances(found, xr.DataArray(values, dims=["time", "dim_1", "dim_2"]))
    name = "0.0.0" if zarr_format == 2 else "c/0/0/0"
    os.truncate(tmp_path / "x" / name, 8 * 2**20)
    with pytest.raises(OSError, match="chunk 0/0/0"):
        dg.mode_covariances(array, sample_dims=0)


@pytest.mark.parametrize("rows", [999, 1001])
def test_a_sound_frame_of_the_wrong_length_is_no_chunk(tmp_path, rows):
    values = np.random.default_rng(0).standard_normal((2000, 20, 30))
    array = zarr.create_array(tmp_path / "x", data=values, chunks=(1000, 20, 30))
    (tmp_path / "x/c/1/0/0").write_bytes(Zstd().encode(values[:rows]))
    with pytest.raises(OSError, match="chunk 1/0/0"):
        dg.mode_covariances(array, sample_dims=0)


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_over_http(server, zarr_format, consolidated):
    write_zarr(DATA, server.folder / "x.zarr", CHUNKS, zarr_format, consolidated)
    found = covariances(f"{server.url}/x.zarr", variable=None if consolidated else "x")
    assert_covariances(found, DATA)
    xr.testing.assert_equal(found["lat"].lat, DATA.lat)
    assert {n for path, n in server.requests.items() if "/x/" in path and path[-1] == "0"} == {1}


def test_other_things_over_http(server):
    path = write_zarr(DATA, server.folder / "x.zarr", (25, 6, 5), shards=(100, 6, 5))
    shutil.make_archive(server.folder / "x", "zip", path)
    DATA.to_netcdf(server.folder / "x.nc")
    DATA.to_netcdf(server.folder / "classic.nc", format="NETCDF3_CLASSIC")
    for name in ("x.zarr", "x.zip", "x.nc", "classic.nc"):
        assert_covariances(covariances(f"{server.url}/{name}", variable="x"), DATA)
    covariances(DATA).save(server.folder / "saved.zarr")
    assert_grid(dg.learn(f"{server.url}/saved.zarr"))
    for name in ("absent.zarr", "absent.nc"):
        with pytest.raises(FileNotFoundError, match=name):
            covariances(f"{server.url}/{name}")


@pytest.mark.parametrize("status", [500, 503, 429, 404])
def test_a_passing_fault_is_retried(server, status):
    write_zarr(DATA, server.folder / "x.zarr", CHUNKS, consolidated=True)
    if status == 404:
        server.fault = lambda _, path, attempt: "/x/c/" in path and attempt == 1 and status
    else:
        server.fault = lambda _, path, attempt: attempt % 3 and status
    assert_covariances(covariances(f"{server.url}/x.zarr"), DATA)


@pytest.mark.parametrize("status", [500, 403])
@pytest.mark.parametrize("derive", [None, lambda x: x, lambda x: x + 1])
def test_a_lasting_fault_names_the_chunk(server, status, derive):
    write_zarr(DATA, server.folder / "x.zarr", CHUNKS, consolidated=True)
    source = f"{server.url}/x.zarr"
    source = derive(xr.open_zarr(source).x) if derive else source
    server.fault = lambda _, path, attempt: path.endswith("x/c/3/0/0") and status
    with pytest.raises(OSError, match=f"x/c/3/0/0.*{status}") as caught:
        covariances(source)
    assert isinstance(caught.value, dg.DaskGraphError)


@pytest.mark.parametrize("place", ["password", "query", "options"])
def test_secrets_reach_the_server_and_nothing_else(server, caplog, place):
    secret = "-".join(["not", "for", "logs"])
    encoded = base64.b64encode(f"ann:{secret}".encode()).decode()
    url, options = {
        "password": (server.url.replace("//", f"//ann:{secret}@") + "/x.zarr", None),
        "query": (f"{server.url}/x.zarr?token={secret}", None),
        "options": (f"{server.url}/x.zarr", {"headers": {"Authorization": f"Bearer {secret}"}}),
    }[place]

    def demand_secret(request, *_):
        sent = f"{request.path} {request.headers['Authorization']}"
        return secret not in sent and encoded not in sent and 401

    write_zarr(DATA, server.folder / "x.zarr", CHUNKS, consolidated=True)
    caplog.set_level(logging.DEBUG)
    server.fault = demand_secret
    call = {"sample_dims": "time", "storage_options": options}
    graphs = dg.learn(url, checkpoint=server.folder / "out/work", **call)
    graphs.save(server.folder / "out/graphs.zarr")
    assert_grid(graphs)
    shown = [repr(dg.plan(url, **call)), repr(dict(dg.learn(url, compute=False, **call).dask))]
    server.fault = lambda _, path, attempt: "/x/c/" in path and 500
    with pytest.raises(OSError, match="500") as caught:
        dg.learn(url, **call)
    shown += [caplog.text, *traceback.format_exception(caught.value)]
    shown += [repr(f.read_bytes()) for f in (server.folder / "out").rglob("*") if f.is_file()]
    assert not [text for text in shown if secret in text or encoded in text]


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def dangle(path):
    path.unlink()
    path.symlink_to("nowhere")


def make_folder(path):
    path.unlink()
    path.mkdir()


@pytest.mark.parametrize(
    "damage", [truncate, lambda path: path.write_bytes(b""), dangle, make_folder]
)
@pytest.mark.parametrize("layout", [{}, {"compressors": None}, {"shards": CHUNKS}])
def test_a_damaged_chunk_is_named(tmp_path, damage, layout):
    path = write_zarr(DATA, tmp_path / "x.zarr", CHUNKS, **layout)
    damage(path / "x/c/3/0/0")
    rechunked = xr.open_zarr(path, consolidated=False, chunks=None).x.chunk(time=100)
    for source in (path, xr.open_zarr(path, consolidated=False).x * 2, rechunked):
        with pytest.raises(dg.DaskGraphError, match=r"3/0/0.*x\.zarr"):
            covariances(source)


def test_a_store_that_vanishes_is_not_read_as_missing_data(tmp_path):
    path = write_zarr(DATA, tmp_path / "x.zarr", CHUNKS)
    lazy = [covariances(s, compute=False) for s in (path, xr.open_zarr(path, consolidated=False))]
    shutil.rmtree(path)
    for pending in lazy:
        with pytest.raises(OSError, match="out of reach"):
            pending.compute()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("lost", [8, 40_000])
def test_a_truncated_file_is_named(tmp_path, form, lost):
    path = tmp_path / "cut.nc"
    DATA.drop_vars(DATA.coords).to_netcdf(
        path, format=form, engine="netcdf4", unlimited_dims=["time"]
    )
    assert_covariances(covariances(str(shutil.copy(path, tmp_path / "whole.nc"))), DATA)
    path.write_bytes(path.read_bytes()[:-lost])
    opened = (
        []
        if form == "NETCDF4"
        else [xr.open_dataset(path).chunk(), xr.open_dataset(path, chunks={}) * 2]
    )
    for source in (path, *opened):
        with pytest.raises(dg.DaskGraphError, match=r"cut\.nc"):
            covariances(source)


@pytest.mark.parametrize(
    "url", ["memory://key:ab/c#hidden@bucket/x.zarr", "memory://bucket/x.zarr?hidden-token"]
)
def test_odd_secrets_stay_out_of_messages(url):
    with pytest.raises(dg.DaskGraphError, match=r"memory://bucket/x\.zarr") as caught:
        covariances(url)
    assert "hidden" not in str(caught.value)
