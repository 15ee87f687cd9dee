"""From covariances to graphs: one Dask task for each factor, and more for its resamples."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.typing import Key

from daskgraph import solvers
from daskgraph.cleaning.options import removes_drivers
from daskgraph.covariance.flaws import flaws_of
from daskgraph.covariance.statistics import Statistics, halves_of, normalised
from daskgraph.covariance.sums import Array, GramSums
from daskgraph.errors import InputError, listing
from daskgraph.labels import label_text, plain
from daskgraph.pipeline.options import Options
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.graph_format import restore_diagnostics
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.progress import show_effort
from daskgraph.runtime.scheduler import cores_for_solves, named_task, run
from daskgraph.runtime.threads import blas_threads
from daskgraph.solvers import ModeInput, strengths
from daskgraph.storage.location import Location
from daskgraph.streaming.checkpoint import Checkpoint

_THREADED_NODES = 200  # below this, BLAS threads cost more than they save
_RESAMPLES_PER_TASK = 10

Blocks = Sequence[tuple[Array, Array]]  # the Gram matrix and the counts of each block of samples
Inputs = Sequence[tuple[ModeInput, Blocks]]  # for the modes that are solved together


@dataclass(frozen=True, repr=False, eq=False)
class Learner:
    """A method with its options, and how it is to be run."""

    method: str
    options: Mapping[str, Any]
    resamples: int = 0
    removes_drivers: bool = False
    checkpoint: Checkpoint | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, options: Options, folder: Location | None = None) -> "Learner":
        """Give a checkpoint's `folder` only once the data have claimed it, or else none is used."""
        how = options.method, options.of_method, options.resamples, removes_drivers(options.clean)
        learner = cls(*how, progress=options.progress)
        checkpoint = Checkpoint.claim(folder, "graphs", learner.describe()) if folder else None
        return dataclasses.replace(learner, checkpoint=checkpoint)

    def solve_now(
        self, each: Sequence[Statistics], title: str, held: Sequence[Statistics] = ()
    ) -> list[FactorGraphs]:
        """Solve the modes of all these statistics side by side. The workers may hold copies."""
        built = []
        for own, there in zip(each, held or each, strict=True):
            sizes = {mode: own.scope.sizes[mode] for mode in ModeCovariances(own)}
            built.append(self.build(named_task("covariances", ModeCovariances, there), sizes))
        together = named_task("groups", lambda *each: each, *(graphs for graphs, _ in built))
        solves = [key for _, keys in built for key in keys]
        return list(run(together, solves, title, self.progress, here=not solves))

    def describe(self) -> dict[str, Any]:
        found = {"method": self.method, "options": plain(self.options), "resamples": self.resamples}
        return found | ({"removes_drivers": True} if self.removes_drivers else {})

    def build(
        self, covariances: Delayed | ModeCovariances, sizes: Mapping[Hashable, int]
    ) -> tuple[Delayed, list[Key]]:
        """Return the graphs of the modes in `sizes`, lazily, and the keys of the solves."""
        modes = list(sizes)
        units = [modes] if solvers.is_joint(self.method) and modes else [[mode] for mode in modes]
        every, step = range(self.resamples), _RESAMPLES_PER_TASK
        runs = [every[start : start + step] for start in every[::step]]
        large = [max(sizes[mode] for mode in unit) >= _THREADED_NODES for unit in units]
        cores = cores_for_solves(sum(large) * (1 + len(runs)))
        if not isinstance(covariances, Delayed):
            covariances = named_task("covariances", lambda given: given, covariances)
        tasks = []
        for unit, threaded in zip(units, large, strict=True):
            # The dashboard would drop a word after a hyphen unless it were all letters.
            name = "_".join(map(str, unit)).replace("-", "_")
            inputs = named_task(f"covariance_{name}", _inputs, covariances, unit, self)
            share = cores if threaded else 1
            tasks.append(named_task(f"solve_{name}", self.solve, inputs, share, name))
            tasks += [
                named_task(f"resample_{name}", self.count_edges, inputs, share, draws)
                for draws in runs
            ]
        graphs = named_task("graphs", self.assemble, covariances, units, *tasks)
        return graphs, [task.key for task in tasks]

    def solve(self, inputs: Inputs, cores: int, name: str) -> list[solvers.Solution]:
        def work() -> dict[str, Any]:
            report = None if self.progress is False else show_effort(f"solve {name}")
            found = self._solve([mode for mode, _ in inputs], cores, report)
            notes = [dataclasses.asdict(solution.diagnostics) for solution in found]
            weights = {str(n): solution.adjacency for n, solution in enumerate(found)}
            scores = {f"scores_{n}": solution.scores for n, solution in enumerate(found)}
            unscaled = {f"strengths_{n}": solution.strengths for n, solution in enumerate(found)}
            return {"diagnostics": json.dumps(plain(notes)), **weights, **scores, **unscaled}

        saved = self._remembered("factor", inputs, None, work)
        solutions = []
        for n, notes in enumerate(json.loads(str(saved["diagnostics"]))):
            diagnostics, unscaled = restore_diagnostics(notes), saved.get(f"strengths_{n}")
            if unscaled is None and diagnostics.stage != "local":  # an earlier release solved it
                unscaled = strengths.of_covariance(np.asarray(inputs[n][0].covariance))
            scores = saved.get(f"scores_{n}")
            solutions.append(solvers.Solution(saved[str(n)], diagnostics, scores, unscaled))
        return solutions

    def count_edges(self, inputs: Inputs, cores: int, draws: range) -> list[Array]:
        """Count, for each edge, the resamples in `draws` that have it."""

        def work() -> dict[str, Any]:
            counts = {str(n): np.zeros_like(mode.covariance) for n, (mode, _) in enumerate(inputs)}
            for resample in draws:
                halves = [_resampled(mode, blocks, resample) for mode, blocks in inputs]
                for n, solution in enumerate(self._solve(halves, cores)):
                    # Best guesses at noise agree with each other, since the halves overlap.
                    if solution.diagnostics.significant is not False:
                        counts[str(n)] += solution.adjacency > 0
            return counts

        saved = self._remembered("resamples", inputs, draws, work)
        return [saved[str(n)] for n in range(len(inputs))]

    def _solve(
        self, modes: Sequence[ModeInput], cores: int, report: Callable[[float], None] | None = None
    ) -> list[solvers.Solution]:
        with blas_threads(min(cores, CPU_COUNT)):
            return solvers.solve_modes(modes, self.method, self.options, report)

    def _remembered(
        self, kind: str, inputs: Inputs, draws: range | None, work: Callable[[], dict]
    ) -> dict[str, Any]:
        """Do `work`, unless the checkpoint has its result for these very covariances."""
        if self.checkpoint is None:
            return work()
        identity = [_identity(mode) for mode, _ in inputs]
        piece = self.checkpoint.piece([identity, draws, len(inputs[0][1])], kind)
        if piece.is_whole():
            return piece.load()
        result = work()
        piece.save(result)
        return result

    def assemble(
        self, covariances: ModeCovariances, units: Sequence[Sequence[Hashable]], *results: Any
    ) -> FactorGraphs:
        graphs, each = [], len(results) // max(len(units), 1)
        for number, unit in enumerate(units):
            solutions, *counts = results[number * each : (number + 1) * each]
            for n, mode in enumerate(unit):
                template = covariances[mode].drop_attrs(deep=False)
                solution = solutions[n]
                values = {
                    key: getattr(solution, key) for key in ("adjacency", "scores", "strengths")
                }
                if counts:
                    shares = sum(draws[n] for draws in counts) / self.resamples
                    values["stability"] = np.where(solution.adjacency > 0, shares, 0)
                matrices = {
                    name: template.copy(data=matrix).rename(name)
                    for name, matrix in values.items()
                    if matrix is not None
                }
                graphs.append(FactorGraph(diagnostics=solution.diagnostics, **matrices))
        modes = {"modes": [str(graph.mode) for graph in graphs]}
        provenance = covariances.provenance | modes | self.describe()
        if driven := [g.mode for g in graphs if g.diagnostics.drivers_removed]:
            done = (
                f"drivers: a few signals that all nodes share were set aside for {listing(driven)}"
            )
            provenance["cleaned"] = [*provenance.get("cleaned", ()), done]
        return FactorGraphs(graphs, provenance, covariances._statistics.regressors)


