"""The options that define a covariance."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from daskgraph.sources.containers.choice import Mark
from daskgraph.sources.stacking import Stack


@dataclass(frozen=True)
class Settings:
    """The options that define a covariance."""

    sample_dims: tuple[Hashable, ...]
    modes: tuple[Hashable, ...]
    center: bool = True
    standardize: bool = False
    stack: Stack = field(default_factory=dict)
    local_modes: tuple[Hashable, ...] = ()  # those besides `modes`, which get no covariance
    independent: Hashable = None
    missing: tuple[Mark, ...] = ()

    def describe(self) -> dict[str, Any]:
        stack = {str(mode): [str(dim) for dim in dims] for mode, dims in self.stack.items()}
        if_used: dict[str, Any] = {
            "stack": stack,
            "local_modes": [str(mode) for mode in self.local_modes],
        }
        if_used["independent"] = self.independent and str(self.independent)
        # JSON has no infinity.
        if_used["missing"] = [str(m) if m in (math.inf, -math.inf) else m for m in self.missing]
        return {
            "sample_dims": [str(dim) for dim in self.sample_dims],
            "modes": [str(mode) for mode in self.modes],
            "center": self.center,
            "standardize": self.standardize,
        } | {name: value for name, value in if_used.items() if value}
