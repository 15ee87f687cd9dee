"""What `find_regions` costs beside `learn`, and how often it reports a link that is not there.

python benchmarks/regions.py [store] [merging] [links]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from measure import measure
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import daskgraph as dg
from daskgraph.regions import links, ward


def smooth_maps(samples, rows, columns):
    rng = np.random.default_rng(0)
    maps = np.empty((samples, rows, columns), np.float32)
    for each in maps:
        each[:] = gaussian_filter(rng.standard_normal(each.shape, np.float32), 1.5)
    return maps


def learn(folder):
    start, stack = time.process_time(), {"cell": ("lat", "lon")}
    graphs = dg.learn(folder / "maps.zarr", sample_dims="time", stack=stack, progress=False)
    seconds = time.process_time() - start
    graphs.save(folder / "graphs.zarr")
    return seconds


def find_regions(folder):
    graphs, start = dg.load(folder / "graphs.zarr"), time.process_time()
    dg.find_regions(folder / "maps.zarr", graphs, 60, progress=False)
    return time.process_time() - start


def merge_a_million():
    cells = np.arange(10**6).reshape(1000, 1000)
    edges = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in (cells, cells.T)])
    sketch = np.ascontiguousarray(smooth_maps(268, 1000, 1000).reshape(268, -1).T)
    start = time.process_time()
    ward.merge(sketch, np.ones(cells.size), edges, 60)
    return time.process_time() - start


def report(function, *arguments):
    seconds, peak = measure(function, *arguments)
    print(f"{function.__name__}: {seconds:.1f} s of CPU, {peak / 1e9:.2f} GB", flush=True)


def store():
    coords = {"lat": np.linspace(-89, 89, 250), "lon": np.arange(400) * 0.9}
    maps = xr.DataArray(smooth_maps(300, 250, 400), coords, ("time", "lat", "lon"), name="x")
    with tempfile.TemporaryDirectory() as name:
        maps.chunk(time=10).to_zarr(Path(name) / "maps.zarr", consolidated=False)
        report(learn, Path(name))
        report(find_regions, Path(name))


def merging():
    report(merge_a_million)


def false_links(length, memory, runs=1, cells=1, gaps=0.0, trials=400):
    """The share of trials with any link among 20 independent series."""
    rng, none, count = np.random.default_rng(0), np.empty((2, 0), int), 0
    for _ in range(trials):
        noise = rng.normal(size=(runs, length, cells, 20))
        noise += rng.normal(size=(runs, length, 1, 20))  # which a region's cells share
        noise[:, 0] /= np.sqrt(1 - memory**2)
        series = lfilter([1], [1, -memory], noise, axis=1).reshape(-1, cells, 20)
        series[rng.random(series.shape) < gaps] = np.nan
        pairs = links.far_pairs(series, np.arange(runs).repeat(length), none)
        count += pairs.p_value.min() <= 0.05
    return count / trials


def false_links_by_case():
    cases = [{"length": n, "memory": m} for n in (60, 600) for m in (0, 0.5, 0.9, 0.98)]
    cases += [
        {"length": 10, "memory": 0.9, "runs": 40},
        {"length": 300, "memory": 0.5, "gaps": 0.3},
        {"length": 200, "memory": 0.5, "cells": 5},
    ]
    for case in cases:
        print(f"{case}: {false_links(**case):.1%}", flush=True)


if __name__ == "__main__":
    parts = {"store": store, "merging": merging, "links": false_links_by_case}
    for part in sys.argv[1:] or parts:
        parts[part]()
