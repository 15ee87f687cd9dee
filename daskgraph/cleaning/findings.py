"""Decide from a group's probe what to mend, and put the flaws that remain into words."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.cleaning import mend_effect
from daskgraph.cleaning.detection import NOTICEABLE, Mask, Symptoms, examine, uneven_overlap
from daskgraph.cleaning.options import Cleaning
from daskgraph.cleaning.probe import Probe
from daskgraph.cleaning.recipe import Recipe
from daskgraph.cleaning.timeline import Timeline
from daskgraph.errors import listing
from daskgraph.solvers import Flaw
from daskgraph.streaming.batches import Array, Indices

# A mend throws information away if the halves agree this much less after it, and then poorly.
_LOSS, _POORLY = 0.1, 0.8
_LEAST_EXAMINED = 12  # samples
# A flaw stands, however well the halves agree, if its mend keeps fewer of the edges than this.
# Spikes and memory mostly give each half other false edges, so the halves may refute more of them.
_STANDS, _STANDS_BY_CHANCE, _BY_CHANCE = 0.85, 0.8, ("outliers", "memory")
# Normal noise spans ten deviations in a million values. The rest allows for a louder cell.
_WIDEST_RANGE = 20


@dataclass(frozen=True, eq=False)
class Findings:
    """What is to be mended, and for each mode the flaws that would then remain."""

    recipe: Recipe
    flaws: Mapping[str, tuple[Flaw, ...]]

    def sentences(self) -> tuple[str, ...]:
        return tuple(self.recipe.sentences(lambda steps: _period(steps, self.recipe.timeline)))


@dataclass(frozen=True, eq=False)
class Mode:
    """Where a mode lies in a probe."""

    name: Hashable
    axis: int
    fibres: Indices  # the probe's columns, as fibres by nodes
    labels: Sequence[str]  # of all the mode's nodes

    def nodes(self, probe: Probe, shape: tuple[int, ...]) -> Indices:
        """Return the nodes that the probe has, given the shape of all cells."""
        return np.unravel_index(probe.cells[self.fibres[0]], shape)[self.axis]


def judge(
    probe: Probe,
    values: Array,
    extremes: Mapping[str, Array],
    modes: Sequence[Mode],
    recipe: Recipe,
    cleaning: Cleaning,
    most_cycles: int,
) -> Findings:
    """Examine the probe's `values`, and the `extremes` of all cells."""
    if len(values) < _LEAST_EXAMINED:
        return Findings(recipe.taking(set(cleaning.steps) - {"drivers", "memory"}), {})
    symptoms = examine(values, probe.samples, recipe, most_cycles)
    present = ~np.isnan(values)
    outages = {mode.name: uneven_overlap(present[:, mode.fibres]) for mode in modes}
    fills, far, unseen = _wide_cells(probe, values, extremes, modes, symptoms)
    recipe = replace(symptoms.recipe, fill_values=symptoms.recipe.fill_values + fills)

    @functools.cache
    def residuals(steps: frozenset[str]) -> Array:
        return recipe.taking(steps).residuals(values, probe.samples)

    steps = frozenset(map(_step, symptoms.cells))
    patches = _patches(residuals(steps), modes, symptoms) if steps else {}
    steps = _helpful(steps, residuals, list(patches.values()), bool(recipe.fill_values))
    taken = frozenset(cleaning.steps) - {"drivers"}
    if cleaning.automatic:
        taken |= steps | {"outliers"} if unseen else steps
        taken |= {"outages"} if any(nodes.any() for nodes in outages.values()) else set()
    left = {kind: cells for kind, cells in symptoms.cells.items() if _step(kind) in steps - taken}

    flaws = {}
    for mode in modes:
        nodes, kept = mode.nodes(probe, far.shape), 1.0
        if left and mode.name in patches:
            versions = residuals(taken), residuals(taken | steps)
            kept = mend_effect.similarity(*versions, patches[mode.name])
        changed = left.items() if kept < mend_effect.UNCHANGED else ()
        where = {kind: nodes[cells[mode.fibres].any(axis=0)] for kind, cells in changed}
        stands = {k: kept < (_STANDS_BY_CHANCE if k in _BY_CHANCE else _STANDS) for k in where}
        kind = "fill values" if recipe.fill_values else "outliers"
        if kind in where or (unseen and "outliers" not in taken):
            where[kind] = np.union1d(where.get(kind, nodes[:0]), far.nonzero()[mode.axis])
            stands[kind] = kind == "fill values" or stands.get(kind, False)
        if "outages" not in taken:
            where["outages"], stands["outages"] = nodes[outages[mode.name]], True
        flaws[str(mode.name)] = tuple(
            Flaw(kind, _message(kind, _place(at, len(nodes), mode.labels), recipe), stands[kind])
            for kind, at in where.items()
            if len(at)
        )
    return Findings(recipe.taking(taken), flaws)


