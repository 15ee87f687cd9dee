"""A box is a region of an array: one slice of step 1 for each axis."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

Box = tuple[slice, ...]


def as_box(index: Any, shape: Sequence[int]) -> Box | None:
    """Return an index as a box with explicit ends, or None if it is no box or an empty one."""
    if not isinstance(index, tuple) or [type(span) for span in index] != [slice] * len(shape):
        return None
    ranges = [range(size)[span] for size, span in zip(shape, index, strict=True)]
    is_box = all(each and each.step == 1 for each in ranges)
    return tuple(slice(each.start, each.stop) for each in ranges) if is_box else None


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def relative(box: Box, origin: Iterable[int]) -> Box:
    return tuple(slice(s.start - at, s.stop - at) for s, at in zip(box, origin, strict=True))


def chunk_position(box: Box, chunk_shape: Sequence[int]) -> tuple[int, ...]:
    """Return the place, in the grid of chunks, of the chunk in which a box starts."""
    return tuple(span.start // size for span, size in zip(box, chunk_shape, strict=True))


def split(box: Box, chunk_shape: Sequence[int]) -> list[Box]:
    """Cut a box where chunks meet."""
    spans = (
        [slice(max(at, s.start), min(at + n, s.stop)) for at in range(s.start // n * n, s.stop, n)]
        for s, n in zip(box, chunk_shape, strict=True)
    )
    return list(itertools.product(*spans))
