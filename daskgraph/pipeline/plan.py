"""The plan of a computation: how the data will be read, and what that will cost."""

import html
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
from dask.utils import format_bytes

from daskgraph import solvers
from daskgraph.cleaning.inspection import SEARCH_COPIES
from daskgraph.labels import labels_along
from daskgraph.large.passes import BYTES_PER_NODE
from daskgraph.pipeline.local_steps import plan_local
from daskgraph.pipeline.memory import peak_bytes, planned_steps
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.request import Request
from daskgraph.pipeline.step import FLAWS, GAIN, GAPS
from daskgraph.pipeline.time_estimate import step_seconds
from daskgraph.results.reading import describe_reading


@dataclass(frozen=True)
class PlannedStep:
    name: str
    reads: int
    tasks: int
    only_if: str

    def __str__(self) -> str:
        reads = f": {self.reads} read{'s' * (self.reads > 1)}" * bool(self.reads)
        reads += f", {self.tasks:,} task{'s' * (self.tasks > 1)}" * bool(self.tasks)
        return f"{self.name}{reads}" + f", if {self.only_if}" * bool(self.only_if)


@dataclass(frozen=True, repr=False)
class Plan:
    """What a call will read, run and hold. Sizes are in bytes.

    Attributes
    ----------
    source, sizes, chunks, nbytes
        Where the data are, their length along each dimension, their number of chunks, and their
        size once decompressed.
    read_as
        How the source is read: its layout, samples and nodes, and for a table how much is missing.
    strategy : {"slabs", "panels", "pairs", "none"}
        What one task holds: whole samples, all the nodes of some modes, or two bands of one mode.
    reads, reads_with_gaps, bytes_read
        How often each chunk is read; the same if values turn out to be missing at scattered
        places; and the bytes that `reads` come to.
    reads_with_cleaning
        The most reads, if cleaning was asked for and finds something to mend.
    checks
        Whether reproducibility is measured and flaws are looked for. That takes sample dimensions.
    tasks, peak_memory, memory_limit
        The number of tasks that read, the most that one of them holds, and what it may hold.
    search_memory
        What the calling process holds while it looks for flaws. The data's sizes fix that.
    pass_seconds, cores
        A rough time for the `reads`, their sums and any screening, and the cores that it assumes:
        those of the cluster, or of this machine. A slow store takes longer.
    method, solve_memory, solve_seconds
        The method, and for each mode the memory that it needs and a rough time on one core. Data
        that no filter fits can take "auto" five times as long. Resamples are not counted.
    screening_tasks
        For each mode that the local solve takes, the tasks that compare its nodes with each other.
    steps
        What the call does, in order. Each has a `name`, its `reads` and `tasks`, and in `only_if`
        what the data must show for it to be taken. Tasks that only merge sums are not counted.
    """

    source: str
    sizes: Mapping[Hashable, int]
    method: str
    solve_memory: Mapping[Hashable, int]
    chunks: int = 0
    nbytes: int = 0
    strategy: str = "none"  # as for covariances, which leave nothing to read
    reads: int = 0
    reads_with_gaps: int = 0
    reads_with_cleaning: int = 0
    checks: bool = False
    tasks: int = 0
    peak_memory: int = 0
    memory_limit: int = 0
    pass_seconds: float = 0.0
    cores: int = 0
    screening_tasks: Mapping[Hashable, int] = field(default_factory=dict)
    steps: tuple[PlannedStep, ...] = ()
    search_memory: int = 0
    read_as: str = ""

    @property
    def bytes_read(self) -> int:
        return self.nbytes * self.reads

    @property
    def solve_seconds(self) -> dict[Hashable, float]:
        """A rough time for the solve of each mode, on one core."""
        methods = dict.fromkeys(self.solve_memory, self.method)
        methods |= dict.fromkeys(self.screening_tasks, "local")
        return {mode: solvers.solve_seconds(by, self.sizes[mode]) for mode, by in methods.items()}

    def __repr__(self) -> str:
        shape = ", ".join(f"{dim}: {size:,}" for dim, size in self.sizes.items())
        chunks = "1 chunk" if self.chunks == 1 else f"{self.chunks:,} chunks"
        reads = f"{self.reads} of each chunk, {format_bytes(self.bytes_read)} in all"
        if self.reads_with_gaps > self.reads:
            reads += f"; {self.reads_with_gaps} if gaps are scattered"
        if self.reads_with_cleaning > self.reads:
            reads += f"; up to {self.reads_with_cleaning} if there are flaws to mend"
        peak, limit = format_bytes(self.peak_memory), format_bytes(self.memory_limit)
        cores = "1 core" if self.cores == 1 else f"{self.cores:,} cores"
        checks = f"halves, and a search for flaws in {format_bytes(self.search_memory)}"
        rows = [
            ("data", f"({shape}), {format_bytes(self.nbytes)} in {chunks}"),
            ("read as", self.read_as),
            ("strategy", self.strategy),
            ("reads", reads),
            ("checks", checks if self.checks else "none, since there are no samples"),
            ("tasks", f"{self.tasks:,} that read and sum, and more that merge the sums"),
            ("memory per task", f"{peak} at peak, of {limit} allowed"),
            ("time to read", f"about {_rounded(self.pass_seconds)} on {cores}, with the sums"),
            *((f"step {number}", str(step)) for number, step in enumerate(self.steps, 1)),
        ]
        rows = rows if self.reads else []
        for mode, need in self.solve_memory.items():
            tasks = self.screening_tasks.get(mode)
            how = f"'local', screened in {tasks:,} tasks" if tasks else repr(self.method)
            text = f"{self.sizes[mode]:,} nodes by {how}, {format_bytes(need)}"
            seconds = _rounded(self.solve_seconds[mode])
            rows.append((f"solve {mode}", f"{text}, about {seconds} on one core"))
        width = max(len(name) for name, _ in rows)
        return "\n".join([f"Plan for {self.source}", *(f"  {n:{width}}  {v}" for n, v in rows)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _rounded(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 2 else f"{max(seconds, 0.1):.1f} s"


def solve_memory(sizes: Mapping[Hashable, int], method: str) -> dict[Hashable, int]:
    return {mode: solvers.solve_bytes(method, size) for mode, size in sizes.items()}


def _read_as(request: Request) -> str:
    stream, stored = request.stream, request.stored
    coords, share = stream.source.coords, None
    nodes = {dim: (size, labels_along(coords, dim)) for dim, size in stream.cell_sizes.items()}
    if stored.reading and stored.in_memory:  # such as a table, which was read as it was opened
        share = float(np.isnan(stored.values[tuple(slice(0, n) for n in stored.shape)]).mean())
    return describe_reading(stored.reading, len(stream.timeline), stream.sample_dims, nodes, share)


def describe_plan(request: Request) -> Plan:
    steps, stream, method = planned_steps(request), request.stream, request.options.method
    source, peak = stream.source, peak_bytes(steps)
    # A refinement is counted whole, since it seldom stops short.
    expected = [step for step in steps if step.only_if in ((), (GAIN,))]

    def reads_if(*conditions: str) -> int:
        return sum(s.reads for s in steps if s in expected or set(s.only_if) & set(conditions))

    preparation = Preparation(request)
    sweeps = preparation.gram_sweeps
    strategy = "slabs" if len(sweeps) == 1 else "panels"
    cores = stream.cores
    local = plan_local(preparation)
    return Plan(
        source=source.origin,
        read_as=_read_as(request),
        sizes=source.sizes,
        chunks=math.prod(map(len, source.chunks or ())),
        nbytes=source.nbytes,
        strategy="pairs" if any(sweep.paired is not None for sweep in sweeps) else strategy,
        reads=reads_if(),
        reads_with_gaps=reads_if(GAPS),
        reads_with_cleaning=reads_if(FLAWS),
        checks=request.checks,
        search_memory=SEARCH_COPIES * preparation.inspection.probe_bytes[0]
        if request.checks
        else 0,
        pass_seconds=sum(step_seconds(step, cores) for step in expected),
        cores=cores,
        tasks=sum(step.tasks for step in expected),
        peak_memory=peak,
        memory_limit=max(stream.budget, peak),
        method=method,
        solve_memory=solve_memory(request.mode_sizes, method)
        | {each.mode: BYTES_PER_NODE * each.size for each in local},
        screening_tasks={each.mode: each.screening_tasks for each in local},
        steps=tuple(
            PlannedStep(s.name, s.reads, s.tasks + s.count_other_tasks(), " or ".join(s.only_if))
            for s in steps
        ),
    )
