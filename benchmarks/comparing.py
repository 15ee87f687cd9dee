"""Check `compare`: its false alarms on real data, its power, and its time.

    python benchmarks/comparing.py [--real FOLDER] [--power] [--time SAMPLES]

FOLDER holds uci_eeg_erp.nc, with `eeg` (subject, trial, channel, time) and each subject's `group`,
and danube_daily.nc, with `x` (time, station). `--power` sets `compare` beside the network-based
statistic. `--time` sets it beside `learn_groups`, on so many samples of the "slabs" layout.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from layouts import LAYOUTS
from measure import write_noise
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

import daskgraph as dg

DEALS, DRAWS, LEVEL = 50, 40, 0.05
NODES, SUBJECTS, SAMPLES = 20, 12, 200  # the subjects are those of one group
THRESHOLDS = (3.0, 4.0)  # of t, above which the network-based statistic joins pairs


def real(folder: Path) -> None:
    rng = np.random.default_rng(0)
    eeg = xr.load_dataset(folder / "uci_eeg_erp.nc")["eeg"]
    flow = xr.load_dataset(folder / "danube_daily.nc")["x"]
    years = flow.time.dt.year.values - flow.time.dt.year.values[0]
    is_late = np.arange(years.max() + 1) > years.max() / 2

    def subjects(groups: np.ndarray) -> dg.Comparison:
        data, dims = eeg.assign_coords(group=("subject", groups)), ["subject", "trial", "time"]
        return dg.compare(data, "group", sample_dims=dims, independent="subject")["channel"]

    def days(groups: np.ndarray) -> dg.Comparison:
        data = flow.assign_coords(group=("time", groups))
        return dg.compare(data, "group", sample_dims="time")["station"]

    deals = {
        "Shuffled diagnoses": lambda: subjects(rng.permutation(eeg.group.values)),
        "Years dealt at random": lambda: days(rng.permutation(is_late)[years]),
    }
    for name, deal in deals.items():
        p_values = np.array([deal().p_value for _ in range(DEALS)])
        alarms, untested = (p_values <= LEVEL).sum(), np.isnan(p_values).sum()
        print(f"{name}: {alarms} of {DEALS} significant, {untested} not tested")
    print(subjects(eeg.group.values))
    print(days(np.where(is_late[years], "late", "early")))
    print(days(np.where(flow.time.dt.month.isin(range(5, 11)), "May to Oct", "Nov to Apr")))


def network_based(data: np.ndarray, threshold: float, rng: np.random.Generator) -> np.ndarray:
    """Each pair's p-value: that of the size of its component (Zalesky and others 2010)."""
    pairs = np.triu_indices(NODES, 1)
    fisher = np.array([np.arctanh(np.corrcoef(subject.T)[pairs]) for subject in data])

    def sizes(order: np.ndarray) -> np.ndarray:
        first, second = np.split(fisher[order], 2)
        error = np.sqrt((first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / SUBJECTS)
        is_over = np.abs(first.mean(axis=0) - second.mean(axis=0)) > threshold * error
        if is_over.sum() < 2:
            return is_over * 1
        joined = np.zeros((NODES, NODES))
        joined[pairs] = is_over
        component = connected_components(joined, directed=False)[1][pairs[0]]
        return np.bincount(component, is_over)[component] * is_over

    observed = sizes(np.arange(len(data)))
    largest = [observed.max(), *(sizes(rng.permutation(len(data))).max() for _ in range(500))]
    p_values = np.ones((NODES, NODES))
    p_values[pairs] = np.mean(np.array(largest)[:, np.newaxis] >= observed, axis=0)
    return p_values


def power() -> None:
    """Each subject has a ring with weights of 0.3, give or take 0.05. One group's differ."""
    ring = np.roll(np.eye(NODES), 1, axis=1)
    group = ("subject", np.repeat(["a", "b"], SUBJECTS))
    print(f"Edges raised | By | compare | {' | '.join(f'NBS, t > {t:g}' for t in THRESHOLDS)}")
    for edges, change in [(1, 0.15), (1, 0.25), (8, 0.08)]:
        raised = ring * (np.arange(NODES) < edges)[:, np.newaxis]
        hits = np.zeros(1 + len(THRESHOLDS), int)
        for draw in range(DRAWS):
            rng, values = np.random.default_rng(draw), []
            for name in group[1]:
                weights = ring * rng.normal(0.3, 0.05, ring.shape) + change * raised * (name == "b")
                values.append(rng.normal(size=(SAMPLES, NODES)) @ expm((weights + weights.T) / 2))
            data = xr.DataArray(values, {"group": group}, ["subject", "time", "node"])
            ours = dg.compare(data, "group", sample_dims=["subject", "time"], independent="subject")
            theirs = [network_based(data.values, threshold, rng) for threshold in THRESHOLDS]
            hits += [p[raised > 0].min() <= LEVEL for p in (ours["node"].p_values.values, *theirs)]
        print(f"{edges} | {change} | {' | '.join(f'{n} of {DRAWS}' for n in hits)}")


def timing(samples: int) -> None:
    shape, chunks = LAYOUTS["slabs"]
    with tempfile.TemporaryDirectory() as folder:
        path = write_noise(Path(folder), (samples, *shape[1:]), chunks)
        halves = xr.DataArray(np.arange(samples) * 2 // samples, dims="time", name="half")
        for function in (dg.compare, dg.learn_groups):
            wall, processor = time.perf_counter(), time.process_time()
            function(path, halves, sample_dims="time", progress=False)
            wall, processor = time.perf_counter() - wall, time.process_time() - processor
            print(f"{function.__name__}: {wall:.1f} s, and {processor:.1f} s of CPU")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--real", type=Path, metavar="FOLDER")
    parser.add_argument("--power", action="store_true")
    parser.add_argument("--time", type=int, metavar="SAMPLES")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    if arguments.real:
        real(arguments.real)
    if arguments.power:
        power()
    if arguments.time:
        timing(arguments.time)
