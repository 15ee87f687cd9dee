"""The local solve: its accuracy, its cost beside the floor and beside GmGM, and on small workers.

    python benchmarks/large_modes.py CASE [--nodes N ...]

Unless a case says otherwise, the signals are heat diffusion at 10 dB on a geometric graph, 1,000
samples of it, read from a Zarr store in a fresh process.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import distributed
import numpy as np
import psutil
import scipy.sparse
import xarray as xr
from measure import measure, peak_memory
from scipy.signal import lfilter

import daskgraph as dg

SAMPLES = 1000
RANKS = (400, 800, 900, 950, SAMPLES - 1)
MATCHES = 0.005  # of F1
KILLED_AT = 0.6  # of the screening


def signals(truth: scipy.sparse.csr_array, samples: int, seed: int = 0) -> xr.DataArray:
    how = {"response": "heat", "snr_db": 10, "seed": seed, "dtype": "f4"}
    return dg.synthetic.diffused_signals({"node": truth}, n_samples=samples, **how)


@contextmanager
def stored(nodes: int, samples: int = SAMPLES) -> Iterator[tuple[scipy.sparse.csr_array, Path]]:
    truth = dg.synthetic.sparse_graph("geometric", nodes, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        signals(truth, samples).to_zarr(path := Path(folder, "x.zarr"), consolidated=False)
        yield truth, path


def learn(source: object, **options: object) -> dg.FactorGraph:
    return dg.learn(source, sample_dims="sample", progress=False, **options)["node"]


def ours(path: Path) -> tuple[float, float, scipy.sparse.csr_array]:
    wall, cpu = time.perf_counter(), time.process_time()
    graph = learn(path)
    return time.perf_counter() - wall, time.process_time() - cpu, graph.to_sparse()


def accuracy(nodes: int = 2000) -> None:
    """With 500 samples, three draws each; and a climate model's map, against its grid."""
    import iris_sample_data

    for family, links in [("geometric", 4), ("random", 2), ("random", 5), ("hubs", 2), ("hubs", 1)]:
        truths = [dg.synthetic.sparse_graph(family, nodes, links, seed=seed) for seed in range(3)]
        scores = [dg.metrics.f1(w, learn(signals(w, 500, n))) for n, w in enumerate(truths)]
        print(
            f"{family}, {links} links per node: F1 {np.mean(scores):.3f}, least {min(scores):.3f}"
        )
    air = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc")).air_temperature
    graph = learn(air.rename(time="sample"), stack={"node": ("latitude", "longitude")})
    grid = scipy.sparse.kronsum(*(dg.synthetic.path(size) for size in air.shape[:0:-1]))
    print(f"A1B: F1 {dg.metrics.f1(grid, graph):.3f}, {graph.diagnostics.reproducibility=:.2f}")


def noise(nodes: int = 20_000) -> None:
    """Independent series with a lag-one correlation of 0.9."""
    white = np.random.default_rng(0).standard_normal((SAMPLES + 100, nodes))
    graph = learn(
        xr.DataArray(lfilter([1], [1, -0.9], white, axis=0)[100:], dims=["sample", "node"])
    )
    print(f"{graph.n_edges} edges (under 200), trusted: {graph.diagnostics.trusted}")


def all_pairs_seconds(nodes: int) -> np.ndarray:
    """Half of the nodes × nodes × samples product at float32's best rate, by the clock and CPU."""
    rows, rates = np.ones((8192, 4 * SAMPLES), "f4"), []
    product = rows @ rows.T
    for _ in range(2):
        start = time.perf_counter(), time.process_time()
        np.matmul(rows, rows.T, out=product)
        rates.append(np.subtract((time.perf_counter(), time.process_time()), start))
    return np.min(rates, axis=0) * (nodes / len(rows)) ** 2 / 4


def floor(nodes: int = 50_000) -> None:
    """The floor is the time of all pairs."""
    with stored(nodes) as (truth, path):
        (wall, cpu, found), memory = measure(ours, path)
    least_wall, least_cpu = all_pairs_seconds(nodes)
    print(f"F1 {dg.metrics.f1(truth, found):.4f} (0.98), {memory / 1e9:.2f} GB (under 2)")
    print(f"{wall:.1f} s, {wall / least_wall:.2f} times the floor (at most 3)")
    print(f"{cpu:.1f} CPU s, {cpu / least_cpu:.2f} times the floor's")


