"""Run the passes that turn a source into covariances."""

import functools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskgraph.cleaning.inspection import Inspection
from daskgraph.cleaning.options import Cleaning
from daskgraph.covariance.counted_samples import sample_boxes
from daskgraph.covariance.settings import Settings
from daskgraph.covariance.statistics import Scope, Statistics
from daskgraph.covariance.summary import CovarianceSummary, Totals
from daskgraph.covariance.sums import CellSums, GramSums, excess_gaps
from daskgraph.errors import InputError, listing
from daskgraph.labels import labels_along, positions_within
from daskgraph.runtime.scheduler import named_task, warn
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.planner import plan_sweeps
from daskgraph.streaming.summary import Summary
from daskgraph.streaming.sweep import Sweep

_DEFAULT_FILL = 9.96921e36


@dataclass(frozen=True, repr=False, eq=False)
class CovariancePasses:
    """The planned reads. The first is the only one, unless it shows that more are needed."""

    stream: Stream
    settings: Settings
    cleaning: Cleaning
    gram_sweeps: tuple[Sweep, ...]
    mean_sweeps: tuple[Sweep, ...]  # an earlier pass for means and deviations, if one is certain
    fibre_bytes: int  # for sums by fibre in a second pass; zero if they do not fit
    peak_bytes: int
    checks: bool = False  # whether the halves are kept, and flaws are looked for

    @property
    def mode_sizes(self) -> dict[Hashable, int]:
        return {mode: self.stream.source.sizes[mode] for mode in self.settings.modes}

    @functools.cached_property
    def inspection(self) -> Inspection:
        return Inspection(
            self.stream, self.settings.modes + self.settings.local_modes, self.cleaning
        )

    def compute(self, may_be_empty: bool = False) -> list[Statistics]:
        """Return each group's statistics. Samples that are added to others may all be missing."""
        return self._finish(self.halved.fold(*self._first_pass()), may_be_empty)

    def lazy(self, may_be_empty: bool = False) -> Delayed:
        totals, _ = self.halved.lazily(*self._first_pass())
        return named_task("covariances", self._finish, totals, may_be_empty)

    def scope(self, group: int = 0) -> Scope:
        source, samples = self.stream.source, self.settings.sample_dims
        members = self.stream.grouping.members(group)
        count = math.prod(source.sizes[dim] for dim in samples)
        return Scope(
            settings=self.settings,
            dims=source.dims,
            sizes=self.stream.cell_sizes,
            labels={dim: labels_along(source.coords, dim) for dim in self.stream.cell_sizes},
            samples=count if members is None else int(members.sum()),
            boxes=sample_boxes(source.coords, samples, members),
            sources=(source.origin,),
            variable=source.name,
            units=source.units,
            positions=positions_within(source.coords, self.stream.cell_sizes),
        )

    @property
    def halved(self) -> Stream:
        """The stream as it is read: with each group in two blocks or more, if halves are kept."""
        stream = self.stream
        return replace(stream, grouping=stream.grouping.halved()) if self.checks else stream

    def _summary(self, name: str, finds_means: bool, **options: Any) -> CovarianceSummary:
        options |= {
            "keeps_blocks": self.stream.grouping.blocks > 1,
            "centred": self.settings.center,
        }
        return CovarianceSummary(name, finds_means, **options)

    def _first_pass(self) -> tuple[Summary, tuple[Sweep, ...]]:
        summary = self._summary("covariances", self.settings.center)
        if self.mean_sweeps:
            squares = self.settings.standardize or bool(self.settings.local_modes)
            summary = self._summary("means", True, with_squares=squares)
        sweeps = self.mean_sweeps or self.gram_sweeps
        return self.inspection.riding_on(summary) if self.checks else summary, sweeps

    def _has_outages(self, cells: CellSums | None) -> bool:
        axes = map(list(self.stream.cell_sizes).index, self.settings.modes)
        return bool(cells and any(np.count_nonzero(excess_gaps(cells.count, a)) > 1 for a in axes))

    def _finish(self, first: dict[int, Any], may_be_empty: bool) -> list[Statistics]:
        stream, settings = self.stream, self.settings
        sightings = first if self.checks else {}
        first = {group: seen.total for group, seen in sightings.items()} or first
        cells = _cell_sums(stream, first)
        anomalies = _anomalies(cells, settings.center, settings.standardize)
        findings = {
            group: self.inspection.findings(group, seen, self._has_outages(cells.get(group)))
            for group, seen in sightings.items()
        }
        recipes = {group: found.recipe for group, found in findings.items()}
        if any(recipe.changes_values for recipe in recipes.values()):
            anomalies = self.inspection.anomalies(recipes, sightings, settings.standardize)
        by_pair = {group for group, recipe in recipes.items() if "outages" in recipe.steps}
        totals = first
        if not settings.modes:  # all are local, and need only the cells' sums and the anomalies
            totals = {group: Totals(GramSums(), {}, ()) for group in first}
        elif anomalies.mends or by_pair or any(each.gram_sums is None for each in first.values()):
            summary = self._summary(
                "anomalies",
                False,
                scaling=Anomalies(scales=anomalies.scales),
                unplanned_bytes=0 if anomalies.mends else self.fibre_bytes,
                by_pair=by_pair,
            )
            totals = self.halved.fold(summary, self.gram_sweeps, replace(anomalies, scales={}))

        groups, asked = [], self.cleaning.describe()
        for group, total in sorted(totals.items()):
            cleaned = list(findings[group].sentences()) if findings else []
            statistics = Statistics(
                scope=self.scope(group),
                gram_sums=total.gram_sums.finished(),
                cells=cells.get(group) if settings.sample_dims else None,
                shared=bool(first[group].gram_sums),
                blocks=tuple(each.finished() for _, each in sorted(total.blocks.items())),
                most_blocks=stream.grouping.blocks * (stream.grouping.blocks > 1),
                halves=tuple(each.finished() for _, each in sorted(total.halves.items())),
                flaws=findings[group].flaws if findings else {},
                cleaning=asked and asked | {"cleaned": cleaned},
                anomalies=anomalies,
            )
            groups.append(statistics)
        _check(stream.source, groups, may_be_empty)
        return groups


