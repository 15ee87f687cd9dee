"""The NumPy kernel: fold pieces into moments. It overwrites the pieces that it is given."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from daskgraph.covariance import fibre_sums
from daskgraph.covariance.sums import Array, Cells, Moments, Products, cell_gram, node_sums
from daskgraph.streaming.batches import by_sample, piece_shape


class InfiniteValueError(ArithmeticError):
    """A piece holds an infinity. The caller knows where the piece came from."""


class Scratch:
    """One task's temporary arrays, each valid until the next of its kind is made.

    Dask's workers hand freed memory straight back to the system, so new arrays for every piece
    would spend a third of the pass in page faults.
    """

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def _array(self, kind: str, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if len(self._buffers.setdefault(kind, np.empty(0))) < size:
            del self._buffers[kind]
            self._buffers[kind] = np.empty(size)
        return self._buffers[kind][:size].reshape(shape)

    def cell_sums(self, piece: Array) -> Array:
        sums = self._array("result", piece.shape[::2])
        return np.matmul(np.ones(piece.shape[1]), piece, out=sums)[:, np.newaxis]

    def cell_products(self, first: Array, second: Array) -> Array:
        return np.einsum("atr,atr->ar", first, second, out=self._array("result", first.shape[::2]))

    def gram(self, piece: Array, size: int, inner: int) -> Array:
        """Return X Xᵀ along the axis of `size` nodes that has `inner` values after it in memory."""
        fibres = piece.reshape(-1, size, inner).transpose(1, 0, 2)
        if fibres.shape[1] > 1 and inner > 1:  # the first and last axes unfold as views
            copy = self._array("unfolded", fibres.shape)
            np.copyto(copy, fibres)
            fibres = copy
        unfolded = fibres.reshape(size, -1)
        # NumPy sees that both operands are one matrix, and calls the symmetric product `syrk`.
        return np.matmul(unfolded, unfolded.T, out=self._array("result", (size, size)))


def _find_gaps(piece: Array) -> NDArray[np.bool_]:
    if np.isinf(piece).any():
        raise InfiniteValueError
    return np.isnan(piece)


class _Products:
    """Every mode's Gram matrix, and the products of consecutive samples."""

    def __init__(
        self, cells: tuple[int, ...], modes: Sequence[int], serial: bool, scratch: Scratch
    ) -> None:
        self.cells, self.serial, self.scratch = cells, serial, scratch
        self.grams = {axis: np.zeros((cells[axis],) * 2) for axis in modes}
        self.lagged = np.zeros(piece_shape(cells, 1)[::2] if serial else 0)
        self.ends: Array | None = None

    def add(self, piece: Array) -> None:
        lead = len(piece)
        for axis, total in self.grams.items():
            first = axis == 0 and lead == len(total)
            inner = piece[0].size if first else math.prod(self.cells[axis + 1 :])
            total += self.scratch.gram(piece, len(total), inner)
        if self.serial:
            self.lagged += self.scratch.cell_products(piece[:, 1:], piece[:, :-1])
            if self.ends is None:
                self.ends = np.stack([piece[:, 0]] * 2)
            else:
                self.ends[1] *= piece[:, 0]
                self.lagged += self.ends[1]
            self.ends[1] = piece[:, -1]

    def steps(self) -> dict[int, Array]:
        """Σ (x[t+1] - x[t])² at each node, from the sums at hand."""
        if self.ends is None:
            return {}
        rest = (2 * self.lagged + np.square(self.ends).sum(0)).reshape(self.cells)
        return {axis: 2 * np.diag(g) - node_sums(rest, axis) for axis, g in self.grams.items()}


