"""Learn a channel graph and a nine-epoch graph for each stage of sleep, and compare the stages.

The paper's MASS recordings need an application, so by default the nights are simulated.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import common
import matplotlib.pyplot as plt
import nights
import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure

import daskgraph as dg

Graphs = dict[tuple, xr.DataArray]  # by method, mode and stage

METHODS = {"ialm": {"threshold": 0}, "auto": {}}  # the t-tests will cut the first
MODES = ["channel", "offset"]
SETTINGS = {"sample_dims": "epoch", "modes": MODES, "standardize": True, "progress": False}
OFFSETS = np.arange(-4, 5)
THRESHOLDS = np.arange(10) / 10
ENOUGH_NIGHTS = 6


def load(args: argparse.Namespace, planted: dict[str, np.ndarray]) -> Iterator[xr.DataArray]:
    if args.features:
        features = xr.load_dataarray(args.features)
        yield features.assign_coords(stage=features[args.stage])
    for recording, hypnogram in args.night:
        yield nights.read(recording, hypnogram, args.channels)
    if planted:
        print("These nights are simulated, with planted graphs. They say nothing about sleep.")
        yield from (nights.simulate(planted, seed) for seed in range(62 if args.full else 1))


def windows(night: xr.DataArray) -> xr.DataArray:
    """Each epoch with the four before and after it, for the stages that have enough epochs."""
    stages = pd.Series(night["stage"].values[4:-4])
    enough = np.flatnonzero(stages.map(stages.value_counts()) >= len(OFFSETS))
    if not len(enough):
        raise SystemExit(f"A night of {dict(night.sizes)} has too few scored epochs of any stage.")
    rolled = night.rolling(epoch=len(OFFSETS), center=True).construct("offset")
    return rolled.isel(epoch=enough + 4).assign_coords(offset=OFFSETS)


def learn(night: xr.DataArray) -> Graphs:
    found, samples = {}, windows(night)
    for method, options in METHODS.items():
        # One night's graphs are only votes, so their doubts would bury the results.
        with warnings.catch_warnings(action="ignore", category=dg.DaskGraphWarning):
            groups = samples.daskgraph.learn_groups("stage", method=method, **SETTINGS, **options)
        for stage, mode in itertools.product(groups, MODES):
            found[method, mode, stage] = groups[stage][mode].adjacency
    return found


def mean_p_values(graphs: list[xr.DataArray]) -> pd.Series:
    """For each threshold, the p-value of a t-test between two stages' weights, averaged over pairs.

    Edges are not independent, and the least p is picked: this is a rule of thumb, not evidence.
    """
    weights = np.array([graph.values[np.triu_indices(len(graph), 1)] for graph in graphs])
    cut = weights[:, None] * (weights[:, None] > THRESHOLDS[:, None])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a high threshold leaves equal weights
        tests = [scipy.stats.ttest_ind(*pair, axis=1) for pair in itertools.combinations(cut, 2)]
    return pd.Series(np.mean([test.pvalue for test in tests], axis=0), THRESHOLDS).fillna(1)


def combine(by_night: list[Graphs], stages: list) -> tuple[Graphs, dict[str, pd.Series]]:
    """Average the nights. Cut "ialm" by t-tests, and keep the edges of "auto" that most have."""
    graphs, p_values = {}, {}
    for key in itertools.product(METHODS, MODES, stages):
        stack = xr.concat([found[key] for found in by_night if key in found], "night", join="exact")
        mean = stack.mean("night")
        graphs[key] = mean * ((stack > 0).mean("night") > 0.5) if key[0] == "auto" else mean
    for mode in MODES:
        p_values[mode] = mean_p_values([graphs["ialm", mode, stage] for stage in stages])
        threshold = p_values[mode].idxmin()
        print(f"{mode}: t-tests choose threshold {threshold} (mean p {p_values[mode].min():.2g})")
        for stage in stages:
            graphs["ialm", mode, stage] *= graphs["ialm", mode, stage] > threshold
    return graphs, p_values


def compare_stages(recorded: list[xr.DataArray], planted: dict[str, np.ndarray]) -> None:
    """Test whether the stages' channel graphs differ."""
    numbered = [
        night.drop_vars("epoch", errors="ignore").assign_coords(
            night=("epoch", np.full(night.sizes["epoch"], number))
        )
        for number, night in enumerate(recorded)
    ]
    # Too few nights allow too few shuffles within them, so blocks of time are shuffled instead.
    repeats = "night" if len(recorded) >= ENOUGH_NIGHTS else None
    settings = SETTINGS | {"modes": "channel", "independent": repeats}
    comparison = dg.compare(xr.concat(numbered, "epoch", join="exact"), "stage", **settings)[
        "channel"
    ]
    print(comparison)
    if planted:
        n_stages = sum(graph > 0 for graph in planted.values())
        differs = comparison.p_values.values <= 0.05
        kinds = {"some stages": (n_stages > 0) & (n_stages < len(planted)), "none": n_stages == 0}
        for name, kind in kinds.items():
            pairs = np.triu(kind, 1)
            print(f"Of {pairs.sum()} pairs planted in {name}, {differs[pairs].sum()} differ.")


