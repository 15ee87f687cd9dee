"""Remember which samples were summed, so that none is added twice."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskgraph.labels import sample_labels

# A box of samples: the labels along each sample dimension. All their combinations were summed.
SampleBox = tuple[NDArray[Any], ...]


def sample_boxes(
    coords: xr.Coordinates, dims: Sequence[Hashable], members: NDArray[np.bool_] | None
) -> tuple[SampleBox, ...]:
    """Describe the samples, or nothing if their labels cannot identify them."""
    found = (sample_labels(coords, dim) for dim in dims)
    box = tuple(_comparable(labels) for labels in found if labels is not None)
    if not dims or len(box) < len(dims):
        return ()
    if members is None:
        return (box,)
    axes = range(len(dims))
    used = [members.any(tuple(other for other in axes if other != axis)) for axis in axes]
    if not members[np.ix_(*used)].all():
        return ()
    return (tuple(labels[mask] for labels, mask in zip(box, used, strict=True)),)


def _comparable(coordinate: xr.DataArray) -> NDArray[Any]:
    values = np.asarray(coordinate.values)
    units = str(coordinate.attrs.get("units", ""))
    if " since " in units:
        return np.array([f"{float(value)} {units}" for value in values])
    return values if values.dtype.kind in "iufMm" else np.array([str(value) for value in values])


def _as_text(labels: NDArray[Any]) -> NDArray[np.str_]:
    is_dates = labels.dtype.kind == "M"
    return np.char.replace(np.datetime_as_string(labels, "s"), "T", " ") if is_dates else labels


def _common(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    kinds = {first.dtype.kind, second.dtype.kind}
    if kinds == {"M", "U"}:  # dates of another calendar are kept as text
        return np.intersect1d(_as_text(first), _as_text(second))
    return np.intersect1d(first, second) if len(kinds) == 1 or kinds <= set("iuf") else first[:0]


def overlap(mine: Sequence[SampleBox], theirs: Sequence[SampleBox]) -> SampleBox | None:
    """Return some samples that both hold, if there are any."""
    for box in mine:
        for other in theirs:
            shared = tuple(_common(*pair) for pair in zip(box, other, strict=True))
            if all(len(labels) for labels in shared):
                return shared
    return None


def union(mine: Sequence[SampleBox], theirs: Sequence[SampleBox]) -> tuple[SampleBox, ...]:
    """Join boxes that differ along one dimension, so that nightly updates keep a single box."""
    boxes = list(mine)
    for new in theirs:
        for index, box in enumerate(boxes):
            pairs = list(zip(box, new, strict=True))
            differ = [not np.array_equal(*pair) for pair in pairs]
            if sum(differ) == 1 and all(a.dtype.kind == b.dtype.kind for a, b in pairs):
                joined = zip(pairs, differ, strict=True)
                boxes[index] = tuple(np.concatenate(p) if d else p[0] for p, d in joined)
                break
        else:
            boxes.append(new)
    return tuple(boxes)
