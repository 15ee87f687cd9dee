"""Hide some observed values, in gaps shaped like the data's own, to judge a fill by."""

from dataclasses import dataclass

import numpy as np

from daskgraph.model.covariance import Mask

_SHARE = 0.15  # of the observed values. Half of them choose the model, and half judge it
_PARTS = 16  # of the windows, each of which takes gaps from elsewhere or none
_MOST_SHIFTS = 8
_LEAST_WITHHELD = 200  # fewer would choose by chance
_OUTAGE = 10  # samples, in data that have too few gaps of their own to copy


@dataclass(frozen=True, eq=False)
class Withheld:
    """Two separate sets of values, so that the reported error is not that of the luckiest model."""

    for_choosing: Mask
    for_judging: Mask
    are_own_shapes: bool


def withhold(gaps: Mask, has_samples: bool) -> Withheld:
    """Move the gaps along time, or in a single tensor along the axis on which they differ most.

    Scattered points would flatter every fill, since each would have all of its neighbours.
    """
    rng, shape = np.random.default_rng(0), gaps.shape
    if has_samples:
        gaps, axis = gaps.reshape(-1, *shape[2:]), 0
    else:
        axis = max(range(2, gaps.ndim), key=lambda at: _changes(gaps, at))
    gaps = np.moveaxis(gaps, axis, 0)
    wanted = _SHARE * np.count_nonzero(~gaps)
    shifts = rng.permutation(np.arange(1, len(gaps)))[:_MOST_SHIFTS]
    hidden = _deal(gaps, [np.roll(gaps, shift, 0) for shift in shifts], wanted, rng)
    are_own_shapes = min(map(np.count_nonzero, hidden)) >= min(_LEAST_WITHHELD, wanted / 4) > 0
    if not are_own_shapes:
        length = max(1, min(_OUTAGE, len(gaps) // _PARTS))
        outages = rng.random((len(gaps) // length + 1, *gaps.shape[1:])).repeat(length, axis=0)
        made = (outages[: len(gaps)] < _SHARE / 2) | (rng.random(gaps.shape) < _SHARE / 2)
        hidden = _deal(gaps, [made], wanted, rng)
    first, second = (np.moveaxis(each, 0, axis).reshape(shape) for each in hidden)
    return Withheld(first, second, bool(are_own_shapes))


def _changes(gaps: Mask, axis: int) -> float:
    return float(np.diff(gaps, axis=axis).mean()) if gaps.shape[axis] > 1 else -1.0


def _deal(gaps: Mask, masks: list[Mask], wanted: float, rng: np.random.Generator) -> list[Mask]:
    """Hide what these masks cover, part by part, and deal the parts out to the two sets."""
    hidden, counts = np.zeros((2, *gaps.shape), bool), np.zeros(2)
    parts = np.array_split(np.arange(len(gaps)), min(_PARTS, len(gaps)))
    for mask in masks:
        for number in rng.permutation(len(parts)):
            part, side = parts[number], counts.argmin()
            new = mask[part] & ~gaps[part] & ~hidden[:, part].any(axis=0)
            if counts[side] < wanted / 2 and new.sum() < (~gaps[part]).sum():
                hidden[side, part] |= new
                counts[side] += new.sum()
    return list(hidden)
