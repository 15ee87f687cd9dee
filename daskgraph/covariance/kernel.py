"""The NumPy kernel: fold batches into sums. It overwrites the batches that it is given."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from daskgraph.covariance import fibre_sums
from daskgraph.covariance.sums import Array, CellSums, GramSums, RunSums, node_sums
from daskgraph.runtime.syrk import add_to_upper, mirror
from daskgraph.streaming.batches import Indices, Scratch, by_sample, find_gaps, zero_gaps

# A matrix is worth a call of its own if it has enough fibres to outweigh going over the Gram
# matrix, and enough products to outweigh the call.
_THINNEST, _LEAST_PRODUCTS = 256, 2**22


def _cell_sums(scratch: Scratch, batch: Array) -> Array:
    if len(batch) == 1:  # as for large maps; NumPy would multiply one row without BLAS
        return batch[0]
    return np.matmul(np.ones(len(batch)), batch, out=scratch.array("result", batch.shape[1:]))


def _cell_products(scratch: Scratch, first: Array, second: Array) -> Array:
    return np.einsum("tc,tc->c", first, second, out=scratch.array("result", first.shape[1:]))


def _unfolded(scratch: Scratch, fibres: Array) -> Iterable[Array]:
    """Turn (outer, nodes, inner) into matrices with a row for each node, copying only if needed."""
    outer, size, inner = fibres.shape
    if inner == 1:
        return [fibres[..., 0].T]
    if outer == 1 or (inner >= _THINNEST and size * size * inner >= _LEAST_PRODUCTS):
        return fibres
    copy = scratch.array("unfolded", (size, outer, inner))
    np.copyto(copy, fibres.transpose(1, 0, 2))
    return [copy.reshape(size, -1)]


class RunningGrams:
    """The upper triangle of every mode's Gram matrix, and the products of consecutive samples."""

    def __init__(
        self, cells: tuple[int, ...], modes: Sequence[int], serial: bool, scratch: Scratch
    ) -> None:
        self.cells, self.serial, self.scratch = cells, serial, scratch
        self.grams = {axis: np.zeros((cells[axis],) * 2) for axis in modes}
        self.lagged = np.zeros(math.prod(cells) if serial else 0)
        self.ends: Array | None = None

    def multiply(self, batch: Array, weight: float = 1.0) -> None:
        for axis, total in self.grams.items():
            fibres = batch.reshape(-1, len(total), math.prod(self.cells[axis + 1 :]))
            for rows in _unfolded(self.scratch, fibres):
                add_to_upper(total, rows, weight)

    def whole(self) -> dict[int, Array]:
        return {axis: mirror(total) for axis, total in self.grams.items()}

    def add(self, batch: Array) -> None:
        self.multiply(batch)
        if self.serial:
            self.lagged += _cell_products(self.scratch, batch[1:], batch[:-1])
            if self.ends is None:
                self.ends = np.stack([batch[0]] * 2)
            else:
                self.ends[1] *= batch[0]
                self.lagged += self.ends[1]
            self.ends[1] = batch[-1]

    def ends_about(self, shift: Array | float) -> Array | None:
        return None if self.ends is None else self.ends.reshape(2, *self.cells) + shift

    def steps(self) -> dict[int, Array]:
        """Σ (x[t+1] - x[t])² at each node, from the sums at hand."""
        if self.ends is None:
            return {}
        rest = (2 * self.lagged + np.square(self.ends).sum(0)).reshape(self.cells)
        return {axis: 2 * np.diag(g) - node_sums(rest, axis) for axis, g in self.grams.items()}


