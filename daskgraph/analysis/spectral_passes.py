"""The passes that look at the data in a Kronecker basis: one set of eigenvectors for each mode."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.base import tokenize

from daskgraph.covariance.sums import mode_gram
from daskgraph.product.modewise import multiply_modes
from daskgraph.streaming.batches import Array
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.prepared import Prepared
from daskgraph.streaming.summary import SumOf

SAMPLES_PER_NODE = 10


@dataclass(frozen=True)
class Signals:
    """Prepared data, as samples of a signal on `modes`."""

    prepared: Prepared
    modes: Sequence[Hashable]

    @property
    def stream(self) -> Stream:
        return self.prepared.stream

    def total(self, name: str, measure: Callable[[Array], dict], kept: int = 0) -> dict[Any, Any]:
        """Add up the `kept` values that `measure` gives for batches of (samples, modes...)."""
        axes = [1 + self.stream.axis(mode) for mode in self.modes]
        summary = SumOf(name, functools.partial(_with_modes_last, measure, axes))
        sweeps = self.stream.plan_together(self.modes, has_grams=False, other_bytes=8 * kept)
        # A checkpoint's pieces hold only for this measure, with its bases.
        stream = self.stream.keyed(tokenize(axes, measure))
        sums = stream.fold(summary, sweeps, self.prepared.anomalies)[0]
        if not all(np.isfinite(values).all() for values in sums.values()):
            raise overflow()
        return sums

    def variances(self, bases: Sequence[Array]) -> tuple[Array, float]:
        """The variance of each coefficient in the Kronecker basis, and the samples behind it."""
        kept = math.prod(basis.shape[1] for basis in bases)
        sums = self.total("variances", functools.partial(_coefficient_squares, bases), kept)
        return sums["squares"] / max(sums["count"], 1), float(sums["count"])

    def own_bases(self) -> list[Array]:
        """Each mode's eigenvectors, taken where the other modes are at their leading component.

        In a Kronecker product a mode's own covariance is nearly even in λ, and so mixes the
        eigenvectors of λ and -λ. One slice of the other modes keeps them apart, given enough
        samples.
        """
        sizes = [self.stream.cell_sizes[mode] for mode in self.modes]
        kept = sum(size**2 for size in sizes)
        grams = self.total("covariances", _grams, kept)
        bases = [live_eigenpairs(grams[str(axis)])[1] for axis in range(len(sizes))]
        if math.prod(self.stream.source.shape) < SAMPLES_PER_NODE * max(sizes) * math.prod(sizes):
            return bases
        grams = self.total("slices", functools.partial(_leading_grams, bases), kept)
        return [v @ np.linalg.eigh(v.T @ grams[str(axis)] @ v)[1] for axis, v in enumerate(bases)]


def live_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, without the nodes whose row is empty: they may be dead."""
    live = np.flatnonzero(matrix.any(axis=0))
    basis = np.zeros((len(matrix), len(live)))
    spectrum, basis[live] = np.linalg.eigh(matrix[np.ix_(live, live)])
    return spectrum, basis


def _with_modes_last(measure: Callable[[Array], dict], axes: list[int], values: Array) -> dict:
    values = np.moveaxis(values, axes, range(-len(axes), 0))
    return measure(values.reshape(-1, *values.shape[-len(axes) :]))


def _coefficient_squares(bases: Sequence[Array], signals: Array) -> dict[str, Any]:
    squares = np.square(multiply_modes(signals, [basis.T for basis in bases])).sum(axis=0)
    return {"squares": squares, "count": signals.reshape(len(signals), -1).any(axis=1).sum()}


def _grams(signals: Array) -> dict[str, Array]:
    return {str(axis - 1): mode_gram(signals, axis) for axis in range(1, signals.ndim)}


def _leading_grams(bases: Sequence[Array], signals: Array) -> dict[str, Array]:
    grams = {}
    for own in range(len(bases)):
        rows = [np.eye(len(v)) if axis == own else v[:, -1:].T for axis, v in enumerate(bases)]
        grams[str(own)] = mode_gram(multiply_modes(signals, rows), own + 1)
    return grams
