"""Compare a model's fill of withheld values with those that a user would otherwise try."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskgraph.model.covariance import Mask
from daskgraph.streaming.batches import Array, Indices

Scores = dict[str, dict[str, float]]  # for each way to fill, its measures

_SHOWN_SAMPLES = 240


@dataclass(frozen=True, eq=False)
class Example:
    """A part of the data on which the fill can be seen at work: a stretch of time, or a map."""

    cell: Indices  # the place along each mode that is not shown. The others are -1
    known: Array
    withheld: Array
    low: Array
    high: Array
    filled: Array


def scores_of(
    values: Array, known: Array, scored: Mask, bounds: Sequence[Array], time_axis: int | None
) -> Scores:
    """`bounds` are the lower and upper ones of the 90% intervals, and the fill."""
    truth, (low, high, filled) = values[scored], (each[scored] for each in bounds)
    mean = _mean(known, (0, 1) if known.shape[0] * known.shape[1] > 1 else time_axis)
    fills = {"model": filled}
    if time_axis is not None:
        interpolated = _interpolated(known, time_axis)
        fills["interpolation in time"] = np.where(np.isnan(interpolated), mean, interpolated)[
            scored
        ]
    fills["mean"] = np.broadcast_to(mean, known.shape)[scored]
    scores = {
        name: {
            "rmse": float(np.sqrt(np.mean((each - truth) ** 2))),
            "mae": float(np.abs(each - truth).mean()),
            "values": len(truth),
        }
        for name, each in fills.items()
    }
    scores["model"]["coverage"] = float(np.mean((low <= truth) & (truth <= high)))
    return scores


def _mean(known: Array, axis: int | tuple[int, ...] | None) -> Array:
    counts = (~np.isnan(known)).sum(axis, keepdims=True)
    means = np.nansum(known, axis, keepdims=True) / np.maximum(counts, 1)
    return np.where(counts > 0, means, np.nanmean(known))


def _interpolated(known: Array, axis: int) -> Array:
    """Linearly, and level beyond the first and last value."""
    places = np.arange(known.shape[axis]).reshape(-1, *[1] * (known.ndim - 1))
    series = np.moveaxis(known, axis, 0)
    present, last = ~np.isnan(series), len(series) - 1
    before = np.maximum.accumulate(np.where(present, places, -1))
    after = np.minimum.accumulate(np.where(present, places, last + 1)[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after > last, before, after)
    first, second = (np.take_along_axis(series, at.clip(0, last), 0) for at in (before, after))
    share = (places - before) / np.maximum(after - before, 1)
    return np.moveaxis(first + share * (second - first), 0, axis)


def example_of(
    values: Array, known: Array, scored: Mask, bounds: Sequence[Array], observed: Mask
) -> Example:
    """Show the map, or the series, that has many values both withheld and known."""
    is_map = values.ndim > 3 and min(values.shape[-2:]) >= 8
    shown = (-2, -1) if is_map else (1,) if values.shape[1] > 1 else (-1,)
    given = ~np.isnan(known)
    counts = scored.sum(shown, keepdims=True) * (1 + given.sum(shown, keepdims=True))
    at: list = [int(n) for n in np.unravel_index(counts.argmax(), counts.shape)]
    for axis in shown:
        at[axis] = slice(None)
    if not is_map:
        hidden, seen = (
            np.convolve(m[tuple(at)], np.hanning(_SHOWN_SAMPLES)) for m in (scored, given)
        )
        within = (hidden * (1 + seen)).argmax()
        stop = min(max(int(within), _SHOWN_SAMPLES), values.shape[shown[0]])
        at[shown[0]] = slice(max(stop - _SHOWN_SAMPLES, 0), stop)
    cell = np.array([-1 if isinstance(place, slice) else place for place in at[2:]])
    withheld = np.where(np.isnan(known), values, np.nan)
    shown_bounds = (np.where(observed, each, np.nan) for each in bounds)
    return Example(cell, *(each[tuple(at)] for each in (known, withheld, *shown_bounds)))


def as_table(scores: Scores) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(scores, orient="index").rename_axis("fill")
    return table[["rmse", "mae", "coverage", "values"]]
