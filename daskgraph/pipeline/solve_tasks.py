"""From covariances to graphs: one Dask task for each factor, and more for its resamples."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.typing import Key

from daskgraph import solvers
from daskgraph.covariance.statistics import nodes_with_outages, normalised
from daskgraph.covariance.sums import Array, Products
from daskgraph.errors import InputError, listing
from daskgraph.labels import label_text, plain
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.graph_format import restore_diagnostics
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import cores_for_solves, named_task
from daskgraph.runtime.threads import blas_threads
from daskgraph.streaming.checkpoint import Checkpoint

_THREADED_NODES = 200  # below this, BLAS threads cost more than they save
_RESAMPLES_A_TASK = 10


@dataclass(frozen=True)
class _Factor:
    """One mode's input to a solver."""

    covariance: Array
    n_samples: float
    n_effective: float
    labels: Sequence[str]
    blocks: Sequence[tuple[Array, Array]]  # the Gram matrix and the counts of each block


@dataclass(frozen=True, repr=False, eq=False)
class Learner:
    """A method with its options, and how it is to be run."""

    method: str
    options: Mapping[str, Any]
    resamples: int = 0
    checkpoint: Checkpoint | None = None

    def describe(self) -> dict[str, Any]:
        return {"method": self.method, "options": plain(self.options), "resamples": self.resamples}

    def build(
        self, covariances: Delayed | ModeCovariances, sizes: Mapping[Hashable, int]
    ) -> tuple[Delayed, list[Key]]:
        """Return the graphs of the modes in `sizes`, lazily, and the keys of the solves."""
        modes = list(sizes)
        units = [modes] if solvers.is_joint(self.method) else [[mode] for mode in modes]
        batches = [
            range(start, min(start + _RESAMPLES_A_TASK, self.resamples))
            for start in range(0, self.resamples, _RESAMPLES_A_TASK)
        ]
        large = [max(sizes[mode] for mode in unit) >= _THREADED_NODES for unit in units]
        cores = cores_for_solves(sum(large) * (1 + len(batches)))
        if not isinstance(covariances, Delayed):
            covariances = named_task("covariances", _identity, covariances)
        tasks = []
        for unit, threaded in zip(units, large, strict=True):
            # The dashboard would drop a word after a hyphen unless it were all letters.
            name = "_".join(map(str, unit)).replace("-", "_")
            factors = named_task(f"covariance_{name}", _factors, covariances, unit, self.resamples)
            share = cores if threaded else 1
            tasks.append(named_task(f"solve_{name}", self.solve, factors, share))
            tasks += [
                named_task(f"resample_{name}", self.count_edges, factors, share, batch)
                for batch in batches
            ]
        graphs = named_task("graphs", self.assemble, covariances, units, *tasks)
        return graphs, [task.key for task in tasks]

    def solve(self, factors: Sequence[_Factor], cores: int) -> list[solvers.Solution]:
        def work() -> dict[str, Any]:
            found = self._solve(factors, cores)
            notes = [dataclasses.asdict(solution.diagnostics) for solution in found]
            weights = {str(n): solution.adjacency for n, solution in enumerate(found)}
            return {"diagnostics": json.dumps(plain(notes)), **weights}

        saved = self._remembered("factor", factors, None, work)
        return [
            solvers.Solution(saved[str(n)], restore_diagnostics(notes))
            for n, notes in enumerate(json.loads(str(saved["diagnostics"])))
        ]

    def count_edges(self, factors: Sequence[_Factor], cores: int, batch: range) -> list[Array]:
        """Count, for each edge, the resamples in `batch` that have it."""

        def work() -> dict[str, Any]:
            counts = {str(n): np.zeros_like(f.covariance) for n, f in enumerate(factors)}
            for resample in batch:
                halves = [_half(factor, resample) for factor in factors]
                for n, solution in enumerate(self._solve(halves, cores)):
                    # Best guesses at noise agree with each other, since the halves overlap.
                    if solution.diagnostics.significant is not False:
                        counts[str(n)] += solution.adjacency > 0
            return counts

        saved = self._remembered("resamples", factors, batch, work)
        return [saved[str(n)] for n in range(len(factors))]

    def _solve(self, factors: Sequence[_Factor], cores: int) -> list[solvers.Solution]:
        how: dict[str, Any] = {"method": self.method, "options": self.options}
        with blas_threads(min(cores, CPU_COUNT)):
            if solvers.is_joint(self.method):
                return solvers.solve_jointly(
                    [factor.covariance for factor in factors],
                    n_samples=[factor.n_samples for factor in factors],
                    n_effective=[factor.n_effective for factor in factors],
                    labels=[factor.labels for factor in factors],
                    **how,
                )
            (factor,) = factors
            counts: dict[str, Any] = {
                "n_samples": factor.n_samples,
                "n_effective": factor.n_effective,
            }
            return [solvers.solve_factor(factor.covariance, labels=factor.labels, **counts, **how)]

    def _remembered(
        self,
        kind: str,
        factors: Sequence[_Factor],
        batch: range | None,
        work: Callable[[], dict[str, Any]],
    ) -> dict[str, Any]:
        """Do `work`, unless the checkpoint has its result for these very covariances."""
        if self.checkpoint is None:
            return work()
        identity = [
            [
                hashlib.sha256(f.covariance.tobytes()).hexdigest(),
                f.n_samples,
                f.n_effective,
                f.labels,
            ]
            for f in factors
        ]
        piece = self.checkpoint.piece([identity, batch, len(factors[0].blocks)], kind)
        if piece.is_whole():
            return piece.load()
        result = work()
        piece.save(result)
        return result

    def assemble(
        self, covariances: ModeCovariances, units: Sequence[Sequence[Hashable]], *results: Any
    ) -> FactorGraphs:
        graphs, each = [], len(results) // len(units)
        for number, unit in enumerate(units):
            solutions, *counts = results[number * each : (number + 1) * each]
            for n, mode in enumerate(unit):
                template = covariances[mode].drop_attrs(deep=False)
                adjacency = template.copy(data=solutions[n].adjacency).rename("adjacency")
                stability = None
                if counts:
                    shares = sum(batch[n] for batch in counts) / self.resamples
                    shares = np.where(solutions[n].adjacency > 0, shares, 0)
                    stability = template.copy(data=shares).rename("stability")
                notes = solutions[n].diagnostics
                warnings = (*notes.warnings, *_notes_on_outages(covariances, mode))
                notes = dataclasses.replace(notes, warnings=warnings)
                graphs.append(FactorGraph(adjacency, notes, stability))
        modes = {"modes": [str(graph.mode) for graph in graphs]}
        return FactorGraphs(graphs, covariances.provenance | modes | self.describe())


