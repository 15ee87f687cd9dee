"""Count the work of a search, so that it is bounded for every input and can show progress."""

from collections.abc import Callable
from dataclasses import dataclass

# Work is counted in eigendecompositions of the covariance, not timed, so results are repeatable.
MODEL, HESSIAN_PRODUCT, TEMPLATE_STEP, ROOT_STEP = 3.0, 0.6, 1.0, 2.5
# What a search may spend. With the two halves, which may spend less, a solve stays under 300.
SEARCH_LIMIT, HALF_LIMIT = 110.0, 60.0


@dataclass
class Effort:
    """The work that a search has done, and may do."""

    limit: float
    report: Callable[[float], object] | None = None  # is told the share of the limit spent
    spent: float = 0.0
    cut_short: bool = False

    def spend(self, work: float) -> None:
        """Record work that has been done."""
        self.spent += work
        if self.report:
            self.report(min(self.spent / self.limit, 1))

    def allows(self, work: float) -> bool:
        """Whether this much is left. If not, the search counts as cut short."""
        enough = self.spent + work <= self.limit
        self.cut_short |= not enough
        return enough
