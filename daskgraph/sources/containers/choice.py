"""What the caller asked for, as far as that decides how a source is opened."""

from collections.abc import Hashable
from dataclasses import dataclass

# One name, or a list of names that become a dimension.
Variables = Hashable | list[Hashable]

# The dimensions that several variables become, and several files that nothing else tells apart.
VARIABLE, FILE = "variable", "file"


@dataclass(frozen=True)
class Choice:
    """The arguments that pick the values out of a file, a Dataset or a table."""

    variable: Variables
    samples: list[Hashable]
    labelling: list[Hashable]  # variables or columns that label the samples, and hold no values
    budget: int  # the bytes of a table that may be held in memory

    @property
    def variables(self) -> list[Hashable]:
        if isinstance(self.variable, list):
            return self.variable
        return [] if self.variable is None else [self.variable]
