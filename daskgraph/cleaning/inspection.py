"""What the probes of a stream show, and the transforms that clean the data accordingly."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.cleaning import detection
from daskgraph.cleaning.findings import Findings, Mode, judge
from daskgraph.cleaning.options import Cleaning
from daskgraph.cleaning.probe import LEAST_SAMPLES, Kept, Probe, choose_fibres
from daskgraph.cleaning.recipe import Recipe, centre_and_reach
from daskgraph.cleaning.regression import Design
from daskgraph.labels import LabelTexts
from daskgraph.runtime.tasks import apply
from daskgraph.runtime.threads import blas_threads
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.timeline import Timeline

# Values in the probe that finds flaws, and in the one of all cells that sets their bounds.
_FLAW_VALUES, _BOUND_VALUES = 2**19, 2**21
_LEAST_FOR_A_MEDIAN = 8  # samples
SEARCH_COPIES = 9  # of the probe, that looking for flaws holds at most


@dataclass(frozen=True, eq=False)
class Probed:
    """A probe's values, in an order that does not depend on how the data are stored."""

    probe: Probe
    values: Array  # each independent member is about its own level
    levels: Array | None  # those of the members, if there are any


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """The search for flaws in the `modes` of a stream, and the cleaning that was asked for."""

    stream: Stream
    modes: Sequence[Hashable]
    cleaning: Cleaning
    most_values: int = 2**62  # in a probe. Only the checkpoints of format 2 set a limit

    @functools.cached_property
    def probes(self) -> list[list[Probe]]:
        """For each group, the probe that finds flaws. The last, if it may clean, has all cells."""
        cells = math.prod(self.stream.cell_shape)
        wanted = [(np.unique(np.concatenate([*self._fibres.values()], axis=None)), _FLAW_VALUES)]
        if self.cleaning.may_change_data and len(wanted[0][0]) < cells:
            wanted.append((np.arange(cells), _BOUND_VALUES))
        return [
            [Probe.choose(cells, line, min(most, self.most_values)) for cells, most in wanted]
            for line in self.stream.grouping.timelines
        ]

    @property
    def probe_bytes(self) -> list[int]:
        """The size of each probe of the largest group."""
        return max([probe.nbytes for probe in each] for each in self.probes)

    def n_columns(self, cycles: int) -> int:
        """The most regressors that a cell is fitted with, if so many cycles are found."""
        automatic, steps = self.cleaning.automatic, self.cleaning.steps
        design = replace(self._recipe(0).given, trend=automatic or "trend" in steps)
        return design.n_columns + 2 * cycles * (automatic or "cycles" in steps)

    def for_flaws(self, group: int, kept: Kept, means: Array | None) -> Probed:
        """`means` are those of the members, if each is to be centred on its own."""
        stream, probe = self.stream, self.probes[group][0]
        timeline = stream.grouping.timelines[group]
        return _probed(probe, kept.only(0), means, timeline, stream.cell_shape, stream.cell_order)

    def for_bounds(self, group: int, kept: Kept, means: Array | None) -> Probed:
        """The probe of all cells. If `kept` is held by the workers, so is the result."""
        probes, timeline = self.probes[group], self.stream.grouping.timelines[group]
        kept = apply(Kept.only, kept, len(probes) - 1)
        return apply(
            _of_all_cells, probes[-1].samples, kept, means, timeline, self.stream.cell_shape
        )

    def findings(
        self, group: int, probed: Probed, extremes: dict[str, Array], has_outages: bool
    ) -> Findings:
        """`has_outages` is what the counts of all cells show, which the probe may have missed."""
        cleaning, recipe = self.cleaning, self._recipe(group)
        if cleaning.decisions is not None:
            return Findings(recipe.following(cleaning.decisions), {})
        if cleaning.automatic and has_outages:
            cleaning = replace(cleaning, steps=("outages",))
        if probed.levels is not None:
            extremes["most"] = extremes["most"] - np.ptp(probed.levels, axis=0).max()
        modes = [self._mode(axis, probed.probe) for axis in self._fibres]
        with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
            return judge(probed.probe, probed.values, extremes, modes, recipe, cleaning)

    def lag_one(self, probed: Probed, recipe: Recipe) -> dict[int, Array]:
        """For each mode's axis, every node's correlation with its sample before, once cleaned."""
        samples, shape = probed.probe.samples, self.stream.cell_shape
        rows = np.flatnonzero(recipe.timeline.neighbour(samples[1:], -1) == samples[:-1])
        correlations = {axis: np.zeros(shape[axis]) for axis in self._fibres}
        with np.errstate(over="ignore", invalid="ignore"):
            values = recipe.residuals(probed.values, samples)
            products = values[rows] * values[rows + 1]
            squares = np.where(np.isnan(products), 0, values[rows] ** 2 + values[rows + 1] ** 2)
            sums = np.array([2 * np.nansum(products, axis=0), squares.sum(axis=0)])
            for axis, by_node in correlations.items():
                products, squares = sums[:, self._mode(axis, probed.probe).fibres].sum(axis=1)
                nodes = np.unravel_index(self._fibres[axis][0], shape)[axis]
                by_node[nodes] = np.nan_to_num(products / squares)
        return correlations

    def _recipe(self, group: int) -> Recipe:
        timeline = self.stream.grouping.timelines[group]
        steps = timeline.unit / self.stream.timeline.unit  # of the whole record, in one of its own
        frequencies = tuple(steps * each for each in self.cleaning.frequencies)
        return Recipe(timeline, Design(timeline, False, frequencies, self.cleaning.columns))

    def _mode(self, axis: int, probe: Probe) -> Mode:
        name, size = list(self.stream.cell_sizes.items())[axis]
        sorter = np.argsort(probe.cells)
        columns = sorter[probe.cells.searchsorted(self._fibres[axis], sorter=sorter)]
        return Mode(name, axis, columns, LabelTexts(self.stream.source.coords, name, size))

    @functools.cached_property
    def _fibres(self) -> Mapping[int, Indices]:
        stream, axes = self.stream, list(map(self.stream.axis, self.modes))
        most_cells = max(8, self.most_values // (8 * LEAST_SAMPLES * len(axes)))
        return choose_fibres(stream.cell_shape, stream.cell_order, axes, most_cells)


def _of_all_cells(
    samples: Indices, kept: Kept, means: Array | None, timeline: Timeline, shape: tuple[int, ...]
) -> Probed:
    probe = Probe(np.arange(math.prod(shape)), samples)
    probed = _probed(probe, kept, means, timeline, shape, range(len(shape)))
    levels = None if probed.levels is None else probed.levels.reshape(-1, *shape)
    return Probed(probed.probe, probed.values.reshape(-1, *shape), levels)


def _probed(
    probe: Probe,
    kept: Kept,
    means: Array | None,
    timeline: Timeline,
    shape: tuple[int, ...],
    order: Sequence[int],
) -> Probed:
    values = probe.gather([part for _, part in kept.parts])
    index = np.unravel_index(probe.cells, shape)
    rows = np.argsort(timeline.rank(probe.samples))
    columns = np.lexsort([index[axis] for axis in order][::-1])
    probe = Probe(probe.cells[columns], probe.samples[rows])
    values = values[np.ix_(rows, columns)]
    if means is None:
        return Probed(probe, values, None)
    # Fill values and spikes move a mean, so the median serves wherever the probe can tell it.
    levels, members = means.reshape(len(means), -1)[:, probe.cells], timeline.member(probe.samples)
    is_fill = np.isin(values, detection.fill_values(values))
    for member in np.flatnonzero(np.bincount(members) >= _LEAST_FOR_A_MEDIAN):
        own = np.where(is_fill[members == member], np.nan, values[members == member])
        levels[member] = np.where(np.isnan(own).all(0), levels[member], centre_and_reach(own)[0])
    return Probed(probe, np.where(is_fill, values, values - levels[members]), levels)
