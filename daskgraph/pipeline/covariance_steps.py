"""The steps that turn prepared data into each group's statistics."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.comparison.memory import WithoutMemory
from daskgraph.covariance import fibre_sums
from daskgraph.covariance.counted_samples import sample_boxes
from daskgraph.covariance.statistics import Scope, Statistics, count_present
from daskgraph.covariance.summary import Totals
from daskgraph.covariance.sums import Array, GramSums
from daskgraph.errors import InputError, listing
from daskgraph.labels import labels_along, positions_within
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.request import Request
from daskgraph.pipeline.step import FLAWS, GAPS, MEMORY, Step, Work
from daskgraph.runtime.scheduler import warn
from daskgraph.runtime.tasks import apply, fetch
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.summary import Summary

_DEFAULT_FILL = 9.96921e36
_FIBRE_COPIES = 5  # two being merged, their sum, and what a fold needs to make one


@dataclass(frozen=True, repr=False, eq=False)
class Summation:
    """Sums the products of the anomalies, for the groups whose first read could not."""

    preparation: Preparation

    def steps(self) -> Iterator[Step]:
        preparation, request = self.preparation, self.preparation.request
        cleaning = request.cleaning
        only_if = (GAPS,) * request.settings.center + (FLAWS,) * cleaning.may_change_data
        only_if += (MEMORY,) * self._compares
        is_certain = (
            preparation.means_come_first or cleaning.must_fit or "outages" in cleaning.steps
        )
        if request.settings.modes and (is_certain or only_if):
            extra = preparation.halves_bytes + preparation.held_bytes + self.fibre_bytes[1]
            if cleaning.may_change_data or self._compares:  # pairs' counts double the Gram sums
                stream = request.stream
                kept = stream.workload().labels if self._compares else stream.groups_a_round
                extra += kept * sum(32 * n**2 for n in request.mode_sizes.values())
            reading = preparation.halved, preparation.gram_sweeps, extra
            yield Step(
                "sum the anomalies' products", self._sum, *reading, () if is_certain else only_if
            )
        yield Step("finish the covariances", self._finish)

    @property
    def _compares(self) -> bool:
        return self.preparation.request.goal == "comparison"

    @functools.cached_property
    def fibre_bytes(self) -> tuple[int, int]:
        """The size of the sums by fibre, which merging needs, and of a task's copies; or zeros."""
        request, sweeps = self.preparation.request, self.preparation.gram_sweeps
        settings, stream = request.settings, request.stream
        entries = math.prod(stream.cell_shape) * sum(request.mode_sizes.values())
        # Collecting them takes three more copies of a batch.
        copies = (
            _FIBRE_COPIES * 24 * entries * stream.workload().labels + 24 * sweeps[0].batch_values
        )
        is_needed = bool(settings.sample_dims) and (settings.center or settings.standardize)
        is_needed &= request.goal == "covariances" or request.options.checkpoint is not None
        is_needed &= not self._compares
        is_whole = len(sweeps) == sweeps[0].n_regions == 1 and settings.independent is None
        fits = entries <= fibre_sums.MOST_ENTRIES and sweeps[0].peak_bytes + copies <= stream.budget
        return (24 * entries, copies) if is_needed and is_whole and fits else (0, 0)

    def _sum(self, work: Work) -> None:
        preparation, anomalies = self.preparation, work.prepared.anomalies
        by_pair = {g for g, each in work.findings.items() if "outages" in each.recipe.steps}
        if self._compares and work.conditions & {GAPS, FLAWS}:  # else more gaps would be a change
            by_pair = set(work.findings)
        summary: Summary = preparation.summary(
            "anomalies",
            False,
            scales={group: each.scale for group, each in anomalies.transforms.items()},
            unplanned_bytes=0 if anomalies.cleaning else self.fibre_bytes[0],
            by_pair=by_pair,
        )
        stream = preparation.halved.keyed(f"pairs {by_pair}" if by_pair else "")
        if work.memory:
            summary, stream = WithoutMemory(summary, work.memory), stream.keyed(f"{work.memory}")
        sweeps = preparation.gram_sweeps
        work.totals = stream.fold(summary, sweeps, anomalies.unscaled(), held=True) | work.totals

    def _finish(self, work: Work) -> None:
        request = self.preparation.request
        blocks, asked = request.stream.grouping.blocks, request.cleaning.describe()
        for group in range(len(request.stream.grouping.values)):
            total = work.totals.pop(group, Totals(GramSums(), {}, ()))
            findings = work.findings.get(group)
            done = {"cleaned": list(findings.sentences()) if findings else []}
            mends = {"mends": findings.recipe.decisions()} if findings else {}
            statistics = Statistics(
                scope=scope_of(request, group),
                gram_sums=GramSums(),
                cells=work.cells.get(group) if request.settings.sample_dims else None,
                shared=group in work.shared,
                most_blocks=blocks * (blocks > 1),
                flaws=findings.flaws if findings else {},
                cleaning=asked and asked | done | mends,
                regressors=request.cleaning.regressors,
            )
            work.for_solves.append(apply(_with_sums, statistics, total, work.lag_one.get(group)))
            work.statistics.append(fetch(work.for_solves[-1]))
        _check(request, work)


