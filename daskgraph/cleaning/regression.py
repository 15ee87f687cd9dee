"""Fit the same few regressors to every cell by least squares, in one read and around gaps."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from daskgraph.streaming.batches import Array, Indices, Scratch, in_parts, zero_gaps
from daskgraph.streaming.summary import Accumulator, ByCell, add_by_key
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.timeline import Timeline

TREND_DEGREE = 3  # follows a curved drift, and the sweep of one season
# Regressors that a cell's samples cannot tell apart share their coefficient, rather than fail.
_RIDGE = 1e-12
_MOST_WAITING = 32  # samples. On maps with gaps, that is three times as fast as four at a time


@dataclass(frozen=True, eq=False)
class Design:
    """The regressors: a constant, and any trend, cycles and series of the user's."""

    timeline: Timeline
    trend: bool = False
    frequencies: tuple[float, ...] = ()
    regressors: Array | None = None
    memory: float = 0.0  # the user's series must lose what the data lose of the sample before

    @functools.cached_property
    def _span(self) -> tuple[float, float]:
        return self.timeline.span()

    @property
    def n_columns(self) -> int:
        given = 0 if self.regressors is None else self.regressors.shape[1]
        return 1 + TREND_DEGREE * self.trend + 2 * len(self.frequencies) + given

    def __call__(self, samples: Indices) -> Array:
        columns = self._columns(samples)
        if self.timeline.n_members > 1:
            columns[:, 1:] -= self._member_means[self.timeline.member(samples), 1:]
        return columns

    @functools.cached_property
    def _member_means(self) -> Array:
        """Each member's values lose their level, so its regressors must, or the fit is biased."""
        timeline, step = self.timeline, 2**12
        sums = np.zeros((timeline.n_members, self.n_columns))
        for start in range(0, len(timeline), step):
            samples = timeline.at(np.arange(start, min(start + step, len(timeline))))
            if self.memory:  # a sample that has none before it is missing
                samples = samples[timeline.neighbour(samples, -1) >= 0]
            np.add.at(sums, timeline.member(samples), self._columns(samples))
        return sums / sums[:, :1].clip(1)  # the constant counts the samples

    def _columns(self, samples: Indices) -> Array:
        (first, last), times = self._span, self.timeline.time(samples)
        position = 2 * (times - first) / max(last - first, 1) - 1
        columns = [np.polynomial.legendre.legvander(position, TREND_DEGREE * self.trend)]
        phases = 2 * np.pi * np.outer(times, self.frequencies)
        columns += [np.cos(phases), np.sin(phases)]
        if self.regressors is not None:
            before = self.regressors[self.timeline.neighbour(samples, -1)]
            columns.append(self.regressors[samples] - self.memory * before)
        return np.hstack(columns)


def bytes_per_cell(regressors: int) -> int:
    return 8 * (regressors * (regressors + 1) // 2 + regressors + 1)


def sum_products(design: Array, values: Array) -> dict[str, Array]:
    """Sum what least squares needs, for `values` with a column for each cell. Zeroes their gaps."""
    rows, columns = np.triu_indices(design.shape[1])
    missing = zero_gaps(values)
    if missing is None or (missing.all(axis=1) | ~missing.any(axis=1)).all():  # all cells alike
        used = design if missing is None else design[~missing[:, 0]]
        normal = (used.T @ used)[np.newaxis, rows, columns]
    else:
        normal = np.zeros((values.shape[1], len(rows)))
        for part in in_parts(values, 3 * len(rows)):
            normal += ~missing[part].T @ (design[part, rows] * design[part, columns])
    squares = np.einsum("tc,tc->c", values, values)
    return {"normal": normal, "moments": values.T @ design, "squares": squares}


def solve(sums: Mapping[str, Array]) -> dict[str, Array]:
    """Return each cell's coefficients, the variance of its residuals, and its count of values."""
    moments, normal = sums["moments"], sums["normal"]
    size, coefficients = moments.shape[1], np.empty_like(moments)
    rows, columns = np.triu_indices(size)
    step = len(moments) if len(normal) == 1 else 1024  # so that the matrices take little memory
    for start in range(0, len(moments), step):
        part = slice(start, start + step)
        matrices = np.empty((len(normal[part]), size, size))
        matrices[:, rows, columns] = matrices[:, columns, rows] = normal[part]
        matrices += _RIDGE * (matrices[:, :1, :1] + 1) * np.diag(np.arange(size) > 0)
        matrices[:, 0, 0] = np.maximum(matrices[:, 0, 0], 1)
        sides = moments[part].reshape(len(matrices), -1, size).mT
        coefficients[part] = np.linalg.solve(matrices, sides).mT.reshape(-1, size)
    count = np.broadcast_to(normal[:, 0], len(moments))
    left = sums["squares"] - np.einsum("ck,ck->c", coefficients, moments)
    # What rounding and the ridge leave of a cell that the regressors explain is no variance.
    left = np.where(left > 10 * _RIDGE * sums["squares"], left, 0)
    return {"coefficients": coefficients.T, "variance": left / np.maximum(count, 1), "count": count}


@dataclass(frozen=True, eq=False)
class Regression(ByCell):
    """Gives what `solve` does."""

    designs: Mapping[int, Design]  # by group
    name: str = "regression"

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _RunningFit(self.designs[group])

    def finish(self, sums: Mapping[str, Array]) -> Mapping[str, Array]:
        return solve(sums)


@dataclass
class _RunningFit:
    """Waits for several samples, since adding one to the sums costs as much as adding many."""

    design: Design
    sums: dict[str, Array] = field(default_factory=dict)
    waiting: list[tuple[Array, Indices]] = field(default_factory=list)

    def add(self, batch: Array, samples: Indices) -> None:
        wanted = min(bytes_per_cell(self.design.n_columns) // 32, _MOST_WAITING)  # fit the plan
        if len(batch) >= wanted:
            self._add(batch, samples)
            return
        self.waiting.append((batch.copy(), samples.copy()))
        if sum(len(each) for _, each in self.waiting) >= wanted:
            self._flush()

    def _flush(self) -> None:
        if self.waiting:
            batch, samples = map(np.concatenate, zip(*self.waiting, strict=True))
            self.waiting = []
            self._add(batch, samples)

    def _add(self, batch: Array, samples: Indices) -> None:
        for part in in_parts(batch, 2 * self.design.n_columns):
            self.sums = add_by_key(self.sums, sum_products(self.design(samples[part]), batch[part]))

    def result(self) -> dict[str, Array]:
        self._flush()
        return self.sums
