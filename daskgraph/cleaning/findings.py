"""Decide from a group's probe which steps of cleaning to take, and which flaws then remain."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.cleaning import detection, mend_effect
from daskgraph.cleaning.detection import Mask
from daskgraph.cleaning.options import Cleaning
from daskgraph.cleaning.probe import Probe
from daskgraph.cleaning.recipe import Recipe
from daskgraph.flaws import CATALOGUE, Flaw, make_flaw, place_of
from daskgraph.solvers.local.solve import SMALL_NODES
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.timeline import Timeline

Steps = frozenset[str]

_LEAST_SAMPLES = 12
# Both subtract the sample before, so leaving out one of them alone would change little.
_DIFFERENCING = frozenset({"memory", "shifts"})
# A step is suspected of removing the signal if, after it, the graphs of the probe's two halves
# have an F1 score under the first figure. It is left out if that raises the score by the second.
_POOR_AGREEMENT, _CLEAR_GAIN = 0.8, 0.1
# A flaw is severe if the graphs with and without it have an F1 score under this. The result is
# then not trusted, even if the two halves of the samples give the same graph.
_SEVERE = 0.85


@dataclass(frozen=True, eq=False)
class Findings:
    """What is to be mended, and for each mode the flaws that would then remain."""

    recipe: Recipe
    flaws: Mapping[str, tuple[Flaw, ...]]

    def sentences(self) -> tuple[str, ...]:
        return tuple(self.recipe.sentences(lambda steps: as_period(steps, self.recipe.timeline)))


@dataclass(frozen=True, eq=False)
class Mode:
    """Where a mode lies in a probe."""

    name: Hashable
    axis: int
    fibres: Indices  # the probe's columns, as fibres by nodes
    labels: Sequence[str]  # of all the mode's nodes


def judge(
    probe: Probe,
    values: Array,
    extremes: Mapping[str, Array],
    modes: Sequence[Mode],
    recipe: Recipe,
    cleaning: Cleaning,
) -> Findings:
    """Examine the probe's `values`, and the `extremes` of all cells."""
    named = frozenset(cleaning.steps) - {"drivers"}
    if len(values) < _LEAST_SAMPLES:
        return Findings(recipe.taking(named - {"memory"}), {})
    recipe, flawed = detection.examine(values, probe.samples, recipe)
    recipe, wide, has_rare_outliers = detection.examine_ranges(probe, values, extremes, recipe)
    present = ~np.isnan(values)
    outages = {mode: detection.uneven_overlap(present[:, mode.fibres]) for mode in modes}
    trial = _Trial(probe, values, recipe, modes, flawed, named)

    helpful = _helpful(trial)
    inverted = trial.inverted_modes(helpful | named)
    taken = named
    if cleaning.automatic:
        taken |= helpful - _DIFFERENCING if inverted else helpful
        taken |= {"outliers"} if has_rare_outliers else set()
        taken |= {"outages"} if any(nodes.any() for nodes in outages.values()) else set()

    def flaws_in(mode: Mode) -> Iterator[Flaw]:
        nodes = np.unravel_index(probe.cells[mode.fibres[0]], wide.shape)[mode.axis]
        # Shifts can give both halves the same false edges, so they are named even if unhelpful.
        # The memory of overlapping windows is their graph, and no flaw.
        advised = (helpful | (trial.needed & {"shifts"})) - taken
        advised -= {"memory"} if mode in inverted else set()
        left = _nodes_with(flawed, advised, mode, nodes)
        likeness = trial.likeness(mode, taken, taken | advised) if left else 1.0
        if likeness >= mend_effect.UNCHANGED:  # a fill value is wrong even if it moves few edges
            left = {kind: at for kind, at in left.items() if kind == "fill values"}
        outlying = "fill values" if recipe.fill_values else "outliers"
        if outlying in left or (has_rare_outliers and "outliers" not in taken):
            left[outlying] = np.union1d(left.get(outlying, nodes[:0]), wide.nonzero()[mode.axis])
        if (apart := detection.unshared(present[:, mode.fibres], len(recipe.timeline))).any():
            yield _flaw("unshared samples", True, nodes[apart], mode, recipe)
        if "outliers" in left and not (extremes["least"] < 0).any() and detection.is_skewed(values):
            left["skewed"] = left.pop("outliers")
        for kind, at in left.items():
            yield _flaw(kind, likeness < _SEVERE, at, mode, recipe)
        if "outages" not in taken and outages[mode].any():
            yield _flaw("outages", True, nodes[outages[mode]], mode, recipe)
        if mode in inverted and taken & _DIFFERENCING:
            yield make_flaw("inverted")

    return Findings(recipe.taking(taken), {str(mode.name): (*flaws_in(mode),) for mode in modes})


