"""Chunks that are read without Zarr's pipeline hold what Zarr reads."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, TransposeCodec

from daskgraph.sources.reader import reader_for

LAYOUTS = {
    "default": {},
    "blosc": {"compressors": BloscCodec()},
    "gzip": {"compressors": GzipCodec()},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "transposed": {"filters": [TransposeCodec(order=(1, 0))]},
    "dotted keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "sharded": {"shards": (8, 6)},
    "format 2": {"zarr_format": 2},
    "format 2, big-endian": {"zarr_format": 2, "dtype": ">i4"},
    "big-endian in memory": {"dtype": ">i4"},
    "format 2, F order": {"zarr_format": 2, "order": "F"},
    "format 2, filtered": {"zarr_format": 2, "filters": [numcodecs.Delta("<i4")]},
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_box_equals_zarrs(tmp_path, layout):
    shape = {"shape": (14, 7), "chunks": (4, 3), "dtype": "<i4", "fill_value": -1}
    array = zarr.create_array(tmp_path, name="a/b", **shape | layout)
    array[4:] = np.arange(70).reshape(10, 7)
    reader = reader_for(array, ("time", "node"), None)
    for box in (np.s_[:, :], np.s_[4:8, 3:6], np.s_[:4, :3], np.s_[5:6, 1:2], np.s_[3:13, 2:]):
        np.testing.assert_array_equal(reader[box], array[box])
