"""Mask the numbers that the caller declared with `missing=`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskgraph.sources.containers.choice import Mark
from daskgraph.sources.lazy_array import Packing, Source
from daskgraph.sources.reader import as_plain
from daskgraph.sources.values.views import converted


@dataclass(frozen=True)
class _Masking:
    dtype: np.dtype[Any]  # of the result
    numbers: tuple[float, ...]
    margin: float

    def __call__(self, block: Any) -> NDArray[Any]:
        values = as_plain(block)
        masked = values.astype(self.dtype)
        for number in self.numbers:
            is_mark = np.abs(values - number) < self.margin if self.margin else values == number
            masked[is_mark] = np.nan
        return masked


def without_marks(source: Source, marks: Sequence[Mark]) -> Source:
    """Return the source with NaN for the numbers among `marks`. Only a table can hold the words."""
    numbers = [mark for mark in marks if not isinstance(mark, str)]
    if not numbers:
        return source
    margin = 0.0
    if source.packing is not None:
        numbers = [_unpacked(number, source.packing) for number in numbers]
        margin = abs(source.packing.scale) / 2
    elif source.dtype.kind == "f":
        numbers = [each for number in numbers for each in _roundings(number, source.dtype)]
    rule = _Masking(np.result_type(source.dtype, np.float32), tuple(numbers), margin)
    masked = converted(source, rule, rule.dtype)
    return replace(masked, decodings=(*source.decodings, repr(rule)))


def _unpacked(number: float, packing: Packing) -> float:
    """A number that is too large to be packed can only be meant as it is stored."""
    scale, offset, dtype = packing
    stored, limits = np.round((number - offset) / scale), np.iinfo(dtype)
    return float((stored if limits.min <= stored <= limits.max else number) * scale + offset)


def _roundings(number: float, dtype: np.dtype[Any]) -> list[float]:
    """-99.9 is another number in each type, and a double may once have been a float."""
    with np.errstate(over="ignore"):
        rounded = {float(dtype.type(number)), float(dtype.type(np.float32(number)))}
    return sorted(each for each in rounded if np.isfinite(each) == np.isfinite(float(number)))