class _Trial:
    """Tries steps of cleaning on a probe, and compares the graphs of a patch of each mode."""

    def __init__(
        self,
        probe: Probe,
        values: Array,
        recipe: Recipe,
        modes: Sequence[Mode],
        flawed: Mapping[str, Mask],
        named: Steps,
    ) -> None:
        self.recipe, self.needed = recipe, frozenset(map(_mend_of, flawed))
        self.cleaned: Callable[[Steps], Array] = functools.cache(
            lambda steps: recipe.taking(steps).residuals(values, probe.samples)
        )
        self.patches: dict[Mode, Indices] = {}
        if flawed or named & _DIFFERENCING:
            cells = np.any([np.zeros(values.shape[1], bool), *flawed.values()], axis=0)
            mended = self.cleaned(self.needed | named)
            for mode in modes:
                if mode.fibres.shape[1] >= 3:
                    self.patches[mode] = mend_effect.patch(mended, mode.fibres, cells)

    def likeness(self, mode: Mode, steps: Steps, other_steps: Steps) -> float:
        """The F1 score between a mode's graphs after two lists of steps."""
        if mode not in self.patches:
            return 1.0
        versions = self.cleaned(steps), self.cleaned(other_steps)
        return mend_effect.likeness(*versions, self.patches[mode], len(mode.labels) > SMALL_NODES)

    def inverted_modes(self, steps: Steps) -> list[Mode]:
        """The modes whose graph these steps turn into its opposite, by differencing."""
        if not steps & _DIFFERENCING:
            return []
        versions = self.cleaned(steps - _DIFFERENCING), self.cleaned(steps)
        return [mode for mode, at in self.patches.items() if mend_effect.inverts(*versions, at)]


def _helpful(trial: _Trial) -> Steps:
    """The needed steps, less those that remove signal: it can lie in slow changes or in tails."""
    # Of a mode that is too large for the probe, the halves would disagree for want of samples.
    whole = [at for mode, at in trial.patches.items() if at.shape[1] == len(mode.labels)]
    suspects = [_DIFFERENCING] if trial.recipe.fill_values else [_DIFFERENCING, {"outliers"}]
    steps = trial.needed
    for suspect in suspects:
        if whole and steps & suspect:
            agreement = mend_effect.reproducibility(trial.cleaned(steps), whole)
            if agreement >= _POOR_AGREEMENT:
                break
            without = mend_effect.reproducibility(trial.cleaned(steps - suspect), whole)
            if without > agreement + _CLEAR_GAIN:
                steps -= suspect
    return steps


def _mend_of(kind: str) -> str:
    return CATALOGUE[kind].mend or kind


def _nodes_with(
    flawed: Mapping[str, Mask], steps: Steps, mode: Mode, nodes: Indices
) -> dict[str, Indices]:
    """For each kind of flaw that these `steps` would mend, those of the `nodes` that have it."""
    has = {kind: cells[mode.fibres].any(axis=0) for kind, cells in flawed.items()}
    return {kind: nodes[at] for kind, at in has.items() if at.any() and _mend_of(kind) in steps}


def _flaw(kind: str, severe: bool, nodes: Indices, mode: Mode, recipe: Recipe) -> Flaw:
    fills = [_as_typed(value) for value in recipe.fill_values]
    return make_flaw(
        kind,
        severe=severe,
        place=place_of(nodes, mode.labels),
        periods=", ".join(as_period(1 / each, recipe.timeline) for each in recipe.frequencies[:3]),
        fills=" and ".join(fills),
        marks=fills[0] if len(fills) == 1 else f"[{', '.join(fills)}]",
    )


def _as_typed(value: float) -> str:
    """Write a number with the fewest digits that `missing=` matches it by."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return str(single if float(single) == value else value).removesuffix(".0")


def as_period(steps: float, timeline: Timeline) -> str:
    if timeline.step is None:
        return f"{steps:.4g} samples"
    seconds = steps * timeline.step.total_seconds()
    units = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}
    unit = next((name for name, size in units.items() if seconds >= 2 * size), "seconds")
    return f"{seconds / units[unit]:.4g} {unit}"
