"""Time the covariance pass on seven chunk layouts, beside the peer and the floor.

    python benchmarks/layouts.py [--only LAYOUT] [--repeat N] [--no-peer] [--against CHECKOUT]

The peer is the few lines of Dask that a user would write instead. The floor is the time to read
every chunk, plus the float64 symmetric products at the best rate that one large `a @ a.T` reaches
on all cores. Small matrices fall short of that rate, so the floor is also shown with products of
the modes' own sizes. Every run has a process of its own, whose peak memory includes the
interpreter and its imports.
"""

import argparse
import itertools
import math
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.system import CPU_COUNT
from measure import measure, write_noise
from threadpoolctl import threadpool_limits

GRID = (8192, 181, 360)
LAYOUTS = {
    "four-way": ((4096, 64, 48, 32), (128, 64, 48, 32)),
    "slabs": (GRID, (128, 181, 360)),
    "tiles": (GRID, (512, 64, 120)),
    "maps": (GRID, (1, 181, 360)),
    "series": (GRID, (8192, 16, 24)),
    "globe": ((256, 721, 1440), (1, 721, 1440)),
    "stations": ((60_000, 4000), (1000, 4000)),
}
WIDE = {"globe", "stations"}  # their Gram matrices are larger than the cache


def ours(path: Path, checkout: Path | None = None) -> float:
    if checkout:
        sys.path.insert(0, str(checkout.resolve()))
    import daskgraph  # here, so that the peer's memory does not include it

    if checkout and not Path(daskgraph.__file__).is_relative_to(checkout.resolve()):
        raise SystemExit(f"{checkout} does not hold the package daskgraph.")
    start = time.perf_counter()
    daskgraph.mode_covariances(path, sample_dims="time", progress=False)
    return time.perf_counter() - start


def planned(path: Path) -> int:
    """The bytes that the plan allows the tasks, beyond what this process holds without them."""
    import daskgraph

    return CPU_COUNT * daskgraph.plan(path, sample_dims="time").peak_memory


def peer(path: Path) -> float:
    start = time.perf_counter()
    x = xr.open_zarr(path, consolidated=False).x.data.astype("f8")
    x = x - x.mean(0)
    others = [[axis for axis in range(x.ndim) if axis != k] for k in range(1, x.ndim)]
    dask.compute([da.tensordot(x, x, (axes, axes)) for axes in others])
    return time.perf_counter() - start


def reading(path: Path) -> float:
    array = zarr.open_array(path / "x", mode="r")
    chunks = list(itertools.product(*map(range, array.cdata_shape)))
    start = time.perf_counter()
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        sum(pool.map(lambda position: array.blocks[position].size, chunks))
    return time.perf_counter() - start


def best_products(shape: tuple[int, ...]) -> float:
    """Each value takes part in as many operations as its modes have nodes."""
    a, times = np.random.default_rng(0).random((3072, 6144)), []
    with threadpool_limits(CPU_COUNT):
        for _ in range(3):
            start = time.perf_counter()
            a @ a.T
            times.append(time.perf_counter() - start)
    return min(times) * math.prod(shape) * sum(shape[1:]) / (a.size * len(a))


def own_products(shape: tuple[int, ...]) -> float:
    """Products are timed on a matrix that is already float64, unfolded and in cache."""
    unfolded = [np.random.default_rng(0).random((2**19 // size, size)) for size in shape[1:]]
    products = [m for m in unfolded for _ in range(math.ceil(math.prod(shape) / m.size))]
    start = time.perf_counter()
    with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as pool:
        sum(pool.map(lambda matrix: (matrix.T @ matrix).size, products))
    return time.perf_counter() - start


def compare(name: str, path: Path, args: argparse.Namespace) -> dict[str, str]:
    """Return one row of the table. The runs take turns, since a machine's speed drifts."""
    shape = LAYOUTS[name][0]
    calls = {"read": (reading, path), "ours": (ours, path), "best": (best_products, shape)}
    if args.against:
        calls["other"] = (ours, path, args.against)
    if name not in WIDE:
        calls |= {"own": (own_products, shape)} | ({} if args.no_peer else {"peer": (peer, path)})
    rounds = [[measure(*call) for call in calls.values()] for _ in range(args.repeat)]
    medians = np.median(rounds, 0).T
    seconds, memory = (dict(zip(calls, each, strict=True)) for each in medians)

    def cost(key: str) -> str:
        return f"{seconds[key]:.1f} s, {memory[key] / 1e9:.2f} GB"

    floor = seconds["read"] + seconds["best"]
    row = {
        "Layout": name,
        "daskgraph": cost("ours"),
        "Planned memory": f"{sum(measure(planned, path)) / 1e9:.2f} GB",
        "Floor": f"{floor:.1f} s",
        "Over floor": f"{seconds['ours'] / floor:.2f}",
    }
    if "own" in calls:
        row["At own sizes"] = f"{seconds['ours'] / (seconds['read'] + seconds['own']):.2f}"
    if "peer" in calls:
        row["Peer"] = cost("peer")
        row["Speed-up"] = f"{seconds['peer'] / seconds['ours']:.1f}"
        row["Memory saving"] = f"{memory['peer'] / memory['ours']:.1f}"
    if "other" in calls:
        row["Checkout"] = cost("other")
        row["Over checkout"] = f"{seconds['ours'] / seconds['other']:.2f}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=LAYOUTS, action="append")
    parser.add_argument("--repeat", type=int, default=3, help="runs of each; the median is shown")
    parser.add_argument("--no-peer", action="store_true", help="skip the peer, which is slow")
    parser.add_argument("--against", type=Path, help="another checkout of daskgraph to time")
    parser.add_argument("--folder", help="where to write a 2 GB store at a time")
    args = parser.parse_args()
    columns = ["Layout", "daskgraph", "Planned memory", "Floor", "Over floor", "At own sizes"]
    columns += [] if args.no_peer else ["Peer", "Speed-up", "Memory saving"]
    columns += ["Checkout", "Over checkout"] if args.against else []
    print("|", " | ".join(columns), "|\n|" + "---|" * len(columns))
    for name in args.only or LAYOUTS:
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            row = compare(name, write_noise(Path(folder), *LAYOUTS[name]), args)
        print("|", " | ".join(row.get(column, "") for column in columns), "|", flush=True)


if __name__ == "__main__":
    main()