def find_anomalies(stream: Stream, center: bool, standardize: bool) -> Anomalies:
    """Read the data for each cell's mean and deviation, unless neither is wanted."""
    if not (center or standardize):
        return Anomalies()
    totals = stream.fold(CovarianceSummary("means", True, standardize), plan_means(stream))
    return _anomalies(_cell_sums(stream, totals), center, standardize)


def plan_means(stream: Stream) -> tuple[Sweep, ...]:
    """A single tensor has one mean, so all of its values are samples of one cell."""
    samples = stream.sample_dims or stream.source.dims
    return plan_sweeps(replace(stream, sample_dims=samples).workload(), stream.budget)


def _cell_sums(stream: Stream, totals: Mapping[int, Totals]) -> dict[int, CellSums]:
    shape = tuple(stream.cell_sizes.values()) if stream.sample_dims else ()
    return {group: found for group, total in totals.items() if (found := total.cells(shape))}


def _anomalies(cells: Mapping[int, CellSums], center: bool, standardize: bool) -> Anomalies:
    return Anomalies(
        {group: each.mean for group, each in cells.items() if center},
        {group: each.inverse_deviation() for group, each in cells.items() if standardize},
    )


def _check(source: Source, groups: list[Statistics], may_be_empty: bool) -> None:
    sums = [gram for each in groups for gram in each.gram_sums.grams.values()]
    sums += [s.cells.squares for s in groups if s.cells and s.cells.squares is not None]
    if not all(np.isfinite(values).all() for values in sums):
        raise overflow()
    present = sum(map(_count_present, groups))
    if not present and not may_be_empty:
        raise InputError(
            f"Every value is missing, along all of {listing(source.dims)}. Check the "
            "selection, the fill value, and that the store's chunks were written."
        )
    expected = sum(s.scope.samples * math.prod(s.scope.sizes.values()) for s in groups)
    warn(_fill_value_doubts(source, groups, expected - present))


def _count_present(statistics: Statistics) -> float:
    by_cell = [statistics.cells.count] if statistics.cells else []
    return float([*statistics.gram_sums.counts.values(), *by_cell][0].sum())


def _fill_value_doubts(source: Source, groups: list[Statistics], missing: float) -> Iterator[str]:
    if source.zeros_are_masked and missing:
        yield (
            f"{missing:,.0f} values were read as missing because this Zarr format 2 store has a "
            "fill_value of 0, which makes xarray mask every zero. If the zeros are real, pass "
            "xarray.open_zarr(path, mask_and_scale=False) as the source."
        )
    sizes = [np.sqrt(abs(np.trace(gram))) for s in groups for gram in s.gram_sums.grams.values()]
    sizes += [np.abs(s.cells.mean).max() for s in groups if s.cells]
    if max(sizes) > _DEFAULT_FILL / 2:
        yield (
            f"Some values may be {_DEFAULT_FILL:g}, which NetCDF stores where nothing was "
            "written. They counted as data. To mask them, pass data.where(data < 1e36)."
        )
