"""What the caller asked for, as far as that decides how a source is opened."""

import math
import numbers
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.errors import InputTypeError

# One name, or a list of names that become a dimension.
Variables = Hashable | list[Hashable]

# What stands for a missing value: words such as "MM", and numbers such as -200.
Mark = str | float
Missing = Mark | Iterable[Mark] | None

# The dimensions that several variables become, and several files that nothing else tells apart.
VARIABLE, FILE = "variable", "file"


@dataclass(frozen=True)
class Choice:
    """The arguments that pick the values out of a file, a Dataset or a table."""

    variable: Variables
    samples: list[Hashable]
    labelling: list[Hashable]  # variables or columns that label the samples, and hold no values
    budget: int  # the bytes of a table that may be held in memory
    missing: tuple[Mark, ...] = ()  # as `marks_in` returns them
    among_files: bool = False  # other files may hold the variables that this one lacks
    joins_dates: bool = True  # whether parts of a date that `samples` lists become one dimension

    @property
    def missing_words(self) -> tuple[str, ...]:
        return tuple(mark for mark in self.missing if isinstance(mark, str))

    @property
    def variables(self) -> list[Hashable]:
        if isinstance(self.variable, list):
            return self.variable
        return [] if self.variable is None else [self.variable]


def marks_in(missing: Missing) -> tuple[Mark, ...]:
    """Return the numbers in order and then the words, once each. "-200" is a number."""
    if missing is None:
        return ()
    given: Any = missing.ravel() if isinstance(missing, np.ndarray) else missing
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    marks = {_mark(each) for each in (given if is_several else [given])}
    words = sorted(mark for mark in marks if isinstance(mark, str))
    return (*sorted(m for m in marks if not isinstance(m, str) and not math.isnan(m)), *words)


def _mark(given: Any) -> Mark:
    if isinstance(given, bool) or not isinstance(given, str | numbers.Real):
        raise InputTypeError(
            f'missing= takes numbers and words, such as [-200, "MM"], and {given!r} is neither.'
        )
    if isinstance(given, numbers.Integral):
        return int(given)
    if not isinstance(given, str):
        # The float32 -99.9 is written as -99.9, though it is another double.
        number = float(str(given) if isinstance(given, np.floating) else given)
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    for parse in (int, float):
        with suppress(ValueError):
            return _mark(parse(given))
    return given.strip()
