"""Build the task graphs for 1,000 one-thread workers of 4 GB, and project their time.

    python benchmarks/thousand_workers.py {grid,archive}

The graphs are the real ones, for stores that have no chunks written, and they are not run. Where
the caller needs a result to go on, it gets that of a rehearsal: the same call on the same cells,
with few samples. Each kind of task is timed in a rehearsal whose tasks have the full size.
The projection leaves out the network, the scheduler's own time and the store's bandwidth.
"""

import argparse
import collections
import heapq
import logging
import tempfile
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle
import dask
import numpy as np
import xarray as xr
import zarr
from dask.callbacks import Callback
from dask.task_spec import DataNode, TaskRef
from measure import write_noise

import daskgraph as dg
from daskgraph.cleaning.inspection import Inspection
from daskgraph.pipeline import request, solve_tasks
from daskgraph.runtime import scheduler

WORKERS, ROOM = 1000, int(0.4 * 4e9)
DIMS = ("time", "mode1", "mode2")
BY_SAMPLES = (
    "values",
    "regroup",
    "sample",
    "window",
    "scores",
    "audit",
)  # sized by the samples
# The most that clean=True fits in hourly data: spikes, a trend, a day and a year with overtones.
MENDS = {
    "steps": ["cycles", "outliers", "trend"],
    "fill_values": [],
    "frequencies": [n / period for period in (24, 8766) for n in (1, 2, 3)],
    "lag_one": 0.0,
}


@dataclass
class Graph:
    step: str
    needs: dict[Any, set]  # each task's inputs within the graph
    sent: int  # bytes, with its constants
    seconds: dict[Any, float] = field(default_factory=dict)
    fetched: int = 0


class Cluster(logging.Handler):
    """Stands in for the scheduler. It runs the graphs here, or else answers as `rehearsal` did."""

    def __init__(self, rehearsal: "Cluster | None" = None) -> None:
        super().__init__()
        self.given = rehearsal and iter(rehearsal.answers)
        self.graphs, self.answers, self.held = [], [], {}
        self.step, self.since, self.in_caller = "plan", 0.0, collections.Counter()

    def call(self, path: Path, workers: int, **options: Any) -> "Cluster":
        logger, found = logging.getLogger("daskgraph.pipeline.step"), Inspection.findings

        def with_mends(*arguments: Any) -> Any:
            findings = found(*arguments)
            return replace(findings, recipe=findings.recipe.following(MENDS))

        logger.setLevel(logging.DEBUG)
        logger.addHandler(self)
        with (
            mock.patch.multiple(scheduler, run=self.run, keep=self.keep),
            mock.patch.multiple(solve_tasks, run=self.run),
            mock.patch.multiple(request, count_cores=lambda: workers, memory_per_task=lambda: ROOM),
            mock.patch.object(Inspection, "findings", with_mends if "clean" in options else found),
        ):
            self.since = time.perf_counter()
            dg.learn(path, sample_dims="time", progress=False, **options)
            self.count_caller()
        logger.removeHandler(self)
        self.nbytes, self.held = xr.open_zarr(path, consolidated=False, chunks=None).x.nbytes, {}
        return self

    def emit(self, record: logging.LogRecord) -> None:
        self.count_caller()
        self.step = record.args[0]

    def count_caller(self) -> None:
        self.in_caller[self.step] += time.perf_counter() - self.since
        self.since = time.perf_counter()

    def keep(self, results: list, *_: Any, **__: Any) -> list[TaskRef]:
        keys = [result.key for result in results]
        for key, value in zip(keys, self.take(results[0].dask, keys), strict=True):
            self.held[key] = DataNode(key, value)
        return list(map(TaskRef, keys))

    def run(self, result: Any, _: Any, __: str, ___: Any, here: bool = False) -> Any:
        if here:
            return result.compute()
        (value,) = self.take(result.dask, [result.key])
        sealed = next(self.given) if self.given else cloudpickle.dumps(value)
        self.answers.append(sealed)
        self.graphs[-1].fetched = len(sealed)
        value, self.since = cloudpickle.loads(sealed), time.perf_counter()
        return value

    def take(self, graph: Any, keys: list) -> list:
        tasks = dict(graph.cull(set(keys)))
        self.count_caller()
        needs = {key: task.dependencies & tasks.keys() for key, task in tasks.items()}
        self.graphs.append(Graph(self.step, needs, len(cloudpickle.dumps(tasks))))
        values, seconds = [None] * len(keys), self.graphs[-1].seconds

        def tick(key: Any, *_: Any) -> None:
            seconds[key] = time.perf_counter() - seconds.get(key, 0)

        if not self.given:
            with Callback(pretask=tick, posttask=tick):
                values = dask.threaded.get(self.held | tasks, keys)
        self.since = time.perf_counter()
        return list(values)

    def times(self) -> dict[tuple[str, str], list[float]]:
        found = collections.defaultdict(list)
        for graph in self.graphs:
            for key in graph.needs:
                found[graph.step, kind_of(key)].append(graph.seconds.get(key, 0))
        return found


