"""Take a range of a stored array, which is then still read straight from its files."""

import bisect
import itertools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskgraph.errors import InputError
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Box, Reader


def select_labels(source: Source, name: str, first: str, last: str) -> Source:
    """Keep the labels from `first` to `last`, both included."""
    (dim,) = source.find_dims(name)
    index = source.coords.indexes.get(dim)
    if index is None:
        raise InputError(f"{dim!r} has no coordinate, so --select has no labels to look for.")
    try:
        ends = [_label(end, index.dtype) for end in (first, last)]
        kept = np.arange(len(index))[index.slice_indexer(*ends)]
    except (KeyError, TypeError, ValueError):
        kept = np.arange(0)
    if not len(kept) or kept[-1] - kept[0] + 1 != len(kept):
        span = f"runs from {index[0]} to {index[-1]}" if len(index) else "is empty"
        raise InputError(
            f"{first!r} to {last!r} is no stretch of {dim!r}, which {span}. "
            "Give --select two labels in that order."
        )
    return _window(source, dim, int(kept[0]), int(kept[-1]) + 1)


def _label(text: str, dtype: np.dtype[Any]) -> Any:
    if not text or dtype.kind not in "iuf":
        return text or None  # pandas reads dates from text
    if dtype.kind == "f":
        return dtype.type(text)  # rounded as the labels were, or 0.1 would miss a float32 0.1
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def select_part(source: Source, sample_dims: list[str], part: int, parts: int) -> Source:
    """Keep one of `parts` runs of samples, cut between chunks if there are enough of those."""
    if not sample_dims:
        raise InputError("--part divides the samples, so it needs --sample-dims.")
    dim = max(source.find_dims(sample_dims), key=source.sizes.__getitem__)
    size = source.sizes[dim]
    if size < 2 * parts:
        raise InputError(
            f"{dim!r} has {size} samples, too few for {parts} parts of two or more. "
            "Ask for fewer parts."
        )
    cuts = [size * number // parts for number in range(parts + 1)]
    if source.chunks:
        edges = [0, *itertools.accumulate(source.chunks[source.dims.index(dim)])]
        aligned = [edges[bisect.bisect_left(edges, cut)] for cut in cuts]
        cuts = aligned if min(np.diff(aligned)) >= max(2, size // parts // 2) else cuts
    return _window(source, dim, cuts[part - 1], cuts[part])


def _window(source: Source, dim: Hashable, start: int, stop: int) -> Source:
    axis, chunks = source.dims.index(dim), source.chunks
    if chunks:
        inner = [edge for edge in itertools.accumulate(chunks[axis]) if start < edge < stop]
        sizes = tuple(b - a for a, b in itertools.pairwise([start, *inner, stop]))
        chunks = (*chunks[:axis], sizes, *chunks[axis + 1 :])
    labels = source.coords.to_dataset().isel({dim: slice(start, stop)}, missing_dims="ignore")
    return replace(
        source,
        values=Reader(_Window(source.values, axis, start, stop), source.dims),
        chunks=chunks,
        coords=labels.coords,
        origin=f"{source.origin} [{dim} {start}:{stop}]",
    )


@dataclass(frozen=True, eq=False)
class _Window:
    values: Any
    axis: int
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, ...]:
        whole = self.values.shape
        return (*whole[: self.axis], self.stop - self.start, *whole[self.axis + 1 :])

    def __getitem__(self, box: Box) -> NDArray[Any]:
        low, high, _ = box[self.axis].indices(self.stop - self.start)
        span = slice(self.start + low, self.start + high)
        return self.values[(*box[: self.axis], span, *box[self.axis + 1 :])]