class Survey:
    """Finds each cell's mean, and the products about it while the cells share their samples.

    Values are taken about a shift near the mean, since raw squares would lose data such as
    pressure in pascals. A constant cell equals its shift, so its variance is exactly zero.
    """

    def __init__(
        self,
        cells: tuple[int, ...],
        modes: Sequence[int],
        serial: bool,
        scratch: Scratch,
        with_squares: bool,
    ) -> None:
        self.cells, self.samples, self.scratch = cells, 0, scratch
        self.shift, self.sums, self.gaps = np.zeros((3, *piece_shape(cells, 1)))
        self.squares = np.zeros_like(self.sums) if with_squares else None
        self.products = _Products(cells, modes, serial, scratch) if modes else None
        self.any_unseen = True

    def add(self, piece: Array) -> None:
        if self.any_unseen:
            self._choose_shift(piece)
        piece -= self.shift
        sums = self.scratch.cell_sums(piece)
        if not np.isfinite(sums.sum()):
            piece = self._close_gaps(piece)
            sums = self.scratch.cell_sums(piece)
        self.samples += piece.shape[1]
        self.sums += sums
        if self.squares is not None:
            self.squares[:, 0] += self.scratch.cell_products(piece, piece)
        if self.products and piece.size:
            self.products.add(piece)

    def _choose_shift(self, piece: Array) -> None:
        values = piece[:, :1]
        if np.isnan(values).any():
            values = np.fmax.reduce(piece, axis=1, keepdims=True)
        if np.isinf(values).any():
            raise InfiniteValueError
        unseen, missing = self.gaps == self.samples, np.isnan(values)
        np.copyto(self.shift, values, where=unseen & ~missing)
        self.any_unseen = bool((unseen & missing).any())

    def _close_gaps(self, piece: Array) -> Array:
        """Drop the samples that have no value at all, and set other gaps to zero."""
        missing = _find_gaps(piece)
        used = ~missing.all(axis=(0, 2))
        if not used.all():
            piece, missing = piece.compress(used, axis=1), missing.compress(used, axis=1)
        np.copyto(piece, 0, where=missing)
        self.gaps += missing.sum(axis=1, keepdims=True, dtype=np.int32)
        if ((self.gaps > 0) & (self.gaps < self.samples + piece.shape[1])).any():
            self.products = None  # a second read will be needed, so spare the work
        return piece

    def result(self) -> Moments:
        shift, sums = self.shift.reshape(self.cells), self.sums.reshape(self.cells)
        count = self.samples - self.gaps.reshape(self.cells)
        offset = sums / np.maximum(count, 1)
        squares = None
        if self.squares is not None:
            squares = np.maximum(self.squares.reshape(self.cells) - sums * offset, 0)
        cells = Cells(count, shift + offset, squares)
        if self.products is None or not cells.share_samples(self.samples):
            return Moments(self.samples, cells, None)
        spread = offset * math.sqrt(self.samples)
        products = Products(
            {axis: total - cell_gram(spread, axis) for axis, total in self.products.grams.items()},
            {axis: node_sums(count, axis) for axis in self.products.grams},
            self.products.steps(),
        )
        ends = self.products.ends
        ends = None if ends is None else ends.reshape(2, *self.cells) + shift
        return Moments(self.samples, cells, products, ends)


class Projection:
    """Finds the products about a known centre, with each cell multiplied by a known scale."""

    def __init__(
        self,
        cells: tuple[int, ...],
        modes: Sequence[int],
        serial: bool,
        scratch: Scratch,
        centre: Array | None,
        scale: Array | None,
        by_fibre: bool,
    ) -> None:
        def laid_out(values: Array | None) -> Array | None:
            per_cell = values is not None and values.ndim
            return np.reshape(values, piece_shape(cells, 1)) if per_cell else values  # type: ignore[arg-type]

        self.cells, self.samples = cells, 0
        self.centre, self.scale = laid_out(centre), laid_out(scale)
        self.products = _Products(cells, modes, serial, scratch)
        self.gaps = {axis: np.zeros(cells[axis]) for axis in modes}
        self.fibre_modes = modes if by_fibre else ()
        self.fibres: dict[int, Array] = {}

    def add(self, piece: Array) -> None:
        if self.centre is not None:
            piece -= self.centre
        missing = None if np.isfinite(np.vdot(piece, piece)) else _find_gaps(piece)
        if missing is not None:
            np.copyto(piece, 0, where=missing)
            cell_gaps = missing.sum(axis=1, dtype=np.int32).reshape(self.cells)
            for axis, gaps in self.gaps.items():
                gaps += node_sums(cell_gaps, axis)
        for axis in self.fibre_modes:
            present = None if missing is None else by_sample(~missing, self.cells)
            sums = fibre_sums.collect(by_sample(piece, self.cells), present, axis)
            self.fibres[axis] = np.add(sums, self.fibres.get(axis, 0), out=sums)
        if self.scale is not None:
            piece *= self.scale
        self.samples += piece.shape[1]
        self.products.add(piece)

    def result(self) -> Moments:
        values = self.samples * math.prod(self.cells)
        counts = {axis: values // len(gaps) - gaps for axis, gaps in self.gaps.items()}
        products = Products(self.products.grams, counts, self.products.steps(), self.fibres)
        ends = self.products.ends
        ends = None if ends is None else ends.reshape(2, *self.cells)
        return Moments(self.samples, None, products, ends)
