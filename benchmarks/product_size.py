"""Time and peak memory of the lazy product, and of writing synthetic data.

python benchmarks/product_size.py window
python benchmarks/product_size.py apply [--gigabytes 8]
python benchmarks/product_size.py write [--gigabytes 2]
"""

import argparse
import math
import resource
import sys
import tempfile
import time

import dask.array as da
import xarray as xr

from daskgraph import synthetic
from daskgraph.product.graph import ProductGraph

SHAPE = (64, 48, 32)


def product_of(shape):
    factors = {
        mode: xr.DataArray(synthetic.hubs(size, 5, seed=size), dims=[mode, f"{mode}_2"])
        for mode, size in zip("abc", shape, strict=True)
    }
    return ProductGraph(factors, "strong")


def window(_):
    """Make the lazy array of 1e9 nodes, and compute a window that lies across four blocks."""
    product, corner = product_of((1000, 1000, 1000)), 2048 * 300_000 - 50
    start = time.perf_counter()
    product.to_dask()[corner : corner + 100, corner : corner + 100].compute()
    return start


def apply(gigabytes):
    """Apply the product to a signal whose chunks split a mode, and reduce the result."""
    n_samples = int(gigabytes * 1e9 / (8 * math.prod(SHAPE)))
    values = da.random.default_rng(0).random((n_samples, *SHAPE), chunks=(32, 32, -1, -1))
    start = time.perf_counter()
    product_of(SHAPE).apply(xr.DataArray(values, dims=["time", *"abc"])).sum().compute()
    return start


def write(gigabytes):
    """Write float32 signals to a temporary Zarr store."""
    n_samples = int(gigabytes * 1e9 / (4 * math.prod(SHAPE)))
    start = time.perf_counter()
    signals = synthetic.diffused_signals(
        product_of(SHAPE).factors, "strong", n_samples=n_samples, snr_db=10, dtype="float32"
    )
    with tempfile.TemporaryDirectory() as folder:
        signals.to_zarr(f"{folder}/signals.zarr", consolidated=False)
    return start


if __name__ == "__main__":
    cases = {case.__name__: case for case in (window, apply, write)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--gigabytes", type=float, default=2)
    arguments = parser.parse_args()
    started = cases[arguments.case](arguments.gigabytes)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"{arguments.case}: {time.perf_counter() - started:.1f} s, peak {peak / 1e6:.0f} MB")