def _with_sums(
    statistics: Statistics, total: Totals, lag_one: dict[int, Array] | None
) -> Statistics:
    assert total.gram_sums is not None
    gram_sums = total.gram_sums.finished()
    if lag_one is not None:
        grams = gram_sums.grams.items()
        steps = {axis: 2 * np.diag(gram) * (1 - lag_one[axis]) for axis, gram in grams}
        gram_sums = replace(gram_sums, steps=steps)
    blocks, halves = (
        tuple(each.finished() for _, each in sorted(parts.items()))
        for parts in (total.blocks, total.halves)
    )
    return replace(statistics, gram_sums=gram_sums, blocks=blocks, halves=halves)


def scope_of(request: Request, group: int = 0) -> Scope:
    stream, source = request.stream, request.stream.source
    return Scope(
        settings=request.settings,
        dims=source.dims,
        sizes=stream.cell_sizes,
        labels={dim: labels_along(source.coords, dim) for dim in stream.cell_sizes},
        samples=len(stream.grouping.timelines[group]),
        boxes=sample_boxes(source.coords, stream.sample_dims, stream.grouping.samples_of(group)),
        sources=(source.origin,),
        variable=source.name,
        units=source.units,
        reading=source.reading,
        positions=positions_within(source.coords, stream.cell_sizes),
    )


def _check(request: Request, work: Work) -> None:
    source, groups = request.stream.source, work.statistics
    grams = [gram for each in groups for gram in each.gram_sums.grams.values()]
    if not all(np.isfinite(sums).all() for sums in (*grams, *work.prepared.squares.values())):
        raise overflow()
    present = sum(map(count_present, groups))
    if not present and request.options.add_to is None:  # samples that are added may all be missing
        raise InputError(
            f"Every value is missing, along all of {listing(source.dims)}. Check the "
            "selection, the fill value, and that the store's chunks were written."
            + f" {_limits_hint(source)}"
            * bool(source.limits)
        )
    expected = sum(s.scope.samples * math.prod(s.scope.sizes.values()) for s in groups)
    energies = [np.trace(gram) for gram in grams] + [
        s.max() for s in work.prepared.squares.values()
    ]
    levels = [] if work.prepared.anomalies.cleaning else [c.mean for c in work.cells.values()]
    largest = max([*np.sqrt(np.abs(energies)), *(np.abs(level).max() for level in levels)])
    warn(_fill_value_doubts(source, largest, expected - present))
    # A fixed mask, such as land, may rightly cover most of the cells.
    if source.limits and present < expected / 2 and not all(each.shared for each in groups):
        warn([f"{1 - present / expected:.0%} of the values are missing. {_limits_hint(source)}"])
    if request.goal == "covariances":  # graphs give this warning themselves
        by_mode = [(mode, flaw) for mode, each in groups[0].flaws.items() for flaw in each]
        warn(f"{mode}: {flaw.message}" for mode, flaw in by_mode if flaw.kind == "unshared samples")


def _limits_hint(source: Source) -> str:
    return (
        f"Values outside {source.limits} are read as missing, and limits that are integers are "
        "compared with the packed values. If they are wrong, open the data with xarray and delete "
        "them from attrs."
    )


def _fill_value_doubts(source: Source, largest: float, missing: float) -> Iterator[str]:
    if source.zeros_are_masked and missing:
        yield (
            f"{missing:,.0f} values were read as missing because this Zarr format 2 store has a "
            "fill_value of 0, which makes xarray mask every zero. If the zeros are real, pass "
            "xarray.open_zarr(path, mask_and_scale=False) as the source."
        )
    if largest > _DEFAULT_FILL / 2:
        yield (
            f"Some values may be {_DEFAULT_FILL:g}, which NetCDF stores where nothing was "
            f"written. They counted as data. To mask them, pass missing={_DEFAULT_FILL:g}."
        )