def kind_of(key: Any) -> str:
    return (key if isinstance(key, str) else key[0]).rpartition("-")[0]


def finish_time(graph: Graph, workers: float) -> float:
    """Start each task as soon as its inputs and a worker are free."""
    waiting = {key: set(needs) for key, needs in graph.needs.items()}
    users = dask.core.reverse_dict(graph.needs)
    ready, running, now = collections.deque(k for k, n in waiting.items() if not n), [], 0.0
    while ready or running:
        while ready and len(running) < workers:
            key = ready.popleft()
            heapq.heappush(running, (now + graph.seconds[key], str(key), key))
        now, _, key = heapq.heappop(running)
        for user in users[key]:
            waiting[user].remove(key)
            if not waiting[user]:
                ready.append(user)
    return now


def report(full: Cluster, same_cells: Cluster, same_tasks: Cluster) -> None:
    counts, by_cells, by_tasks = (each.times() for each in (full, same_cells, same_tasks))
    each = {}
    for (step, kind), tasks in counts.items():
        if kind.startswith("fold"):
            total = sum(by_tasks[step, kind]) * full.nbytes / same_tasks.nbytes
            each[step, kind] = total / len(tasks)
        else:
            timed = (kind in BY_SAMPLES and by_tasks[step, kind]) or by_cells[step, kind]
            each[step, kind] = np.mean(timed or [0])
    for graph in full.graphs:
        graph.seconds = {key: each[graph.step, kind_of(key)] for key in graph.needs}
    work = {stage: each[stage] * len(tasks) for stage, tasks in counts.items()}
    work |= {(step, "the caller"): seconds for step, seconds in full.in_caller.items()}
    total = sum(work.values())

    print("| Step | Stage | Tasks | Share of the work |\n|---|---|---|---|")
    for (step, kind), seconds in work.items():
        if seconds > total / 200:
            print(f"| {step} | {kind} | {len(counts[step, kind]) or 1:,} | {seconds / total:.1%} |")
    columns = "Tasks | Sent, MB | Fetched, MB | In the caller, s | Critical path, s | On 1,000, s"
    print(f"\n| Step | {columns} |\n|---|---|---|---|---|---|---|")
    rows = {step: np.array([0, 0, 0, own, own, own]) for step, own in full.in_caller.items()}
    for graph in full.graphs:
        ends = finish_time(graph, np.inf), finish_time(graph, WORKERS)
        rows[graph.step] += [len(graph.needs), graph.sent / 1e6, graph.fetched / 1e6, 0, *ends]
    for step, row in (rows | {"all": sum(rows.values())}).items():
        print(f"| {step} | {row[0]:,.0f} |", *(f"{value:.1f} |" for value in row[1:]))
    narrowest = min(len(counts[stage]) or 1 for stage in work if work[stage] > total / 20)
    print(f"\n{total / 3600:.2f} core-hours")
    print(f"Each stage with over 5% of the work has {narrowest:,} tasks or more (200)")
    print(f"{sum(rows.values())[1]:.1f} MB of tasks and constants are sent (under 50)")


def unwritten(folder: Path, shape: tuple[int, ...]) -> Path:
    how = {"shape": shape, "chunks": (1, *shape[1:]), "dtype": "f4", "dimension_names": DIMS}
    zarr.open_group(folder / "full.zarr").create_array("x", **how)
    return folder / "full.zarr"


def diffused(path: Path, samples: int, rows: int, columns: int) -> Path:
    factors = dict(zip(DIMS[1:], map(dg.synthetic.path, (rows, columns)), strict=True))
    how = {"response": "heat", "snr_db": 10, "seed": 0, "dtype": "f4", "sample_dim": "time"}
    per_chunk = 720 * 1440 // (rows * columns)  # as many bytes as one of the full maps has
    data = dg.synthetic.diffused_signals(
        factors, n_samples=samples, samples_per_chunk=per_chunk, **how
    )
    data.rename("x").to_zarr(path, consolidated=False)
    return path


def grid(folder: Path) -> None:
    """One graph of 720 × 1,440 cells, from 10,000 maps."""
    how = {"stack": {"cell": DIMS[1:]}}
    same_tasks = Cluster().call(diffused(folder / "long", 10_000, 128, 256), 32, **how)
    same_cells = Cluster().call(diffused(folder / "wide", 128, 720, 1440), WORKERS, **how)
    full = Cluster(same_cells).call(unwritten(folder, (10_000, 720, 1440)), WORKERS, **how)
    report(full, same_cells, same_tasks)


def archive(folder: Path) -> None:
    """The graphs of 721 latitudes and 1,440 longitudes, from 350,000 maps that need cleaning."""
    short = Cluster().call(write_noise(folder, (560, 721, 1440), (1, 721, 1440)), 2, clean=True)
    full = Cluster(short).call(unwritten(folder, (350_000, 721, 1440)), WORKERS, clean=True)
    report(full, short, short)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (grid, archive)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=cases)
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    with tempfile.TemporaryDirectory() as scratch:
        cases[parser.parse_args().case](Path(scratch))