def _patches(mended: Array, modes: Sequence[Mode], symptoms: Symptoms) -> dict[Hashable, Indices]:
    """Choose in each mode the nodes, around the flawed ones, whose graph is the evidence."""
    flawed = np.any(list(symptoms.cells.values()), axis=0)
    seeds = {mode: np.flatnonzero(flawed[mode.fibres].any(axis=0)) for mode in modes}
    return {
        mode.name: mend_effect.patch(mended, mode.fibres, nodes)
        for mode, nodes in seeds.items()
        if len(nodes) and mode.fibres.shape[1] >= 3
    }


def _helpful(
    steps: frozenset[str], residuals: Callable, patches: Sequence[Indices], has_fills: bool
) -> frozenset[str]:
    """Leave out the steps that lose signal: it can be the heavy tails, or the slow changes."""
    # Shifts have much the same mend as memory, so leaving out one of the two would show nothing.
    doubtful = [{"memory", "shifts"}] if has_fills else [{"memory", "shifts"}, {"outliers"}]
    for dropped in doubtful if patches else ():
        if not steps & dropped:
            continue
        if (after := mend_effect.reproducibility(residuals(steps), patches)) >= _POORLY:
            break
        if mend_effect.reproducibility(residuals(steps - dropped), patches) > after + _LOSS:
            steps -= dropped
    return steps


def _step(kind: str) -> str:
    return "outliers" if kind == "fill values" else kind


def _wide_cells(
    probe: Probe,
    values: Array,
    extremes: Mapping[str, Array],
    modes: Sequence[Mode],
    symptoms: Symptoms,
) -> tuple[tuple[float, ...], Mask, bool]:
    """Find from each cell's range the outliers that are too rare for the probe.

    Returns any new fill values, the cells, and whether these are worse than what the probe saw.
    """
    least, most = extremes["least"], extremes["most"]
    known, deviations = symptoms.recipe.fill_values, symptoms.deviations
    # A cell outside the probe is taken to vary as much as the loudest probed cell of its nodes.
    typical = np.zeros(least.shape)
    for mode in modes:
        by_node = np.full(least.shape[mode.axis], deviations.max())
        by_node[mode.nodes(probe, least.shape)] = deviations[mode.fibres].max(axis=0)
        others = [axis for axis in range(least.ndim) if axis != mode.axis]
        typical = np.maximum(typical, np.expand_dims(by_node, others))
    typical.flat[probe.cells] = deviations
    excess = np.nan_to_num((most - least) / typical)
    far = excess > _WIDEST_RANGE
    seen = (np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)) / deviations
    squares = np.square(excess) * (far & (excess > 3 * np.nan_to_num(seen).max()))
    shares = (squares.mean(axis=tuple({*range(least.ndim)} - {mode.axis})) for mode in modes)
    if not any(share.max() > NOTICEABLE * len(symptoms.recipe.timeline) for share in shares):
        return (), far, False
    middle = np.nanmedian(values)
    ends = np.where(middle - least[far] > most[far] - middle, least[far], most[far])
    ends, counts = np.unique(ends, return_counts=True)
    return tuple({*ends[counts > max(1, far.sum() // 4)].tolist()} - {*known}), far, True


def _place(nodes: Indices, examined: int, labels: Sequence[str]) -> str:
    if len(nodes) >= examined == len(labels):
        return "every node"
    return f"node{'s' * (len(nodes) > 1)} {listing((labels[node] for node in nodes), 5)}"


def _period(steps: float, timeline: Timeline) -> str:
    if timeline.step is None:
        return f"{steps:.4g} samples"
    seconds = steps * timeline.step.total_seconds()
    units = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}
    unit = next((name for name, size in units.items() if seconds >= 2 * size), "seconds")
    return f"{seconds / units[unit]:.4g} {unit}"


def _message(kind: str, place: str, recipe: Recipe) -> str:
    periods = ", ".join(_period(1 / each, recipe.timeline) for each in recipe.frequencies[:3])
    fills = " and ".join(f"{value:g}" for value in recipe.fill_values)
    what = {
        "fill values": f"The value {fills} looks like an undeclared mark for missing data, at",
        "outliers": "There are spikes or bursts far outside the usual range, at",
        "trend": "There is a trend over the samples, at",
        "cycles": f"There is a cycle of {periods}, at",
        "shifts": "The level shifts from one stretch of the samples to another, at",
        "memory": "Each sample is much like the one before, so there are few independent ones, at",
        "outages": "There are outages, in which some nodes have gaps while others go on, at",
    }[kind]
    fix = f'To mend it, pass clean=True, or clean=["{_step(kind)}"] for this step alone.'
    return f"{what} {place}. That can give false edges. {fix}"
