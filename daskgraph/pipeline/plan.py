"""The plan of a computation: how the data will be read, and what that will cost."""

import html
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
from dask.utils import format_bytes, parse_bytes

from daskgraph.covariance import fibre_sums
from daskgraph.covariance.settings import Grouping, Settings
from daskgraph.errors import InputError, LimitError
from daskgraph.runtime.scheduler import memory_a_task, worker_memory
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.planner import MIB, BudgetError, Workload, plan_sweeps
from daskgraph.streaming.sweep import Sweep

LEAN_BUDGET, MODEST_BUDGET = 128 * MIB, 256 * MIB
_FIBRE_COPIES = 5  # two being merged, their sum, and what a fold needs to make one


@dataclass(frozen=True)
class Reading:
    """The sweeps of each pass, within one budget."""

    budget: int
    products: tuple[Sweep, ...]
    survey: tuple[Sweep, ...]  # an earlier pass for means and deviations, if one is certain
    fibre_bytes: int  # for sums by fibre in a second pass; zero if they do not fit
    peak_bytes: int


def plan_reading(
    source: Source, settings: Settings, grouping: Grouping, memory_limit: int | str | None
) -> Reading:
    """Plan within `memory_limit`. The default is modest, and grows only if the chunks demand it."""
    work = Workload(
        shape=source.shape,
        chunks=source.chunks,
        itemsize=source.dtype.itemsize,
        sample_axes=tuple(map(source.dims.index, settings.sample_dims)),
        mode_axes=tuple(map(source.dims.index, settings.modes)),
        from_dask=isinstance(source.values, da.Array),
        labels=len(grouping.values) * grouping.blocks + (grouping.blocks > 1),
    )
    if memory_limit is not None:
        reading = _within(work, settings, _parse_budget(memory_limit))
        if not source.in_memory and reading.peak_bytes > (limit := worker_memory() or math.inf):
            raise LimitError(
                f"With this memory_limit a task needs {format_bytes(reading.peak_bytes)}, but a "
                f"worker has {format_bytes(int(limit))}. Lower it, or use larger workers."
            )
        return reading
    return _by_default(work, settings, most=memory_a_task())


def _by_default(work: Workload, settings: Settings, most: int) -> Reading:
    # Every thread would hold a large slab of tiles. Two reads of panels take about half as much.
    lean = _without_pairs(work, settings, min(LEAN_BUDGET, most))
    if lean and len(lean.products) == 2 and all(sweep.n_regions > 1 for sweep in lean.products):
        return lean
    budget = MODEST_BUDGET
    while budget < most:
        if reading := _without_pairs(work, settings, budget):
            return reading
        budget *= 2
    return _within(work, settings, most)


def _without_pairs(work: Workload, settings: Settings, budget: int) -> Reading | None:
    try:
        reading = _within(work, settings, budget)
    except BudgetError:
        return None
    return reading if all(sweep.paired is None for sweep in reading.products) else None


def _parse_budget(memory_limit: int | str) -> int:
    try:
        budget = int(parse_bytes(memory_limit))
    except (ValueError, TypeError, AttributeError, OverflowError):
        budget = 0
    if budget <= 0:
        raise InputError(f"memory_limit={memory_limit!r} is not a size. Give one such as '500MB'.")
    return budget


def _within(work: Workload, settings: Settings, budget: int) -> Reading:
    products = plan_sweeps(work, budget)
    survey: tuple[Sweep, ...] = ()
    if settings.standardize or (settings.center and not work.sample_axes):
        axes = work.sample_axes or tuple(range(len(work.shape)))
        survey = plan_sweeps(replace(work, mode_axes=(), sample_axes=axes), budget)
    peak = max(sweep.peak_bytes for sweep in products + survey)
    cells = math.prod(work.shape[axis] for axis in work.cell_axes)
    entries = cells * sum(work.shape[axis] for axis in work.mode_axes)
    # Collecting them takes three more copies of a piece.
    extra = _FIBRE_COPIES * 24 * entries * work.labels + 24 * products[0].piece_values
    needed = work.sample_axes and (settings.center or settings.standardize)
    whole = len(products) == products[0].n_regions == 1
    if needed and whole and entries <= fibre_sums.MOST_ENTRIES and peak + extra <= budget:
        return Reading(budget, products, survey, 24 * entries, peak + extra)
    return Reading(budget, products, survey, 0, peak)


@dataclass(frozen=True, repr=False)
class Plan:
    """What a call will read, run and hold. Sizes are in bytes.

    `reads` is how often each chunk is read, and `reads_with_gaps` the same if values turn out to
    be missing at scattered places. `tasks` counts the tasks that read and fold.
    """

    source: str
    sizes: Mapping[Hashable, int]
    chunks: int
    nbytes: int
    strategy: str
    reads: int
    reads_with_gaps: int
    tasks: int
    peak_memory: int
    memory_limit: int
    method: str
    solve_memory: Mapping[Hashable, int] = field(default_factory=dict)

    @classmethod
    def describe(
        cls,
        source: Source,
        settings: Settings,
        reading: Reading,
        method: str,
        solve_memory: Mapping[Hashable, int],
    ) -> "Plan":
        sweeps = reading.survey + reading.products
        reads = sum(sweep.reads for sweep in sweeps)
        strategy = "slabs" if len(reading.products) == 1 else "panels"
        return cls(
            source=source.origin,
            sizes=source.sizes,
            chunks=math.prod(map(len, source.chunks or ())),
            nbytes=source.nbytes,
            strategy="pairs" if any(sweep.paired is not None for sweep in sweeps) else strategy,
            reads=reads,
            reads_with_gaps=reads * (2 if settings.center and not reading.survey else 1),
            tasks=sum(sweep.n_regions * len(sweep.runs()) for sweep in sweeps),
            peak_memory=reading.peak_bytes,
            memory_limit=reading.budget,
            method=method,
            solve_memory=solve_memory,
        )

    @property
    def bytes_read(self) -> int:
        return self.nbytes * self.reads

    def _rows(self) -> list[tuple[str, str]]:
        shape = ", ".join(f"{dim}: {size:,}" for dim, size in self.sizes.items())
        chunks = "1 chunk" if self.chunks == 1 else f"{self.chunks:,} chunks"
        reads = f"{self.reads} of each chunk, {format_bytes(self.bytes_read)} in all"
        if self.reads_with_gaps > self.reads:
            reads += f"; {self.reads_with_gaps} if gaps are scattered"
        peak, limit = format_bytes(self.peak_memory), format_bytes(self.memory_limit)
        rows = [
            ("data", f"({shape}), {format_bytes(self.nbytes)} in {chunks}"),
            ("strategy", self.strategy),
            ("reads", reads),
            ("tasks", f"{self.tasks:,} that read and fold, and a tree of merges"),
            ("memory a task", f"{peak} at peak, of {limit} allowed"),
        ]
        return rows + [
            (
                f"solve {mode}",
                f"{self.sizes[mode]:,} nodes by {self.method!r}, {format_bytes(need)}",
            )
            for mode, need in self.solve_memory.items()
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join([f"Plan for {self.source}", *(f"  {n:{width}}  {v}" for n, v in rows)])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'
        rows: Any = (
            f"<tr>{cell.format('th', html.escape(name))}{cell.format('td', html.escape(text))}</tr>"
            for name, text in self._rows()
        )
        return f"<p>Plan for {html.escape(self.source)}</p><table>{''.join(rows)}</table>"
