"""Damaged chunks, shards and saved results give a clear error, and never a crash or a hang.

The damage is seeded. DASKGRAPH_FUZZ_SECONDS makes each fuzzer go on for that long.
"""

import faulthandler
import itertools
import json
import os
import random
import shutil
import time
from collections.abc import Mapping
from contextlib import contextmanager
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from stations import STATIONS, check, refused
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ShardingCodec, ZstdCodec

import daskgraph as dg
from daskgraph.sources.reader import reader_for

pytestmark = pytest.mark.filterwarnings("ignore")
SECONDS = float(os.environ.get("DASKGRAPH_FUZZ_SECONDS", "0"))
SAVED = Path(__file__).parents[1] / "saved"
# The first half does not compress, so Blosc stores it as it is.
VALUES = np.random.default_rng(0).integers(-32000, 32000, (64, 16)).astype("i2")
VALUES[32:] //= 8000
BOXES = [np.s_[0:64, 0:16], np.s_[3:60, 1:7], np.s_[20:40, 9:12]]
CHUNKS = [{"compressors": codec} for codec in (None, ZstdCodec(), BloscCodec(), GzipCodec())]
CHUNKS += [
    {"zarr_format": 2, "compressors": numcodecs.get_codec({"id": name}), "order": order}
    for name, order in zip(
        ["blosc", "blosc", "zstd", "lz4", "zlib", "bz2", "lzma"], itertools.cycle("CF")
    )
]
CHUNKS += [{"zarr_format": 2, "compressors": None, "filters": [numcodecs.Blosc()]}]
SHARDS = [
    {
        "compressors": None,
        "serializer": ShardingCodec(
            chunk_shape=(16, 8), codecs=[BytesCodec(), *codecs], index_location=end, **index
        ),
    }
    for codecs in ([], [BloscCodec()], [ZstdCodec()])
    for end in ("start", "end")
    for index in ({}, {"index_codecs": [BytesCodec()]})
]
ODD_VALUES = [None, True, -1, 0, 1, 3, 10**6, 10**12, 0.5, "", "x", [], [0], ["x"], {}, {"x": 1}]


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr("daskgraph.storage.retry.RETRY_DELAYS", ())


def draws(least):
    """Yield a generator of random numbers for each input. A long run ends at one that hangs."""
    deadline = time.monotonic() + SECONDS
    for seed in itertools.count():
        if seed >= least and time.monotonic() > deadline:
            break
        if SECONDS:
            faulthandler.dump_traceback_later(120, exit=True, file=2)
        yield random.Random(seed)
    faulthandler.cancel_dump_traceback_later()
    print(f"{seed} inputs")


def altered(content, draw):
    """Overwrite a few bytes, most often at the ends, where headers and indices are."""
    content = bytearray(content)
    for _ in range(draw.choice([1, 1, 2, 6])):
        near = draw.randrange(min(len(content), draw.choice([16, 72])))
        at = draw.choice([near, len(content) - 1 - near, draw.randrange(len(content))])
        run = bytes([draw.choice([0, 127, 255, draw.randrange(256)])]) * draw.choice([1, 1, 4, 8])
        content[at : at + len(run)] = run[: len(content) - at]
    return bytes(content)


def with_odd_entry(content, draw):
    """Replace or delete one entry, at any depth, in JSON."""

    def entries(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from entries(node[key])

    document = json.loads(content)
    if choices := list(entries(document)):
        node, key = draw.choice(choices)
        node[key] = draw.choice(ODD_VALUES)
        if draw.random() < 0.2:
            del node[key]
    return json.dumps(document).encode()


@contextmanager
def damaged(path, draw):
    """Damage a file for a while. Yield whether it was only cut short."""
    whole, is_cut = path.read_bytes(), draw.random() < 0.3
    change = with_odd_entry if path.name[0] == "." and draw.random() < 0.8 else altered
    path.write_bytes(whole[: draw.randrange(len(whole))] if is_cut else change(whole, draw))
    yield is_cut
    path.write_bytes(whole)


@pytest.mark.parametrize("layouts", [CHUNKS, SHARDS], ids=["chunks", "shards"])
def test_fuzzed_arrays(tmp_path, layouts):
    stores = []
    for number, layout in enumerate(layouts):
        root = tmp_path / str(number)
        array = zarr.create_array(root, data=VALUES, chunks=(32, 16), **layout)
        files = sorted(path for path in root.rglob("[0-9]*") if path.is_file())
        # Without a checksum, the end of a shard that was cut may pass for an index.
        codec = layout.get("serializer")
        is_checked = not codec or len(codec.index_codecs) > 1
        stores.append((reader_for(array, ("time", "node"), None), files, is_checked))
    refusals = 0
    for draw in draws(80):
        (reader, files, is_checked), box = draw.choice(stores), draw.choice(BOXES)
        with damaged(draw.choice(files), draw) as is_cut:
            try:
                values = reader[box]
            except dg.DaskGraphError:
                refusals += 1
                continue
        assert values.shape == VALUES[box].shape
        if is_cut and is_checked:
            np.testing.assert_array_equal(values, VALUES[box])
    assert refusals > 20


def use(result):
    repr(result), result.provenance
    if not isinstance(result, Mapping):  # a model
        return
    result._repr_html_()
    for item in result.values():
        repr(item)
        np.asarray(item if isinstance(item, xr.DataArray) else item.adjacency)


def test_fuzzed_results(tmp_path):
    roots = [shutil.copytree(path, tmp_path / path.name) for path in sorted(SAVED.glob("*.zarr"))]
    chunks = {root: sorted(root.rglob("[0-9]*")) for root in roots}
    for root in roots if SECONDS else ():  # or every refusal might have another cause
        use(dg.load(root))
    refusals = 0
    for draw in draws(10):
        root = draw.choice(roots)
        files = [root / ".zmetadata"] * 4 + [root / ".zattrs", *draw.sample(chunks[root], 3)]
        with damaged(draw.choice(files), draw):
            try:
                use(dg.load(root))
            except dg.DaskGraphError:
                refusals += 1
    assert refusals


@pytest.mark.parametrize("name", ["v", "time"])
def test_half_a_blosc_chunk_is_named(tmp_path, name):
    stored_as_is = {"compressors": numcodecs.Blosc(clevel=0)}
    STATIONS.to_zarr(tmp_path, zarr_format=2, encoding={name: stored_as_is})
    check(tmp_path)
    (chunk,) = (tmp_path / name).glob("0*")
    os.truncate(chunk, chunk.stat().st_size // 2)
    refused(f"{name}/{chunk.name} .*shorter than its header", tmp_path)


def test_plain_values_may_look_like_half_a_blosc_chunk(tmp_path):
    values = np.where(VALUES[0, 0] == VALUES, 2, VALUES)
    zarr.create_array(tmp_path, data=values, compressors=None)
    check(tmp_path, values, rtol=1e-5, sample_dims=0)