class AboutOwnMean:
    """Finds each cell's mean, and the products about it while the cells share their samples.

    Values are taken about a shift near the mean, since raw squares would lose data such as
    pressure in pascals. A constant cell equals its shift, so its variance is exactly zero.
    """

    def __init__(self, running: RunningGrams, with_squares: bool) -> None:
        self.cells, self.samples, self.scratch = running.cells, 0, running.scratch
        self.shift, self.sums, self.gaps = np.zeros((3, math.prod(self.cells)))
        self.squares = np.zeros_like(self.sums) if with_squares else None
        self.running = running if running.grams else None
        self.any_unseen = True

    def add(self, batch: Array, samples: Indices) -> None:
        if self.any_unseen:
            self._choose_shift(batch)
        batch -= self.shift
        sums = _cell_sums(self.scratch, batch)
        if not np.isfinite(sums.sum()):
            batch = self._close_gaps(batch)
            sums = _cell_sums(self.scratch, batch)
        self.samples += len(batch)
        self.sums += sums
        if self.squares is not None:
            self.squares += _cell_products(self.scratch, batch, batch)
        if self.running and batch.size:
            self.running.add(batch)

    def _choose_shift(self, batch: Array) -> None:
        values = batch[0]
        if np.isnan(values).any():
            values = np.fmax.reduce(batch)
        unseen, missing = self.gaps == self.samples, find_gaps(values)
        np.copyto(self.shift, values, where=unseen & ~missing)
        self.any_unseen = bool((unseen & missing).any())

    def _close_gaps(self, batch: Array) -> Array:
        """Drop the samples that have no value at all, and set other gaps to zero."""
        missing = find_gaps(batch)
        used = ~missing.all(axis=1)
        if not used.all():
            batch, missing = batch[used], missing[used]
        np.copyto(batch, 0, where=missing)
        self.gaps += missing.sum(axis=0, dtype=np.int32)
        if ((self.gaps > 0) & (self.gaps < self.samples + len(batch))).any():
            self.running = None  # a second read will be needed, so spare the work
        return batch

    def result(self) -> RunSums:
        shift, sums = self.shift.reshape(self.cells), self.sums.reshape(self.cells)
        count = self.samples - self.gaps.reshape(self.cells)
        offset = sums / np.maximum(count, 1)
        squares = None
        if self.squares is not None:
            squares = np.maximum(self.squares.reshape(self.cells) - sums * offset, 0)
        cells = CellSums(count, shift + offset, squares)
        if self.running is None or not cells.share_samples(self.samples):
            return RunSums(self.samples, cells, None)
        steps = self.running.steps()  # while the products are still about the shift
        self.running.multiply(offset, -self.samples)
        counts = {axis: node_sums(count, axis) for axis in self.running.grams}
        gram_sums = GramSums(self.running.whole(), counts, steps)
        return RunSums(self.samples, cells, gram_sums, self.running.ends_about(shift))


class AboutKnownCentre:
    """Finds the products of anomalies. It scales them itself, since sums by fibre are unscaled."""

    def __init__(
        self, running: RunningGrams, scale: Array | None, by_fibre: bool, by_pair: bool
    ) -> None:
        self.running, self.scale, self.cells, self.samples = running, scale, running.cells, 0
        self.gaps = {axis: np.zeros(len(gram)) for axis, gram in running.grams.items()}
        self.fibre_modes = list(running.grams) if by_fibre else []
        self.fibres: dict[int, Array] = {}
        self.totals = np.zeros(math.prod(self.cells))
        modes = list(running.grams) if by_pair else []
        self.pairs = RunningGrams(self.cells, modes, False, running.scratch)

    def add(self, batch: Array, samples: Indices) -> None:
        if (missing := zero_gaps(batch)) is not None:
            cell_gaps = missing.sum(axis=0, dtype=np.int32).reshape(self.cells)
            for axis, gaps in self.gaps.items():
                gaps += node_sums(cell_gaps, axis)
        for axis in self.fibre_modes:
            present = None if missing is None else by_sample(~missing, self.cells)
            sums = fibre_sums.collect(by_sample(batch, self.cells), present, axis)
            self.fibres[axis] = np.add(sums, self.fibres.get(axis, 0), out=sums)
        if self.scale is not None:
            batch *= self.scale
        self.samples += len(batch)
        self.totals += _cell_sums(self.running.scratch, batch)
        self.running.add(batch)
        if self.pairs.grams:
            batch[:] = 1 if missing is None else ~missing
            self.pairs.add(batch)

    def result(self) -> RunSums:
        values = self.samples * math.prod(self.cells)
        counts = {axis: values // len(gaps) - gaps for axis, gaps in self.gaps.items()}
        steps, ends = self.running.steps(), self.running.ends_about(0)
        sums = GramSums(self.running.whole(), counts, steps, self.fibres, self.pairs.whole())
        return RunSums(self.samples, None, sums, ends, self.totals.reshape(self.cells))
