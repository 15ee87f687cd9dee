"""How `daskgraph fill` scales, and what it costs beside the transform that it is built on.

python benchmarks/filling.py [--gigabytes N ...] [--folder DIR]
"""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
import zarr
from distributed import Client, LocalCluster
from measure import peak_memory
from threadpoolctl import threadpool_limits

import daskgraph as dg
from daskgraph.api.filling import fill_to
from daskgraph.pipeline.options import Options

MAP = (90, 180)  # the globe at two degrees
CHUNK = 64  # maps
GAPS, MEMORY, NOISE, SPREAD = 0.2, 0.8, 0.1, 2.0
WORKERS = 2


def heat_kernel(size: int) -> np.ndarray:
    """Diffusion along a path, scaled to keep the variance of white noise."""
    steps = np.diff(np.eye(size), axis=0)
    kernel = scipy.linalg.expm(-SPREAD * steps.T @ steps)
    return (kernel / np.sqrt(np.square(kernel).sum() / size)).astype("f4")


def write_maps(path: Path, count: int) -> None:
    """Write diffused maps that remember the one before, with noise and scattered gaps."""
    rng, (rows, columns) = np.random.default_rng(0), map(heat_kernel, MAP)
    store = zarr.open_group(path, mode="w").create_array(
        "heat",
        shape=(count, *MAP),
        chunks=(CHUNK, *MAP),
        dtype="f4",
        fill_value=np.nan,
        dimension_names=["time", "lat", "lon"],
    )
    last = np.zeros(MAP, "f4")
    for start in range(0, count, CHUNK):
        shape = (min(CHUNK, count - start), *MAP)
        maps = rows @ rng.standard_normal(shape, "f4") @ columns
        for at, fresh in enumerate(maps):
            maps[at] = last = MEMORY * last + (1 - MEMORY**2) ** 0.5 * fresh
        maps += NOISE * rng.standard_normal(shape, "f4")
        maps[rng.random(shape, "f4") < GAPS] = np.nan
        store[start : start + CHUNK] = maps


def transform_seconds(count: int) -> float:
    """One core's time to take `count` maps to templates and back, at its best rate in float64."""
    matrix, times = np.random.default_rng(0).standard_normal((1500, 1500)), []
    with threadpool_limits(1):
        for _ in range(5):
            start = time.process_time()
            matrix @ matrix
            times.append(time.process_time() - start)
    rate = 2 * len(matrix) ** 3 / min(times)
    print(f"BLAS: {rate / 1e9:.0f} GFLOP/s a core")
    return 2 * 2 * sum(MAP) * count * np.prod(MAP) / rate


def fill_on_workers(source: Path, output: Path, model: dg.Model) -> tuple[float, float, int]:
    """Read, fill and write. Returns the seconds by the clock and of CPU, and a worker's peak."""
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=WORKERS, host="127.0.0.1", **options) as pool,
        Client(pool) as client,
    ):

        def clocks() -> np.ndarray:
            cpu = time.process_time() + sum(client.run(time.process_time).values())
            return np.array([time.perf_counter(), cpu])

        before, start = client.run(os.getpid), clocks()
        _, counts = fill_to(source, output, Options(), model=model)
        seconds, cpu = clocks() - start
        spilled = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics)
        spills = sum(m.get(("disk-write", "count"), 0) for m in spilled.values())
        restarts = len(before.items() - client.run(os.getpid).items())
        print(f"{counts['filled']:,} values filled, {spills:.0f} spills, {restarts} restarts")
        return seconds, cpu, max(client.run(peak_memory).values())


def run(folder: Path, gigabytes: float) -> np.ndarray:
    count = round(gigabytes * 1e9 / (4 * np.prod(MAP)))
    source, output = folder / f"{count}-maps.zarr", folder / "filled.zarr"
    if not source.exists():
        write_maps(source, count)
    if not (saved := folder / "model.zarr").exists():  # a fit's cost does not grow with the record
        start = time.process_time()
        dg.fit_model(source, sample_dims="time").save(saved)
        print(f"The fit: {time.process_time() - start:.0f} s of CPU")
    transform = transform_seconds(count)
    seconds, cpu, peak = fill_on_workers(source, output, dg.load(saved))
    shutil.rmtree(output)
    print(
        f"{gigabytes:g} GB: {seconds:.0f} s, {cpu:.0f} s of CPU, {peak / 1e9:.2f} GB a worker. "
        f"In transforms: {seconds * WORKERS / transform:.0f} by the clock, {cpu / transform:.0f} "
        f"by CPU. Load: {os.getloadavg()[0]:.1f}",
        flush=True,
    )
    return np.array([seconds, cpu, peak])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[0.4, 4])
    parser.add_argument("--folder", help="keep the sources and the model here, for the next run")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        results = [run(Path(args.folder or scratch), size) for size in args.gigabytes]
    if len(results) > 1:
        print("Ratios: time {:.1f}, CPU {:.1f}, memory {:.2f}".format(*results[-1] / results[0]))
