"""How the pass scales: with samples, with workers, and to an archive that is only planned.

python benchmarks/scaling.py {samples,cluster,archive} [--gigabytes N] [--folder DIR]
"""

import argparse
import math
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from layouts import GRID, LAYOUTS, ours
from measure import measure, peak_memory, write_noise

import daskgraph as dg


def samples(folder: Path, _: float) -> None:
    found = []
    for count in (GRID[0] // 4, 10 * GRID[0] // 4):
        path = write_noise(folder / str(count), (count, *GRID[1:]), LAYOUTS["slabs"][1])
        found.append(np.median([measure(ours, path) for _ in range(3)], axis=0))
        print(f"{count:,} samples: {found[-1][0]:.1f} s, {found[-1][1] / 1e9:.2f} GB")
    print("Ratios: time {:.1f}, memory {:.2f}".format(*found[1] / found[0]))


def learn_on_workers(path: Path, workers: int) -> tuple[float, dg.FactorGraphs, str]:
    """Run with as many cores as workers: the scheduler and this client share them too."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:workers])
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, host="127.0.0.1", **options) as pool,
        Client(pool) as client,
    ):
        before, start = client.run(os.getpid), time.perf_counter()
        graphs = dg.learn(path, sample_dims="sample", progress=False)
        seconds = time.perf_counter() - start
        spilled = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics)
        spills = sum(m.get(("disk-write", "count"), 0) for m in spilled.values())
        restarts = len(before.items() - client.run(os.getpid).items())
        peak = max(client.run(peak_memory).values()) / 1e9
    return seconds, graphs, f"{spills:.0f} spills, {restarts} restarts, {peak:.2f} GB a worker"


def cluster(folder: Path, gigabytes: float) -> None:
    factors = [dg.synthetic.erdos_renyi(size, 0.1, seed=size) for size in (64, 48, 32)]
    count = int(np.ceil(gigabytes * 1e9 / (4 * 64 * 48 * 32)))
    signals = dg.synthetic.diffused_signals(factors, n_samples=count, snr_db=10, seed=0, dtype="f4")
    signals.to_dataset(name="x").to_zarr(path := folder / "signals.zarr", consolidated=False)
    stored = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    print(f"{signals.nbytes / 1e9:.1f} GB of values, {stored / 1e9:.1f} GB on disk")
    times = []
    for workers in (1, 2) * 3:  # in turns, since a machine's speed drifts
        (seconds, graphs, health), _ = measure(learn_on_workers, path, workers)
        scores = [
            dg.metrics.f1(w, graph) for w, graph in zip(factors, graphs.values(), strict=True)
        ]
        print(f"{workers} workers: {seconds:.1f} s, {health}, F1 {np.round(scores, 3)}", flush=True)
        times.append(seconds)
    ratios = np.divide(times[::2], times[1::2])
    print(f"Speed-up: {np.median(ratios):.2f}, the median of {np.round(ratios, 2)}")


def plan_archive(path: Path, opened: bool) -> tuple[float, int, dg.Plan]:
    start = time.perf_counter()
    source = xr.open_zarr(path, consolidated=False).t2m if opened else path
    plan = dg.plan(source, sample_dims="time")
    tasks = len(dict(dg.learn(source, sample_dims="time", compute=False).dask))
    return time.perf_counter() - start, tasks, plan


def archive(folder: Path, _: float) -> None:
    zarr.open_group(path := folder / "archive.zarr").create_array(
        "t2m",
        shape=(350_000, 721, 1440),
        chunks=(1, 721, 1440),
        dtype="float32",
        dimension_names=["time", "latitude", "longitude"],
    )
    for opened, name in enumerate(["a path", "xarray.open_zarr"]):
        (seconds, tasks, plan), memory = measure(plan_archive, path, opened)
        print(f"From {name}: {seconds:.1f} s, {memory / 1e6:.0f} MB, {tasks:,} tasks in all")
    print(plan)
    part = write_noise(folder, (1024, 721, 1440), (1, 721, 1440))
    seconds, memory = measure(ours, part)
    print(f"1,024 of its maps take {seconds:.1f} s and {memory / 1e9:.2f} GB")
    project(plan, seconds * CPU_COUNT / 1024)


def project(plan: dg.Plan, seconds_per_map: float) -> None:
    """Print the time of the whole archive, at the rate that was measured for one core."""
    total = seconds_per_map * plan.sizes["time"]
    task = total / plan.tasks
    print(f"A map takes {seconds_per_map:.3f} s of one core: {plan.nbytes / total / 1e6:.0f} MB/s")
    print(f"{plan.tasks:,} tasks of {task:.0f} s, or {total / 3600:.1f} core-hours")
    for workers in (10, 100, 1000):
        seconds = math.ceil(plan.tasks / workers) * task
        print(f"{workers:,} workers: {seconds:,.0f} s, at {plan.nbytes / seconds / 1e9:.1f} GB/s")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (samples, cluster, archive)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=cases)
    parser.add_argument("--gigabytes", type=float, default=22, help="the cluster's store")
    parser.add_argument("--folder", help="where to write the stores, which are deleted afterwards")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as scratch:
        cases[args.case](Path(scratch), args.gigabytes)