def summary(graphs: Graphs, stages: list, planted: dict[str, np.ndarray]) -> pd.DataFrame:
    table = pd.DataFrame(index=pd.Index(stages, name="stage"))
    for mode, method, stage in itertools.product(MODES, METHODS, stages):
        graph = graphs[method, mode, stage].values
        text = f"{np.count_nonzero(graph) // 2} edges"
        if planted:
            truth = planted[stage] if mode == "channel" else dg.synthetic.path(len(OFFSETS))
            text += f", F1 {dg.metrics.f1(truth, graph):.2f}"
        table.loc[stage, f"{mode}, {method}"] = text
    return table


def draw(graphs: Graphs, p_values: dict[str, pd.Series], stages: list) -> Figure:
    size = (2.4 * len(stages) + 3, 10)
    figure, axes = plt.subplots(4, len(stages) + 1, figsize=size, layout="constrained")
    for row, (mode, method) in zip(axes, itertools.product(MODES, METHODS), strict=True):
        for ax, stage in zip(row, stages, strict=False):
            graph = graphs[method, mode, stage]
            ax.imshow(graph, cmap="Blues", vmin=0, vmax=1)
            ticks = range(len(graph)), graph[mode].values
            ax.set_xticks(*ticks, size=5, rotation=90 if mode == "channel" else 0)
            ax.set_yticks(*ticks, size=5)
            ax.set(title=f"{stage}, by {method}", xlabel=mode)
        if method == "ialm":
            p_values[mode].plot(ax=row[-1], marker="o", xlabel="threshold", title="mean p-value")
        else:
            row[-1].remove()
    return figure


def main() -> None:
    options = common.parser(__doc__)
    source = options.add_mutually_exclusive_group()
    source.add_argument(
        "--night", nargs=2, type=Path, action="append", default=[], metavar=("EDF", "HYPNOGRAM")
    )
    source.add_argument("--features", type=Path, help="NetCDF with dimensions epoch, channel, ...")
    options.add_argument("--channels", nargs="+", help="the EDF signals to use")
    options.add_argument("--stage", default="stage", help="the features' coordinate of stages")
    args = options.parse_args()
    simulated = not (args.night or args.features)
    planted = nights.planted_graphs(26 if args.full else 12) if simulated else {}

    recorded = list(load(args, planted))
    by_night = [learn(night) for night in recorded]
    stages = list(planted or dict.fromkeys(stage for found in by_night for _, _, stage in found))
    if len(stages) < 2:
        raise SystemExit(f"Comparing stages needs two or more, but there is only {stages[0]}.")
    graphs, p_values = combine(by_night, stages)
    common.print_table(summary(graphs, stages, planted))
    compare_stages(recorded, planted)
    figure = draw(graphs, p_values, stages)
    figure.suptitle("Simulated nights" if simulated else "Recorded nights")
    common.save(figure, args.output / "5_sleep.png")


if __name__ == "__main__":
    main()
