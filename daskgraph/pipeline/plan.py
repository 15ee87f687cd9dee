"""The plan of a computation: how the data will be read, and what that will cost."""

import html
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskgraph import solvers
from daskgraph.covariance.passes import CovariancePasses
from daskgraph.pipeline.large_modes import BYTES_PER_NODE, plan_local
from daskgraph.pipeline.time_estimate import operations_per_second, pass_seconds
from daskgraph.runtime.scheduler import count_cores


@dataclass(frozen=True, repr=False)
class Plan:
    """What a call will read, run and hold. Sizes are in bytes.

    Attributes
    ----------
    source, sizes, chunks, nbytes
        Where the data are, their length along each dimension, their number of chunks, and their
        size once decompressed.
    strategy : {"slabs", "panels", "pairs", "none"}
        What one task holds: whole samples, all the nodes of some modes, or two bands of one mode.
    reads, reads_with_gaps, bytes_read
        How often each chunk is read; the same if values turn out to be missing at scattered
        places; and the bytes that `reads` come to.
    reads_with_cleaning
        The most reads, if cleaning was asked for and finds something to mend.
    checks
        Whether reproducibility is measured and flaws are looked for. That takes sample dimensions,
        and a little room in the budget.
    tasks, peak_memory, memory_limit
        The number of tasks that read, the most that one of them holds, and what it may hold.
    pass_seconds, cores
        A rough time for the `reads`, their sums and any screening, and the cores that it assumes:
        those of the cluster, or of this machine. A slow store takes longer.
    method, solve_memory, solve_seconds
        The method, and for each mode the memory that it needs and a rough time on one core. Data
        that no filter fits can take "auto" five times as long. Resamples are not counted.
    screening_tasks
        For each mode that the local solve takes, the tasks that compare its nodes with each other.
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
        rows = [
            ("data", f"({shape}), {format_bytes(self.nbytes)} in {chunks}"),
            ("strategy", self.strategy),
            ("reads", reads),
            (
                "checks",
                "halves and flaws" if self.checks else "none: no samples, or too little memory",
            ),
            ("tasks", f"{self.tasks:,} that read and sum, and more that merge the sums"),
            ("memory per task", f"{peak} at peak, of {limit} allowed"),
            ("time to read", f"about {_rounded(self.pass_seconds)} on {cores}, with the sums"),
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


def describe_plan(passes: CovariancePasses, method: str) -> Plan:
    local, grams = plan_local(passes), passes.gram_sweeps if passes.settings.modes else ()
    later = grams + tuple(sweep for each in local for sweep in each.sweeps)
    source, sweeps = passes.stream.source, passes.mean_sweeps + later
    peak = max([passes.peak_bytes, *(each.peak_bytes for each in local)])
    reads = sum(sweep.reads for sweep in sweeps)
    first = sum(sweep.reads for sweep in passes.mean_sweeps or passes.gram_sweeps)
    mended = first + 1 + sum(sweep.reads for sweep in later)  # the fit takes one
    strategy = "slabs" if len(passes.gram_sweeps) == 1 else "panels"
    cores = CPU_COUNT if source.in_memory else count_cores()
    seconds = pass_seconds(sweeps, source.dtype.itemsize * (not source.in_memory), cores)
    for each in local:
        seconds += each.operations / operations_per_second() / min(cores, each.screening_tasks)
    return Plan(
        source=source.origin,
        sizes=source.sizes,
        chunks=math.prod(map(len, source.chunks or ())),
        nbytes=source.nbytes,
        strategy="pairs" if any(sweep.paired is not None for sweep in sweeps) else strategy,
        reads=reads,
        reads_with_gaps=reads * (2 if passes.settings.center and not passes.mean_sweeps else 1),
        reads_with_cleaning=mended if passes.cleaning.may_change_data else reads,
        checks=passes.checks,
        pass_seconds=seconds,
        cores=cores,
        tasks=sum(sweep.n_regions * len(sweep.runs()) for sweep in sweeps),
        peak_memory=peak,
        memory_limit=max(passes.stream.budget, peak),
        method=method,
        solve_memory=solve_memory(passes.mode_sizes, method)
        | {each.mode: BYTES_PER_NODE * each.size for each in local},
        screening_tasks={each.mode: each.screening_tasks for each in local},
    )
