"""Remember which samples were summed, so that none is added twice."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskgraph.sources.joining.samples import are_alike, comparable, sample_labels, shared_samples

# A box of samples: the labels along each sample dimension. All their combinations were summed.
SampleBox = tuple[NDArray[Any], ...]


def sample_boxes(
    coords: xr.Coordinates, dims: Sequence[Hashable], members: NDArray[np.bool_] | None
) -> tuple[SampleBox, ...]:
    """Describe the samples, or nothing if their labels cannot identify them."""
    found = (sample_labels(coords, dim) for dim in dims)
    box = tuple(comparable(labels) for labels in found if labels is not None)
    if not dims or len(box) < len(dims):
        return ()
    if members is None:
        return (box,)
    axes = range(len(dims))
    used = [members.any(tuple(other for other in axes if other != axis)) for axis in axes]
    if not members[np.ix_(*used)].all():
        return ()
    return (tuple(labels[mask] for labels, mask in zip(box, used, strict=True)),)


def overlap(mine: Sequence[SampleBox], theirs: Sequence[SampleBox]) -> SampleBox | None:
    """Return some samples that both hold, if there are any."""
    for box in mine:
        for other in theirs:
            shared = tuple(shared_samples(*pair) for pair in zip(box, other, strict=True))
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
            if sum(differ) == 1 and all(are_alike(*pair) for pair in pairs):
                joined = zip(pairs, differ, strict=True)
                boxes[index] = tuple(np.concatenate(p) if d else p[0] for p, d in joined)
                break
        else:
            boxes.append(new)
    return tuple(boxes)
