"""Fit the same few regressors to every cell by least squares, in one read and around gaps."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskgraph.cleaning.timeline import Timeline
from daskgraph.streaming.batches import Array, Indices, Scratch, by_sample, zero_gaps
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Region, Sweep

TREND_DEGREE = 3  # follows a curved drift, and the sweep of one season
# Regressors that a cell's samples cannot tell apart share their coefficient, rather than fail.
_RIDGE = 1e-12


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

    def __call__(self, samples: Indices) -> Array:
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
    pairs, missing = design[:, rows] * design[:, columns], zero_gaps(values)
    if missing is None or (missing.all(axis=1) | ~missing.any(axis=1)).all():
        present = np.ones((len(values), 1)) if missing is None else ~missing[:, :1]  # all alike
    else:
        present = ~missing
    squares = np.einsum("tc,tc->c", values, values)
    return {"normal": present.T @ pairs, "moments": values.T @ design, "squares": squares}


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
    fitted = {f"coefficient {k}": coefficients[:, k] for k in range(size)}
    return fitted | {"variance": left / np.maximum(count, 1), "count": count}


def coefficients_in(fit: Mapping[str, Array]) -> tuple[Array, ...]:
    return tuple(values for name, values in fit.items() if name.startswith("coefficient"))


@dataclass(frozen=True, eq=False)
class Regression(Summary):
    """Its total lists each region with what `solve` gives there."""

    designs: Mapping[int, Callable[[Indices], Array]]  # by group
    name: str = "regression"

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _RunningFit(self.designs[group], region.shape)

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Any]) -> tuple:
        fit = solve(super().close(sweep, region, blocks))
        return ((region, {name: values.reshape(region.shape) for name, values in fit.items()}),)

    def add_regions(self, first: tuple, second: tuple) -> tuple:
        return first + second


@dataclass
class _RunningFit:
    design: Callable[[Indices], Array]
    cells: tuple[int, ...]
    sums: dict[str, Array] = field(default_factory=dict)

    def add(self, batch: Array, samples: Indices) -> None:
        values = by_sample(batch, self.cells).reshape(len(samples), -1)
        self.sums = add_by_key(self.sums, sum_products(self.design(samples), values))

    def result(self) -> dict[str, Array]:
        return self.sums
