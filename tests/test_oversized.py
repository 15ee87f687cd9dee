"""What cannot fit the job's memory is refused before it is allocated."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import daskgraph as dg
from daskgraph import synthetic
from daskgraph.errors import LimitError

FULL = {mode: xr.DataArray(1 - np.eye(250), dims=[mode, "other"]) for mode in "abc"}
CALLS = {
    "dense graph": lambda: synthetic.tree(4000),
    "sparse graph": lambda: synthetic.sparse_graph("random", 10**6),
    "sample": lambda: synthetic.diffused_signals(FULL, n_samples=1),
    "chunks": lambda: synthetic.diffused_signals([FULL["a"]], n_samples=10**7, samples_per_chunk=1),
    "lazy graph": lambda: synthetic.weighted(da.zeros((5000, 5000))),
    "neighbours": lambda: dg.ProductGraph(FULL, "strong").neighbors(dict.fromkeys(FULL, 0)),
}


@pytest.fixture(autouse=True)
def small_job(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")


def assert_refused_first(call):
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="this job has"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", CALLS)
def test_graphs_and_signals(name):
    assert_refused_first(CALLS[name])


@pytest.mark.parametrize("excess", ["chunks", "labels"])
def test_stores(tmp_path, excess):
    group, length = zarr.open_group(tmp_path), 2 * 10**7
    chunks = (1 if excess == "chunks" else 10**6, 4)
    group.create_array("x", shape=(length, 4), chunks=chunks, dtype="f4", dimension_names=[*"ta"])
    if excess == "labels":
        group.create_array("t", shape=(length,), dtype="i8", dimension_names=["t"])
    assert_refused_first(lambda: dg.plan(tmp_path, sample_dims="t"))