def _notes_on_outages(covariances: ModeCovariances, mode: Hashable) -> Iterator[str]:
    frame = covariances._state.frame
    nodes = nodes_with_outages(covariances._state, frame.axis(mode))
    if len(nodes) > 1:
        names = label_text(frame.labels[mode], mode, frame.sizes[mode])
        yield (
            f"These nodes have more gaps than the rest: {listing(names[n] for n in nodes)}. Any "
            "that are missing at the same times may be joined by false edges. Compare with the "
            "graph of the samples that have no such gaps."
        )


def _identity(value: Any) -> Any:
    return value


def _factors(
    covariances: ModeCovariances, modes: Sequence[Hashable], resamples: int
) -> list[_Factor]:
    state = covariances._state
    blocks: Sequence[Products] = state.blocks if resamples else ()
    if resamples and len(blocks) < 2:
        raise InputError(
            "Stability needs the covariances of at least two blocks of samples. Pass blocks=20 to "
            "mode_covariances, for every part that is merged."
        )
    factors = []
    for mode in modes:
        matrix, axis = covariances[mode], state.frame.axis(mode)
        factors.append(
            _Factor(
                covariance=matrix.values,
                n_samples=max(matrix.attrs["n_samples"], 1),
                n_effective=matrix.attrs["n_effective"],
                labels=label_text(matrix.coords, mode, len(matrix)),
                blocks=[(block.grams[axis], block.counts[axis]) for block in blocks],
            )
        )
    return factors


def _half(factor: _Factor, resample: int) -> _Factor:
    """Draw half of the blocks; the next resample takes the other half (Shah and Samworth 2013).

    Unlike a bootstrap sample, a half is exactly as noisy as its own count of fibres implies.
    """
    order = np.random.default_rng(resample // 2).permutation(len(factor.blocks))
    chosen = order[resample % 2 :: 2]
    gram, count = (sum(factor.blocks[block][part] for block in chosen) for part in (0, 1))
    share = np.sum(count) / max(sum(counts.sum() for _, counts in factor.blocks), 1)
    return dataclasses.replace(
        factor,
        covariance=normalised(np.asarray(gram), np.asarray(count)),
        n_samples=max(1.0, factor.n_samples * share),
        n_effective=max(1.0, factor.n_effective * share),
    )


def doubts(graphs: FactorGraphs, prefix: str = "") -> list[str]:
    """Return every warning of the graphs, each naming its mode."""
    return [
        f"{prefix}{mode}: {message}"
        for mode, graph in graphs.items()
        for message in graph.diagnostics.warnings
    ]