def _identity(mode: ModeInput) -> list[Any]:
    """All that a solve depends on. What format 1 lacked counts only if it is there."""
    identity: list[Any] = [_hash(mode.covariance), mode.n_samples, mode.n_effective, mode.labels]
    identity += [[_hash(half), share] for half, share in mode.halves or ()]
    identity += [list(dataclasses.astuple(flaw)) for flaw in mode.flaws]
    return identity + ["without drivers"] * mode.remove_drivers


def _hash(matrix: Any) -> str:
    return hashlib.sha256(matrix.tobytes()).hexdigest()


def _inputs(covariances: ModeCovariances, modes: Sequence[Hashable], learner: Learner) -> Inputs:
    statistics, resamples = covariances._statistics, learner.resamples
    drivers = learner.removes_drivers or removes_drivers(statistics.cleaning.get("clean"))
    blocks: Sequence[GramSums] = statistics.blocks if resamples else ()
    if resamples and len(blocks) < 2:
        raise InputError(
            "Stability needs the covariances of at least two blocks of samples. Pass blocks=20 to "
            "mode_covariances, for every part that is merged."
        )
    inputs = []
    for mode in modes:
        matrix, axis = covariances[mode], statistics.scope.axis(mode)
        counts = max(matrix.attrs["n_samples"], 1), matrix.attrs["n_effective"]
        labels, flaws = label_text(matrix.coords, mode, len(matrix)), flaws_of(statistics, mode)
        own = ModeInput(matrix.values, *counts, labels, halves_of(statistics, axis), flaws, drivers)
        inputs.append((own, [(block.grams[axis], block.counts[axis]) for block in blocks]))
    return inputs


def _resampled(mode: ModeInput, blocks: Blocks, resample: int) -> ModeInput:
    """Draw half of the blocks; the next resample takes the other half (Shah and Samworth 2013).

    Unlike a bootstrap sample, a half is exactly as noisy as its own count of fibres implies.
    """
    order = np.random.default_rng(resample // 2).permutation(len(blocks))
    chosen = order[resample % 2 :: 2]
    gram, count = (sum(blocks[block][part] for block in chosen) for part in (0, 1))
    share = np.sum(count) / max(sum(counts.sum() for _, counts in blocks), 1)
    nominal, effective = (max(1.0, (n or 0) * share) for n in (mode.n_samples, mode.n_effective))
    covariance = normalised(np.asarray(gram), np.asarray(count))
    return ModeInput(covariance, nominal, effective, remove_drivers=mode.remove_drivers)
