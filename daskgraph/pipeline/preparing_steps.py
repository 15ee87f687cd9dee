"""The steps that prepare the data: find each cell's mean, look for flaws, and mend them."""

import functools
import json
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskgraph.cleaning import regression
from daskgraph.cleaning.findings import Findings
from daskgraph.cleaning.fitting import Fitting
from daskgraph.cleaning.inspection import Inspection
from daskgraph.cleaning.probe import Kept, WithProbes
from daskgraph.cleaning.recipe import in_common
from daskgraph.covariance.flaws import has_outages
from daskgraph.covariance.member_sums import MemberSums
from daskgraph.covariance.summary import CovarianceSummary, Totals
from daskgraph.covariance.sums import Array, CellSums
from daskgraph.flaws import make_flaw
from daskgraph.pipeline.request import Request
from daskgraph.pipeline.step import FLAWS, GAPS, Step, Work
from daskgraph.runtime.tasks import apply, fetch
from daskgraph.solvers.checks import NO_VARIANCE
from daskgraph.streaming.anomalies import Anomalies, Transform
from daskgraph.streaming.engine import Stream, Sweeps
from daskgraph.streaming.planner import plan_sweeps
from daskgraph.streaming.summary import Summary, assemble


@dataclass(frozen=True, repr=False, eq=False)
class Preparation:
    """The first read gives the covariances as well, unless the means are needed beforehand."""

    request: Request

    def steps(self) -> Iterator[Step]:
        request, cleaning, stream = self.request, self.request.cleaning, self.unblocked
        needs_means = request.settings.center or request.settings.standardize
        if request.goal == "prepared data" and not (needs_means or request.needs_squares):
            return
        name, first_stream, sweeps, extra = self._first_plan
        yield Step(name, self._read_first, first_stream, sweeps, extra + self._probe_bytes)
        if request.checks:
            yield Step("look for flaws", self._look_for_flaws)
        if cleaning.may_change_data:
            only_if, held = () if cleaning.must_fit else (FLAWS,), self.held_bytes
            sweeps = self._fit_sweeps(self.inspection.n_columns(request.most_cycles))
            run = functools.partial(self._fit, sweeps)
            yield Step("fit the mends", run, stream, sweeps, held, only_if)
            if self.by_member:
                sweeps = self._first_plan[2]
                yield Step(
                    "centre the members again", self._recentre, stream, sweeps, held, only_if
                )

    @functools.cached_property
    def inspection(self) -> Inspection:
        request, settings = self.request, self.request.settings
        most_values = request.begun.most_probe_values(len(request.stream.grouping.values))
        modes = settings.modes + settings.local_modes
        return Inspection(request.stream, modes, request.cleaning, most_values)

    @functools.cached_property
    def unblocked(self) -> Stream:
        return self.request.stream.in_blocks(1)

    @functools.cached_property
    def halved(self) -> Stream:
        """The stream with each group in two blocks or more, if halves are kept."""
        stream = self.request.stream
        return stream.in_blocks(max(stream.grouping.blocks, 2)) if self.request.checks else stream

    @functools.cached_property
    def gram_sweeps(self) -> Sweeps:
        stream = self.request.stream
        return plan_sweeps(stream.workload(self.request.settings.modes), stream.budget)

    @property
    def by_member(self) -> bool:
        return self.request.settings.independent is not None and self.request.settings.center

    @property
    def means_come_first(self) -> bool:
        request, settings = self.request, self.request.settings
        may_discard = request.begun.is_older and request.cleaning.may_change_data
        if may_discard and sum(sweep.reads for sweep in self.gram_sweeps) > 1:
            return True  # as format 2 did, whose pieces are those of this order
        is_single = settings.center and not settings.sample_dims
        return bool(settings.standardize or settings.local_modes or is_single or self.by_member)

    @property
    def _probe_bytes(self) -> int:
        """What a task holds for the probes, twice over while it merges, and the extremes."""
        stream = self.request.stream
        if not self.request.checks:
            return 0
        for_flaws, *for_bounds = (2 * size for size in self.inspection.probe_bytes)
        # A smaller probe would give another answer, so a tiny budget has this one on top.
        each = min(for_flaws, stream.room // 8) + sum(for_bounds) + 48 * self._cells
        return each * stream.groups_a_round

    @property
    def halves_bytes(self) -> int:
        """A fold may span both halves, and the totals hold their Gram matrices as well."""
        stream = self.request.stream
        if not self.request.checks or stream.blocks_apart:
            return 0
        one_half = (
            max(sweep.partial_bytes for sweep in self.gram_sweeps) // stream.workload().labels
        )
        grams = sum(8 * size**2 for size in self.request.mode_sizes.values())
        return max(2 * one_half, 4 * grams) * stream.groups_a_round

    @property
    def held_bytes(self) -> int:
        """What a task holds to clean the values and to centre the members, with its own copies."""
        request, cleaning = self.request, self.request.cleaning
        arrays = 2 * request.stream.timeline.n_members * self.by_member
        waiting = 0
        if cleaning.may_change_data:
            arrays += self.inspection.n_columns(request.most_cycles) + 6
            # A mend makes copies of a batch, and keeps each series' last sample for the next.
            waiting = 16 * max(sweep.batch_values for sweep in self.gram_sweeps)
            waiting += 8 * self._cells * min(request.stream.timeline.n_series - 1, 64)
        given = 0 if cleaning.regressors is None else cleaning.regressors.nbytes
        return 16 * arrays * self._cells * request.stream.groups_a_round + waiting + given

    def summary(self, name: str, finds_means: bool, **options: Any) -> CovarianceSummary:
        stream, centred = self.request.stream, self.request.settings.center
        options |= {"keeps_blocks": stream.grouping.blocks > 1, "serial": self.is_one_series}
        options["serial"] &= self.request.goal != "comparison"  # which takes memory from the probe
        return CovarianceSummary(name, finds_means, centred=centred, **options)

    @property
    def is_one_series(self) -> bool:
        stream = self.request.stream
        return len(stream.sample_dims) == 1 and stream.timeline.members is None

    def first_read(self) -> tuple[Stream, Summary, Sweeps]:
        settings, (_, stream, sweeps, _) = self.request.settings, self._first_plan
        summary: Summary = self.summary("covariances", settings.center)
        if self.by_member:
            summary = MemberSums(stream.grouping.timelines)
        elif self.means_come_first:
            squares = settings.standardize or bool(settings.local_modes)
            summary = self.summary("means", True, with_squares=squares)
        if self.request.checks:
            summary = WithProbes(summary, stream.cell_shape, self.inspection.probes)
        return stream, summary, sweeps

    @functools.cached_property
    def _first_plan(self) -> tuple[str, Stream, Sweeps, int]:
        stream = self.request.stream
        if self.by_member:
            sweeps = self._by_cell(16 + 32 * stream.timeline.n_members)
            return "find the members' means", self.unblocked, sweeps, 0
        if not self.means_come_first:
            return "sum the products", self.halved, self.gram_sweeps, self.halves_bytes
        # A single tensor has one mean, so all of its values are samples of one cell.
        as_samples = replace(stream, sample_dims=stream.sample_dims or stream.source.dims)
        sweeps = plan_sweeps(as_samples.workload(), stream.budget)
        # The halves are of no use here, but the pieces of older checkpoints have them.
        stream = self.halved if self.request.begun.is_older else self.unblocked
        return "find the means", stream, sweeps, 0

    @property
    def _cells(self) -> int:
        return math.prod(self.request.stream.cell_shape)

    def _by_cell(self, bytes_per_cell: int) -> Sweeps:
        stream = self.unblocked
        stream = replace(stream, room=max(stream.budget, stream.room // 4))
        return stream.plan_together((), bytes_per_cell=bytes_per_cell)

    def _fit_sweeps(self, regressors: int) -> Sweeps:
        """Its sums are large, and each region that they force reads whole chunks again."""
        per_cell, stream = regression.bytes_per_cell(regressors), self.unblocked
        if self.request.begun.is_before_format_4:
            return self._by_cell(per_cell)
        stream = replace(stream, room=max(stream.budget, stream.room - self.held_bytes))
        return stream.plan_together((), bytes_per_cell=per_cell)

    def _read_first(self, work: Work) -> None:
        stream, summary, sweeps = self.first_read()
        totals = dict(work.first_read or {}) or stream.fold(summary, sweeps, held=True)
        for group in list(totals):
            total = totals.pop(group)
            if self.request.checks:
                total, kept = (apply(operator.getitem, total, part) for part in (0, 1))
                work.kept[group] = fetch(apply(Kept.only, kept, 0))
                if self.request.cleaning.may_change_data:
                    work.for_bounds[group] = kept
            if self.by_member:
                work.cells[group] = self._centre_members(work, group, fetch(total), Transform())
                continue
            shape = stream.cell_shape if stream.sample_dims else ()
            cells, has_products = fetch(apply(_cells_of, total, shape))
            if cells:
                work.cells[group] = cells
                self._settle(work, group, Transform(centre=cells.mean), cells)
            # Regions with gaps of their own could each centre themselves, but not all chunkings.
            if has_products and (not cells or cells.share_samples(cells.count.max())):
                work.totals[group] = total
                work.shared.add(group)
            else:
                work.conditions.add(GAPS)

    def _centre_members(self, work: Work, group: int, total: tuple, earlier: Transform) -> CellSums:
        members = CellSums(**assemble(total, self.request.stream.cell_shape))
        assert members.squares is not None
        count = members.count.sum(axis=0)
        mean = (members.count * members.mean).sum(axis=0) / np.maximum(count, 1)
        within = CellSums(count, mean, members.squares.sum(axis=0))
        self._settle(work, group, replace(earlier, centre=members.mean), within)
        return within

    def _settle(self, work: Work, group: int, transform: Transform, cells: CellSums) -> None:
        """Prepare a group's data by `transform`. `cells` are the sums of what that leaves."""
        settings, prepared = self.request.settings, work.prepared
        squares = cells.squares
        if not settings.center:
            transform = replace(transform, centre=None)
        if squares is not None:
            varies = squares > NO_VARIANCE * cells.count * cells.mean**2
            squares = (squares + cells.count * cells.mean**2 * (not settings.center)) * varies
            if settings.standardize:
                transform = replace(transform, scale=cells.inverse_deviation())
                squares = squares * cells.inverse_deviation() ** 2
        transforms = {**prepared.anomalies.transforms, group: transform}
        work.prepared = replace(
            prepared,
            anomalies=replace(prepared.anomalies, transforms=transforms),
            counts={**prepared.counts, group: cells.count},
            squares={**prepared.squares, **({} if squares is None else {group: squares})},
        )

    def _member_means(self, work: Work, group: int) -> Array | None:
        return work.prepared.anomalies[group].centre if self.by_member else None

    def _look_for_flaws(self, work: Work) -> None:
        request, inspection = self.request, self.inspection
        axes = list(map(request.stream.axis, request.settings.modes))
        compares, probes = request.goal == "comparison", {}
        for group in sorted(work.kept):
            cells = work.cells.get(group)
            outages = cells is not None and any(has_outages(cells.count, axis) for axis in axes)
            probed = inspection.for_flaws(group, work.kept[group], self._member_means(work, group))
            extremes = assemble(work.kept.pop(group).extremes, request.stream.cell_shape)
            findings = self._within_memory(inspection.findings(group, probed, extremes, outages))
            work.findings[group] = findings
            if compares or (axes and not self.is_one_series):
                probes[group] = probed
        if compares:
            recipes = in_common(
                [each.recipe for each in work.findings.values()], request.most_cycles
            )
            for (group, findings), recipe in zip(work.findings.items(), recipes, strict=True):
                work.findings[group] = replace(findings, recipe=recipe)
        for group, findings in work.findings.items():
            if group in probes:
                work.lag_one[group] = inspection.lag_one(probes.pop(group), findings.recipe)
            if findings.recipe.changes_values or "outages" in findings.recipe.steps:
                work.conditions.add(FLAWS)
                work.totals.pop(group, None)

    def _within_memory(self, findings: Findings) -> Findings:
        recipe = findings.recipe
        if len(recipe.decisions()["frequencies"]) <= self.request.most_cycles:
            return findings
        flaw = make_flaw("too little memory", undone="removing the cycles that were found")
        modes = map(str, self.inspection.modes)
        flaws = {mode: (*findings.flaws.get(mode, ()), flaw) for mode in modes}
        return Findings(recipe.taking(recipe.steps - {"cycles"}), flaws)

    def _fit(self, sweeps: Sweeps, work: Work) -> None:
        """Read the data for each cell's trend, cycles and regressors, once outliers are masked."""
        stream, recipes = self.unblocked, {g: each.recipe for g, each in work.findings.items()}
        key = json.dumps([recipes[group].decisions() for group in sorted(recipes)])
        fittings = {}
        for group, recipe in recipes.items():
            kept, means = work.for_bounds.pop(group), self._member_means(work, group)
            fittings[group] = Fitting(recipe, self.inspection.for_bounds(group, kept, means))
        designs = {group: each.design for group, each in recipes.items()}
        if not self.request.begun.is_before_format_4:
            sweeps = self._fit_sweeps(max(design.n_columns for design in designs.values()))
        anomalies = Anomalies({g: each.for_regression() for g, each in fittings.items()}, key)
        totals = stream.fold(regression.Regression(designs), sweeps, anomalies, held=True)
        for group, total in totals.items():
            if recipes[group].changes_values:
                transform, count, variance = fittings[group].finish(total, stream.cell_shape)
                residuals = CellSums(count, np.zeros(()), variance * count)
                self._settle(work, group, transform, residuals)
                work.prepared = replace(
                    work.prepared, anomalies=replace(work.prepared.anomalies, cleaning=key)
                )

    def _recentre(self, work: Work) -> None:
        """The mends move each member's mean, as when they mask its spikes."""
        anomalies, stream = work.prepared.anomalies, self.unblocked
        mends = {g: replace(t, centre=None, scale=None) for g, t in anomalies.transforms.items()}
        summary = MemberSums(stream.grouping.timelines, "members again")
        mended = replace(anomalies, transforms=mends)
        for group, total in stream.fold(summary, self._first_plan[2], mended).items():
            self._centre_members(work, group, total, mends[group])


def _cells_of(total: Totals, shape: tuple[int, ...]) -> tuple[CellSums | None, bool]:
    """Return the cells' sums, and whether the products were summed too."""
    return total.cells(shape), bool(total.gram_sums)
