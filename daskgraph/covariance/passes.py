"""Plan and run the passes that turn a source into covariances."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from dask.delayed import Delayed

from daskgraph.covariance import fibre_sums
from daskgraph.covariance.counted_samples import sample_boxes
from daskgraph.covariance.settings import Settings
from daskgraph.covariance.statistics import Scope, Statistics
from daskgraph.covariance.summary import CovarianceSummary, Totals
from daskgraph.covariance.sums import CellSums, GramSums
from daskgraph.errors import InputError, LimitError, listing
from daskgraph.labels import labels_along
from daskgraph.runtime.scheduler import named_task, warn
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.planner import MIB, plan_sweeps
from daskgraph.streaming.sweep import Sweep

LEAN_BUDGET, MODEST_BUDGET = 128 * MIB, 256 * MIB
_FIBRE_COPIES = 5  # two being merged, their sum, and what a fold needs to make one
_DEFAULT_FILL = 9.96921e36


@dataclass(frozen=True, repr=False, eq=False)
class CovariancePasses:
    """The planned reads. The first is the only one, unless it shows that a second is needed."""

    stream: Stream
    settings: Settings
    gram_sweeps: tuple[Sweep, ...]
    mean_sweeps: tuple[Sweep, ...]  # an earlier pass for means and deviations, if one is certain
    fibre_bytes: int  # for sums by fibre in a second pass; zero if they do not fit
    peak_bytes: int

    @classmethod
    def within_budget(cls, stream: Stream, settings: Settings) -> "CovariancePasses":
        work = stream.workload(settings.modes)
        grams = plan_sweeps(work, stream.budget)
        means_first = settings.standardize or (settings.center and not work.sample_axes)
        means = _mean_sweeps(stream) if means_first else ()
        peak = max(sweep.peak_bytes for sweep in grams + means)
        sizes = stream.cell_sizes
        entries = math.prod(sizes.values()) * sum(sizes[mode] for mode in settings.modes)
        # Collecting them takes three more copies of a batch.
        extra = _FIBRE_COPIES * 24 * entries * work.labels + 24 * grams[0].batch_values
        needed = work.sample_axes and (settings.center or settings.standardize)
        whole = len(grams) == grams[0].n_regions == 1
        if (
            needed
            and whole
            and entries <= fibre_sums.MOST_ENTRIES
            and peak + extra <= stream.budget
        ):
            return cls(stream, settings, grams, means, 24 * entries, peak + extra)
        return cls(stream, settings, grams, means, 0, peak)

    @classmethod
    def modestly(cls, stream: Stream, settings: Settings) -> "CovariancePasses":
        """Plan in a modest budget, which grows to the stream's only if the chunks demand it."""

        def without_pairs(budget: int) -> CovariancePasses | None:
            try:
                found = cls.within_budget(replace(stream, budget=budget), settings)
            except LimitError:
                return None
            return found if all(sweep.paired is None for sweep in found.gram_sweeps) else None

        # Every thread would hold a large slab of tiles. Two reads of panels take half as much.
        lean = without_pairs(min(LEAN_BUDGET, stream.budget))
        if lean and [sweep.n_regions > 1 for sweep in lean.gram_sweeps] == [True, True]:
            return lean
        budget = MODEST_BUDGET
        while budget < stream.budget:
            if found := without_pairs(budget):
                return found
            budget *= 2
        return cls.within_budget(stream, settings)

    @property
    def mode_sizes(self) -> dict[Hashable, int]:
        return {mode: self.stream.source.sizes[mode] for mode in self.settings.modes}

    def compute(self, may_be_empty: bool = False) -> list[Statistics]:
        """Return each group's statistics. Samples that are added to others may all be missing."""
        return self._finish(self.stream.fold(*self._first_pass()), may_be_empty)

    def lazy(self, may_be_empty: bool = False) -> Delayed:
        totals, _ = self.stream.lazily(*self._first_pass())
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
        )

    def _first_pass(self) -> tuple[CovarianceSummary, tuple[Sweep, ...]]:
        if self.mean_sweeps:
            return CovarianceSummary("means", True, self.settings.standardize), self.mean_sweeps
        return CovarianceSummary("covariances", self.settings.center), self.gram_sweeps

    def _finish(self, first: dict[int, Totals], may_be_empty: bool) -> list[Statistics]:
        stream, settings, totals = self.stream, self.settings, first
        cells = _cell_sums(stream, first)
        if any(each.gram_sums is None for each in first.values()):
            found = _anomalies(cells, settings.center, settings.standardize)
            scaling, centring = Anomalies(scales=found.scales), Anomalies(found.centres)
            summary = CovarianceSummary("anomalies", False, False, scaling, self.fibre_bytes)
            totals = stream.fold(summary, self.gram_sweeps, centring)
        groups, most_blocks = [], stream.grouping.blocks * (stream.grouping.blocks > 1)
        for group, total in sorted(totals.items()):
            assert total.gram_sums is not None
            sums = _rounded(total.gram_sums)
            blocks = tuple(_rounded(each) for _, each in sorted(total.blocks.items()))
            blocks = blocks or (GramSums(sums.grams, sums.counts),)[:most_blocks]
            own_cells = cells.get(group) if settings.sample_dims else None
            shared = bool(first[group].gram_sums)
            groups.append(
                Statistics(self.scope(group), sums, own_cells, shared, blocks, most_blocks)
            )
        _check(stream.source, groups, may_be_empty)
        return groups


def find_anomalies(stream: Stream, center: bool, standardize: bool) -> Anomalies:
    """Read the data for each cell's mean and deviation, unless neither is wanted."""
    if not (center or standardize):
        return Anomalies()
    totals = stream.fold(CovarianceSummary("means", True, standardize), _mean_sweeps(stream))
    return _anomalies(_cell_sums(stream, totals), center, standardize)


def _mean_sweeps(stream: Stream) -> tuple[Sweep, ...]:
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
    present = sum(next(iter(each.gram_sums.counts.values())).sum() for each in groups)
    if not present and not may_be_empty:
        raise InputError(
            f"Every value is missing, along all of {listing(source.dims)}. Check the "
            "selection, the fill value, and that the store's chunks were written."
        )
    expected = sum(s.scope.samples * math.prod(s.scope.sizes.values()) for s in groups)
    warn(_fill_value_doubts(source, groups, expected - present))


def _fill_value_doubts(source: Source, groups: list[Statistics], missing: float) -> Iterator[str]:
    if source.zeros_are_masked and missing:
        yield (
            f"{missing:,.0f} values were read as missing because this Zarr format 2 store has a "
            "fill_value of 0, which makes xarray mask every zero. If the zeros are real, pass "
            "xarray.open_zarr(path, mask_and_scale=False) as the source."
        )
    if source.undecoded_fill is not None:
        yield (
            f"The data declare the fill value {source.undecoded_fill:g} but were not decoded, so "
            "any such value counted as data. Pass the store's path, or xarray.decode_cf(data)."
        )
    sizes = [np.sqrt(abs(np.trace(gram))) for s in groups for gram in s.gram_sums.grams.values()]
    sizes += [np.abs(s.cells.mean).max() for s in groups if s.cells]
    if max(sizes) > _DEFAULT_FILL / 2:
        yield (
            f"Some values may be {_DEFAULT_FILL:g}, which NetCDF stores where nothing was "
            "written. They counted as data. To mask them, pass data.where(data < 1e36)."
        )


def _rounded(sums: GramSums) -> GramSums:
    """Pairs of bands share out the counts, which leaves them a hair from whole numbers."""
    return replace(sums, counts={axis: n.round() for axis, n in sums.counts.items()})
