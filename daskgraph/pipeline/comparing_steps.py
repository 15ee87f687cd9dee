"""The steps of `compare`. They take the prepared data, and the sums of each group's blocks."""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse

from daskgraph.comparison import memory, result
from daskgraph.comparison.blocks import owners_of
from daskgraph.comparison.edge_sums import EdgeSums
from daskgraph.comparison.effects import Pairs, PairSums, as_matrix
from daskgraph.comparison.outcome import Outcome, Sampling, shuffle_test
from daskgraph.covariance.sums import Array, GramSums, node_sums
from daskgraph.labels import LabelTexts, labels_along, unused_name
from daskgraph.large.passes import SUMS_PART, LocalPasses
from daskgraph.large.search import Search
from daskgraph.pipeline.covariance_steps import Summation
from daskgraph.pipeline.local_steps import plan_local, search_steps
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.step import GAPS, MEMORY, Step, Work
from daskgraph.runtime.scheduler import warn
from daskgraph.runtime.tasks import fetch
from daskgraph.solvers import strengths
from daskgraph.solvers.local.solve import conclude, far_edges_missed
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.summary import Summary

_USUAL_EDGES = 4  # for each node, in a plan. More take further reads
_ALLOWED_FOR = ("memory", "outages")  # flaws that do the test no harm
_ON_EDGES = (
    "Only the edges of the pooled graph were compared. Their strength is the arctanh of the "
    "correlation."
)
_LARGEST_CORRELATION = 1 - 1e-12  # copies of a node still get a finite strength


