"""A step of a call, which `plan` prints and `learn` runs, and what the steps hand on."""

import logging
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from daskgraph.cleaning.findings import Findings
from daskgraph.cleaning.probe import Kept
from daskgraph.comparison.result import Comparison
from daskgraph.covariance.statistics import Statistics
from daskgraph.covariance.summary import Totals
from daskgraph.covariance.sums import Array, CellSums, GramSums
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.streaming.engine import Stream, Sweeps
from daskgraph.streaming.prepared import Prepared

# What an earlier step may find, and a later one depend on.
GAPS, FLAWS, GAIN, WEAK_EDGES = (
    "gaps are scattered",
    "there are flaws to mend",
    "a mode can gain",
    "edges are too weak for the sketch",
)

MEMORY = "the memory is long"

_logger = logging.getLogger(__name__)


@dataclass
class Work:
    """What the steps have made so far. Dictionaries and lists are by group."""

    prepared: Prepared
    first_read: dict[int, Any] | None = None  # its totals, if they were computed lazily
    conditions: set[str] = field(default_factory=set)
    cells: dict[int, CellSums] = field(default_factory=dict)  # of the values as they are stored
    kept: dict[int, Kept] = field(default_factory=dict)
    for_bounds: dict[int, Kept] = field(default_factory=dict)  # held, with the probe of all cells
    findings: dict[int, Findings] = field(default_factory=dict)
    lag_one: dict[int, dict[int, Array]] = field(default_factory=dict)
    totals: dict[int, Totals] = field(default_factory=dict)  # held, once they are final
    shared: set[int] = field(default_factory=set)  # whose cells have all of the samples or none
    statistics: list[Statistics] = field(default_factory=list)
    for_solves: list[Statistics] = field(default_factory=list)  # the same, but held
    graphs: list[FactorGraphs] = field(default_factory=list)
    memory: float = 0.0  # the share of the sample before that a comparison subtracts
    blocks: dict[int, dict[int, GramSums]] = field(default_factory=dict)  # that it shuffles
    comparisons: dict[Hashable, Comparison] = field(default_factory=dict)  # by mode
    passed_on: Any = None  # from one step of a route to its next


@dataclass(frozen=True, repr=False, eq=False)
class Step:
    """Something that a call does. One that reads has the stream and the sweeps that it reads by."""

    name: str
    run: Callable[[Work], None]
    stream: Stream | None = None
    sweeps: Sweeps = ()
    extra_bytes: int = 0  # that a task holds beside what its sweep was planned for
    only_if: tuple[str, ...] = ()  # any of these conditions
    operations: float = 0  # of BLAS in float64, beside reading and summing
    count_other_tasks: Callable[[], int] = int  # than those that read, and those that merge sums

    @property
    def reads(self) -> int:
        return self.stream.reads(self.sweeps) if self.stream else 0

    @property
    def tasks(self) -> int:
        once = sum(sweep.n_regions * len(sweep.runs()) for sweep in self.sweeps)
        return once * self.stream.n_rounds if self.stream else 0

    @property
    def peak_bytes(self) -> int:
        return max((sweep.peak_bytes for sweep in self.sweeps), default=0) + self.extra_bytes


def run_steps(steps: Iterable[Step], work: Work) -> Work:
    for step in steps:
        if not step.only_if or work.conditions.intersection(step.only_if):
            _logger.debug("Step: %s", step.name)
            step.run(work)
    return work
