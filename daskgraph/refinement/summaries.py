"""What the two reads of a refinement sum, with each mode in a basis of its frequencies."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.covariance.sums import mode_gram
from daskgraph.streaming.batches import Array, Indices, Scratch, by_sample, zero_gaps
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.timeline import Timeline

ByAxis = Mapping[int, Array]  # an array for each mode, by its axis among the cells, in their order
Sums = dict[Any, Any]

# Multiples of this, modulo 1, spread evenly and fall in step with no cycle in the samples.
_GOLDEN = (math.sqrt(5) - 1) / 2
# From this many nodes in all, products outweigh reading. They are then taken in float32, which
# halves their time. Its rounding is far under the sampling error, and the totals stay in float64.
_SINGLE_PRECISION_NODES = 256


@dataclass(frozen=True, eq=False)
class Survey(Summary):
    """Each mode's Gram matrix of the sums over the other modes, and the squares by frequency.

    Only a share of each group's samples goes into the squares, which cost far more than the sums.
    """

    bases: Mapping[int, ByAxis]  # for each group
    shares: Mapping[int, float]
    timelines: Sequence[Timeline]
    name: str = "survey"

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        if group not in self.bases:
            return _Ignorer()
        rotation = _Rotation(self.bases[group], region.shape, scratch)
        return _Surveyor(rotation, self.shares[group], self.timelines[group])


@dataclass(frozen=True, eq=False)
class Weighted(Summary):
    """Each mode's Gram matrix under its weights, in its own basis, and the squares by frequency.

    The totals hold "squares", and the Gram matrices by ("block" or "half", its number, axis). If
    the data are `centred`, a half is about its own mean, so that the two share no error.
    """

    bases: Mapping[int, ByAxis]  # for each group
    weights: Mapping[int, ByAxis]
    centred: bool
    name: str = "weighted"

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        if not self.weights.get(group):
            return _Ignorer()
        return _Weigher(_Rotation(self.bases[group], region.shape, scratch), self.weights[group])

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Sums]) -> Sums:
        found: Sums = {"squares": sum(sums.get("squares", 0) for sums in blocks.values())}
        halves: dict[int, Sums] = {}
        for number, (block, sums) in enumerate(blocks.items()):
            half = int(number >= len(blocks) // 2)
            halves[half] = add_by_key(halves.get(half, {}), sums)
            found |= {("block", block, axis): gram for axis, gram in _by_axis(sums, "gram")}
        return found | {
            ("half", half, axis): gram - self.centred * _gram_of_mean(sums, axis)
            for half, sums in halves.items()
            for axis, gram in _by_axis(sums, "gram")
        }


def _gram_of_mean(sums: Sums, axis: int) -> Array:
    others = [other for other in range(sums["total"].ndim) if other != axis]
    gram = np.tensordot(sums["total"], sums[f"weighted {axis}"], (others, others))
    return gram / max(sums["samples"], 1)


def _by_axis(sums: Sums, kind: str) -> Iterator[tuple[int, Array]]:
    """A checkpoint keeps its keys as text."""
    return ((int(key.split()[1]), each) for key, each in sums.items() if key.startswith(kind))


class _Rotation:
    """Takes the samples of one region to frequencies."""

    def __init__(self, bases: ByAxis, cells: tuple[int, ...], scratch: Scratch) -> None:
        is_large = sum(map(len, bases.values())) >= _SINGLE_PRECISION_NODES
        self.dtype: Any = np.float32 if is_large else np.float64
        self.bases = {axis: basis.astype(self.dtype, copy=False) for axis, basis in bases.items()}
        self.cells, self.scratch = cells, scratch

    def apply(self, samples: Array) -> tuple[Array, float, Array]:
        """Return the rotated values, their unit, and flat room for a copy. Overwrites `samples`."""
        flat = samples.reshape(-1)
        unit = math.sqrt(np.vdot(flat, flat) / flat.size) or 1  # so that float32 cannot overflow
        used = self.scratch.array("unfolded", flat.shape).view(self.dtype)[: flat.size]
        values = np.multiply(flat, 1 / unit, out=used, casting="same_kind").reshape(samples.shape)
        free = flat.view(self.dtype)
        for axis, basis in self.bases.items():
            before, after = values.shape[: axis + 1], values.shape[axis + 2 :]
            shape = (math.prod(before), basis.shape[1], math.prod(after))
            out = free[: math.prod(shape)].reshape(shape)
            if shape[2] == 1:
                np.matmul(values.reshape(-1, len(basis)), basis, out=out[..., 0])
            else:
                np.matmul(basis.T, values.reshape(shape[0], len(basis), -1), out=out)
            values, used, free = out.reshape(*before, -1, *after), free, used
        return values, unit, free

    def squares(self, values: Array, unit: float) -> Array:
        """Sum the squares of rotated values over all but the modes."""
        operand: tuple[Any, Any] = values, list(range(values.ndim))
        squares = np.einsum(*operand, *operand, [axis + 1 for axis in self.bases])
        return np.float64(unit**2) * squares


class _Ignorer:
    """For a group that has nothing to refine."""

    def add(self, batch: Array, samples: Indices) -> None:
        pass

    def result(self) -> Sums:
        return {}


class _Surveyor:
    def __init__(self, rotation: _Rotation, share: float, timeline: Timeline) -> None:
        self.rotation, self.share, self.timeline = rotation, share, timeline
        self.sums: Sums = {f"gram {a}": np.zeros((len(b),) * 2) for a, b in rotation.bases.items()}
        self.sums["squares"] = np.zeros([basis.shape[1] for basis in rotation.bases.values()])

    def add(self, batch: Array, samples: Indices) -> None:
        zero_gaps(batch)
        rotation, values = self.rotation, by_sample(batch, self.rotation.cells)
        every = list(range(values.ndim))
        repeats = [axis for axis in every if axis - 1 not in rotation.bases]
        for axis in rotation.bases:
            self.sums[f"gram {axis}"] += mode_gram(
                np.einsum(values, every, [axis + 1, *repeats]), 0
            )
        chosen = self.timeline.turn(samples) * _GOLDEN % 1 < self.share
        if chosen.any():
            rotated, unit, _ = rotation.apply(values if chosen.all() else values[chosen])
            self.sums["squares"] += rotation.squares(rotated, unit)

    def result(self) -> Sums:
        return self.sums


class _Weigher:
    def __init__(self, rotation: _Rotation, weights: ByAxis) -> None:
        self.rotation, self.samples = rotation, 0
        others = [axis for axis in range(len(rotation.cells)) if axis not in rotation.bases]
        self.weights = {axis: np.expand_dims(each, others) for axis, each in weights.items()}
        # With the roots of each sign's weights, the products are symmetric and take half the work.
        self.roots = [
            (axis, sign, np.sqrt((sign * each).clip(0))[np.newaxis].astype(rotation.dtype))
            for axis, each in self.weights.items()
            for sign in (1, -1)
            if (sign * each > 0).any()
        ]
        self.sums: Sums = {}

    def add(self, batch: Array, samples: Indices) -> None:
        missing, rotation = zero_gaps(batch), self.rotation
        self.samples += len(batch) - (0 if missing is None else missing.all(axis=1).sum())
        values, unit, free = rotation.apply(by_sample(batch, rotation.cells))
        self._keep("squares", rotation.squares(values, unit))
        self._keep("total", np.float64(unit) * values.sum(0))
        for axis, sign, roots in self.roots:
            side = -1 if axis + 2 == values.ndim else 0  # the last axis unfolds without a move
            fibres = np.moveaxis(values, axis + 1, side)
            weighted = free[: values.size].reshape(fibres.shape)
            np.multiply(fibres, np.moveaxis(roots, axis + 1, side), out=weighted)
            self._keep(f"gram {axis}", np.float64(sign * unit**2) * mode_gram(weighted, side))

    def _keep(self, key: str, part: Array) -> None:
        self.sums[key] = np.add(part, self.sums.get(key, 0), out=part)

    def result(self) -> Sums:
        totals = {f"weighted {a}": self.sums["total"] * each for a, each in self.weights.items()}
        return self.sums | totals | {"samples": self.samples}