def samples(nodes: int = 20_000) -> None:
    """Ten times the samples."""
    costs = []
    for count in (SAMPLES, 10 * SAMPLES):
        with stored(nodes, count) as (truth, path):
            (wall, cpu, found), memory = measure(ours, path)
        costs.append((wall, cpu, memory))
        f1 = dg.metrics.f1(truth, found)
        print(f"{count}: {wall:.1f} s, {cpu:.1f} CPU s, {memory / 1e9:.2f} GB, F1 {f1:.4f}")
    ratios = np.divide(*costs[::-1])
    print("{:.2f} times the time (6), {:.2f} the CPU time, {:.2f} the memory (1.3)".format(*ratios))


def with_gmgm(path: Path, rank: int, share: float) -> tuple[float, float, scipy.sparse.csr_array]:
    from GmGM import Dataset, GmGM

    def solve(nodes: slice, rank: int) -> scipy.sparse.csr_array:
        values = xr.open_zarr(path, consolidated=False).signal.values
        values = values.reshape(len(values), -1)[:, nodes]
        data = Dataset(dataset={"x": values}, structure={"x": ("sample", "node")})
        how = {"threshold_method": "overall", "dont_recompose": {"sample"}, "random_state": 0}
        return GmGM(data, to_keep=share, n_comps=rank, **how).precision_matrices["node"]

    solve(slice(1000), 10)  # so that compiling its Numba code is not counted
    wall, cpu = time.perf_counter(), time.process_time()
    found = abs(scipy.sparse.csr_array(solve(slice(None), rank)))
    return time.perf_counter() - wall, time.process_time() - cpu, found + found.T


def gmgm(nodes: int = 10_000) -> None:
    """GmGM is told the number of edges, and its rank is raised until its F1 matches."""
    with stored(nodes) as (truth, path):
        (wall, cpu, found), memory = measure(ours, path)
        goal = dg.metrics.f1(truth, found)
        print(f"daskgraph: F1 {goal:.3f}, {wall:.1f} s, {cpu:.1f} CPU s, {memory / 1e9:.2f} GB")
        for rank in RANKS:
            (theirs, used, found), memory = measure(with_gmgm, path, rank, truth.nnz / nodes**2)
            f1 = dg.metrics.f1(truth, found)
            cost = f"{theirs:.1f} s, {used:.1f} CPU s, {memory / 1e9:.2f} GB"
            print(f"GmGM, rank {rank}: F1 {f1:.3f}, {cost}", flush=True)
            if f1 >= goal - MATCHES:
                break
    print(f"{theirs / wall:.2f} times as fast (at least 2), and {used / cpu:.2f} in CPU time")


def on_small_workers(path: Path, truth: scipy.sparse.csr_array, killed: bool) -> None:
    checkpoint, start = path.with_name("checkpoint"), time.perf_counter()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.Client(n_workers=2, memory_limit="2GB", **local) as client:
        workers, tasks = set(client.nthreads()), dg.plan(path, sample_dims="sample").screening_tasks

        def report() -> None:
            metrics = client.run(lambda dask_worker: dict(dask_worker.data.cumulative_metrics))
            spills = sum(each.get(("disk-write", "count"), 0) for each in metrics.values())
            peaks = [peak_memory(), *client.run(peak_memory).values()]
            print(
                f"{time.perf_counter() - start:.0f} s, {spills} spills, "
                f"{len(workers - set(metrics))} restarts; peak GB of the client, then each worker:",
                *(f"{peak / 1e9:.2f}" for peak in peaks),
                flush=True,
            )

        def kill_everything() -> None:
            while len(list(checkpoint.glob("candidates-*"))) < KILLED_AT * tasks["node"]:
                time.sleep(0.2)
            report()
            for process in [*psutil.Process().children(recursive=True), psutil.Process()]:
                process.kill()

        if killed:
            threading.Thread(target=kill_everything, daemon=True).start()
        graph = learn(path, checkpoint=checkpoint)
        report()
    print(f"F1 {dg.metrics.f1(truth, graph):.4f}, trusted: {graph.diagnostics.trusted}")


def cluster(nodes: int = 100_000) -> None:
    """On two workers of 2 GB: a run that is killed during screening, and then its resumption."""
    spawn = multiprocessing.get_context("spawn")
    with stored(nodes) as (truth, path):
        for killed in (True, False):
            process = spawn.Process(target=on_small_workers, args=(path, truth, killed))
            process.start()
            process.join()


if __name__ == "__main__":
    cases = {case.__name__: case for case in (accuracy, noise, floor, samples, gmgm, cluster)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=cases)
    parser.add_argument("--nodes", type=int, nargs="+", help="in place of the case's own number")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    for size in args.nodes or [None]:
        cases[args.case](*filter(None, [size]))