@dataclass(frozen=True, repr=False, eq=False)
class Comparing:
    preparation: Preparation

    def steps(self) -> Iterator[Step]:
        preparation = self.preparation
        yield Step("look for gaps and memory", self._look)
        *summing, finishing = Summation(preparation).steps()
        yield from summing
        yield Step("keep the blocks' sums", self._keep_blocks)
        yield finishing
        for mode in preparation.request.settings.modes:
            yield Step(f"shuffle the blocks of {mode}", functools.partial(self._test_pairs, mode))
        for passes in plan_local(preparation):
            yield from search_steps(preparation, passes, functools.partial(self._pool, passes))
            shares = self._shares(passes, _USUAL_EDGES * passes.size)
            run, held = functools.partial(self._test_edges, passes), self.stream.budget // 2
            name = f"sum and shuffle the edges of {passes.mode}"
            yield Step(name, run, self.stream, (passes.sweep,) * shares, held)

    @property
    def stream(self) -> Stream:
        return self.preparation.request.stream

    def _look(self, work: Work) -> None:
        """If one group needs a second read, all take it, so that their sums are made alike."""
        counts, grouping = work.prepared.counts, self.stream.grouping
        ever = np.any(list(counts.values()), axis=0)
        work.conditions.discard(GAPS)
        for group, count in counts.items():
            # Only a first read of the products shows whether all cells lack the same samples.
            full = count.max() if group in work.shared else len(grouping.timelines[group])
            if (count != full * ever).any():
                work.conditions.add(GAPS)
        if self.stream.timeline.n_members == 1:
            lengths = [len(timeline) / grouping.blocks for timeline in grouping.timelines]
            work.memory = memory.share_to_subtract(self._lag_one(work), lengths)
        if work.memory:
            work.conditions.add(MEMORY)
        if work.conditions:
            work.totals.clear()

    def _lag_one(self, work: Work, mode: Hashable = None) -> list[Array]:
        """Each group's lag-one correlations, of the probed nodes of one mode or of all."""
        groups = []
        for _, by_axis in sorted(work.lag_one.items()):
            axes = by_axis if mode is None else [self.stream.axis(mode)]
            nodes = np.concatenate([by_axis[axis] for axis in axes])
            groups.append(nodes[nodes != 0] if nodes.any() else nodes)
        return groups

    def _keep_blocks(self, work: Work) -> None:
        """Take them as they were summed. Finishing would mend each block's gaps by itself."""
        work.totals = {group: fetch(total) for group, total in work.totals.items()}
        work.blocks = {group: total.blocks for group, total in work.totals.items()}
        work.totals = {g: replace(total, blocks={}, halves={}) for g, total in work.totals.items()}

    def _test_pairs(self, mode: Hashable, work: Work) -> None:
        axis, size = self.stream.axis(mode), self.stream.source.sizes[mode]
        first, second = np.triu_indices(size, 1)
        pairs = first, second
        groups = [
            {b: _take_pairs(sums, axis, pairs) for b, sums in work.blocks.get(group, {}).items()}
            for group in range(len(self.stream.grouping.values))
        ]
        outcome = shuffle_test(groups, pairs, self._sampling(work, mode), size)
        matrices = (as_matrix(np.nan_to_num(own), pairs, size, 1.0) for own in outcome.correlations)
        logarithms = np.array([strengths.of_covariance(matrix)[pairs] for matrix in matrices])
        self._conclude(work, mode, pairs, outcome, logarithms)

    def _pool(self, passes: LocalPasses, work: Work) -> Search:
        """Look for edges without regard to the groups, each of whose nodes has unit variance."""
        prepared, axis = work.prepared, self.stream.axis(passes.mode)
        shape, transforms, squares = self.stream.cell_shape, {}, {}
        others = tuple(other for other in range(len(shape)) if other != axis)
        for group, own in prepared.squares.items():
            variances = node_sums(own, axis) / np.maximum(
                node_sums(prepared.counts[group], axis), 1
            )
            scale = np.expand_dims(np.where(variances > 0, variances, np.inf) ** -0.5, others)
            transform, squares[group] = prepared.anomalies[group], own * scale**2
            earlier = np.ones(shape) if transform.scale is None else transform.scale
            transforms[group] = replace(transform, scale=earlier * scale)
        anomalies = replace(prepared.anomalies, transforms=transforms)
        return Search.pooled(passes, replace(prepared, anomalies=anomalies, squares=squares))

    def _pooled_edges(self, search: Search) -> tuple[Pairs, list[str]]:
        """Also returns a warning, if the search is known to have missed some."""
        mode, size, scored = search.passes.mode, search.passes.size, search.groups.pop(0).scored
        graph = conclude(scored, "local", LabelTexts(self.stream.source.coords, mode, size))
        edges = np.array(scipy.sparse.triu(graph.adjacency, 1).nonzero(), np.int64)
        first, second = edges[:, np.lexsort(edges[::-1])]
        missed = far_edges_missed(scored)
        return (first, second), [f"In the pooled graph: {missed.message}"] if missed else []

    def _shares(self, passes: LocalPasses, edges: int) -> int:
        """The reads that the sums of so many edges take."""
        needed = 16 * (edges + passes.size) * self.stream.workload().labels
        room = SUMS_PART * self.stream.budget / 2
        return min(math.ceil(needed / room), math.ceil(4 * edges / passes.size))

    def _test_edges(self, passes: LocalPasses, work: Work) -> None:
        (edges, doubts), mode = self._pooled_edges(work.passed_on), passes.mode
        work.passed_on = None
        parts, count = [], self._shares(passes, len(edges[0]))
        for share in np.array_split(np.array(edges), count, axis=1) if count else ():
            summary: Summary = EdgeSums("edges", self.stream.axis(mode), (share[0], share[1]))
            summary = memory.WithoutMemory(summary, work.memory) if work.memory else summary
            key = f"{mode} {work.memory} {hashlib.sha256(share.tobytes()).hexdigest()}"
            stream = self.stream.keyed(key)
            parts.append(stream.fold(summary, (passes.sweep,), work.prepared.anomalies))
        groups = [
            _side_by_side([part.pop(group) for part in parts if group in part])
            for group in range(len(self.stream.grouping.values))
        ]
        outcome = shuffle_test(groups, edges, self._sampling(work, mode), None)
        if not count:
            outcome = replace(outcome, how="The pooled graph has no edge to test.")
        bounded = outcome.correlations.clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        self._conclude(work, mode, edges, outcome, np.arctanh(np.nan_to_num(bounded)), doubts)

    def _sampling(self, work: Work, mode: Hashable) -> Sampling:
        grouping = self.stream.grouping
        owners = owners_of(grouping, self.stream.timeline)
        samples = list(map(len, grouping.timelines))
        return Sampling(samples, owners, self._lag_one(work, mode), work.memory)

    def _conclude(
        self,
        work: Work,
        mode: Hashable,
        pairs: Pairs,
        outcome: Outcome,
        logarithms: Array,
        doubts: Sequence[str] = (),
    ) -> None:
        source, grouping = self.stream.source, self.stream.grouping
        is_large = mode in self.preparation.request.settings.local_modes
        notes = [outcome.how] + [_ON_EDGES] * is_large
        notes += [f"Cleaned in all groups, {done}." for done in work.findings[0].sentences()]
        if work.memory:
            cause = "The data have a long memory" if work.memory > 0 else "The samples zigzag"
            notes.append(
                f"{cause}, so {work.memory:.3f} times the sample before was subtracted from each. "
                "The strengths are those of what is left."
            )
        flaws = [*doubts] + [
            f"In {grouping.by} = {grouping.values[group]}: {flaw.message}"
            for group, findings in work.findings.items()
            for flaw in findings.flaws.get(str(mode), ())
            if flaw.reproduces and flaw.kind not in _ALLOWED_FOR
        ]
        warn(f"{mode}: {flaw}" for flaw in flaws)
        labels = labels_along(source.coords, mode)
        dims = mode, unused_name(mode, {*source.dims, *labels})
        taken = {*dims, *labels}
        by = unused_name(grouping.by, taken) if grouping.by in taken else grouping.by
        work.comparisons[mode] = result.labelled(
            pairs,
            outcome.p_values,
            logarithms,
            notes + flaws,
            groups=pd.Index(grouping.values, name=by, tupleize_cols=False),
            dims=dims,
            labels=labels,
            size=source.sizes[mode],
            is_large=is_large,
        )


def _take_pairs(sums: GramSums, axis: int, pairs: Pairs) -> PairSums:
    """Move a mode's sums out of their matrices, which take twice the memory."""
    gram, shared = sums.grams.pop(axis), sums.pairs.pop(axis, None)
    shared = None if shared is None else shared[pairs].round()
    return PairSums(gram[pairs], np.diag(gram).copy(), sums.counts[axis].round(), shared)


def _side_by_side(shares: Sequence[Mapping[int, PairSums]]) -> dict[int, PairSums]:
    """Join the sums of one group's blocks, for the shares of the edges."""

    def joined(block: int, name: str) -> Array:
        return np.concatenate([getattr(share[block], name) for share in shares])

    return {
        block: replace(sums, products=joined(block, "products"), shared=joined(block, "shared"))
        for block, sums in (shares[0].items() if shares else ())
    }
