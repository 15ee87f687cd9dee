"""Plan and run the reads of cleaning: probes on the first read, and one more for the fit."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.cleaning import regression
from daskgraph.cleaning.cycles import MOST_CYCLES
from daskgraph.cleaning.findings import Findings, Mode, judge
from daskgraph.cleaning.options import Cleaning
from daskgraph.cleaning.probe import LEAST_SAMPLES, Probe, Probed, Sighting, choose_fibres
from daskgraph.cleaning.recipe import Recipe
from daskgraph.cleaning.regression import Design, Regression
from daskgraph.cleaning.timeline import Timeline
from daskgraph.errors import LimitError
from daskgraph.labels import label_text
from daskgraph.runtime.threads import blas_threads
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.planner import plan_sweeps
from daskgraph.streaming.summary import Summary, assemble
from daskgraph.streaming.sweep import Sweep

# Values in the probe that finds flaws, and in the one of all cells that sets their bounds.
_PROBE_VALUES, _BOUNDS_VALUES = 2**19, 2**21
_BUDGET_PER_VALUE = 128  # so that a small budget gets smaller probes


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """The search for flaws in the `modes` of a stream, and the cleaning that was asked for."""

    stream: Stream
    modes: Sequence[Hashable]
    cleaning: Cleaning

    @property
    def extra_bytes(self) -> int:
        """What a task holds for this, beside its own summary."""
        cells, groups = math.prod(self._shape), len(self.stream.grouping.values)
        probes = sum(probe.nbytes for each in self._probes for probe in each)
        mends = 16 * (self._columns(self.fit[0]) + 6) if self.cleaning.may_change_data else 0
        return 2 * probes + (48 + mends) * cells * groups

    @functools.cached_property
    def fit(self) -> tuple[int, tuple[Sweep, ...]]:
        """The most cycles whose fit the budget has room for, and the sweep of that fit."""
        cycles = MOST_CYCLES * (self.cleaning.automatic or "cycles" in self.cleaning.steps)
        while True:
            per_cell = regression.bytes_per_cell(self._columns(cycles))
            work = self.stream.workload(bytes_per_cell=per_cell)
            try:
                return cycles, plan_sweeps(work, self.stream.room // 2)  # the probes need the rest
            except LimitError:
                if (cycles := cycles - 1) < 0:
                    raise

    def riding_on(self, summary: Summary) -> Probed:
        """Wrap the summary of the first read, which must be of the values as they are stored."""
        return Probed(summary, self._shape, self._probes)

    def findings(self, group: int, sighting: Sighting, has_outages: bool) -> Findings:
        """`has_outages` is what the counts of all cells show, which the probe may have missed."""
        probe, timeline, cleaning = self._probes[group][0], self._timelines[group], self.cleaning
        sizes, coords = self.stream.cell_sizes, self.stream.source.coords
        modes = [
            Mode(name, axis, probe.cells.searchsorted(cells), label_text(coords, name, sizes[name]))
            for name, axis, cells in zip(self.modes, self._axes, self._fibres, strict=True)
        ]
        if cleaning.automatic and has_outages:
            cleaning = replace(cleaning, steps=("outages",))
        given = Design(timeline, False, cleaning.frequencies, cleaning.regressors)
        looks = cleaning.automatic or "cycles" in cleaning.steps
        cycles = self.fit[0] if looks else MOST_CYCLES
        values, extremes = (
            self._values(group, 0, sighting),
            assemble(sighting.extremes, self._shape),
        )
        with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
            return judge(probe, values, extremes, modes, Recipe(timeline, given), cleaning, cycles)

    def anomalies(
        self, recipes: Mapping[int, Recipe], sightings: Mapping[int, Sighting], standardize: bool
    ) -> Anomalies:
        """Read the data for each cell's fit, and return what turns them into cleaned anomalies."""
        values = {g: self._values(g, -1, sightings[g]).reshape(-1, *self._shape) for g in recipes}
        samples = {group: self._probes[group][-1].samples for group in recipes}
        mends = {g: recipe.before_fit(values[g], samples[g]) for g, recipe in recipes.items()}
        summary = Regression({group: recipe.design for group, recipe in recipes.items()})
        scales = {}
        for group, parts in self.stream.fold(summary, self.fit[1], Anomalies(mends=mends)).items():
            fit = assemble(parts, self._shape)
            mends[group] = recipes[group].after_fit(
                mends[group], fit, values[group], samples[group]
            )
            if standardize:
                scales[group] = np.where(fit["variance"] > 0, fit["variance"], np.inf) ** -0.5
        return Anomalies(scales=scales, mends=mends)

    def _values(self, group: int, which: int, sighting: Sighting) -> Array:
        number = range(len(self._probes[group]))[which]
        parts = [part for name, part in sighting.parts if name == str(number)]
        return self._probes[group][number].gather(parts)

    def _columns(self, cycles: int) -> int:
        given = self.cleaning.regressors
        trend = regression.TREND_DEGREE * (
            self.cleaning.automatic or "trend" in self.cleaning.steps
        )
        waves = 2 * (cycles + len(self.cleaning.frequencies))
        return 1 + trend + waves + (0 if given is None else given.shape[1])

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self.stream.cell_sizes.values())

    @property
    def _axes(self) -> list[int]:
        return [list(self.stream.cell_sizes).index(mode) for mode in self.modes]

    @property
    def _most_values(self) -> int:
        return self.stream.budget // (_BUDGET_PER_VALUE * len(self.stream.grouping.values))

    @functools.cached_property
    def _fibres(self) -> list[Indices]:
        most_cells = max(8, self._most_values // (8 * LEAST_SAMPLES * len(self.modes)))
        return choose_fibres(self._shape, self._axes, most_cells)

    @functools.cached_property
    def _timelines(self) -> list[Timeline]:
        return [Timeline.of(self.stream, g) for g in range(len(self.stream.grouping.values))]

    @functools.cached_property
    def _probes(self) -> list[list[Probe]]:
        """For each group, the probe that finds flaws. The last, if it may clean, has all cells."""
        wanted = [(np.unique(np.concatenate(self._fibres, axis=None)), _PROBE_VALUES)]
        if self.cleaning.may_change_data and len(wanted[0][0]) < math.prod(self._shape):
            wanted.append((np.arange(math.prod(self._shape)), _BOUNDS_VALUES))
        return [
            [Probe.choose(cells, line, min(most, self._most_values)) for cells, most in wanted]
            for line in self._timelines
        ]
