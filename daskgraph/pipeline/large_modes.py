"""Which modes are learned without a covariance, and the steps that give their graphs."""

import math
import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from daskgraph import solvers
from daskgraph.cleaning.detection import UNEVEN_OVERLAP
from daskgraph.covariance.flaws import flaws_of
from daskgraph.covariance.passes import CovariancePasses
from daskgraph.covariance.settings import Settings
from daskgraph.covariance.statistics import Statistics
from daskgraph.covariance.sums import excess_gaps
from daskgraph.labels import label_text, square, unused_name
from daskgraph.large.passes import LocalPasses
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.solvers import Flaw
from daskgraph.solvers.local.solve import SMALL_NODES, Scored, conclude
from daskgraph.sources.lazy_array import Source
from daskgraph.sparse_matrices import lazy_dense
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream

MAX_NODES = 4_000_000  # screening grows with the square, and then takes a core some days
BYTES_PER_NODE = 3500  # to list every node's candidates and choose the edges among them
# Up to this size a covariance takes 32 MB, and "auto" can as well choose once it has seen that.
CHEAP_NODES = 2000
# With fewer fibres than this, a long mode is more likely the samples, taken for a mode by mistake.
LEAST_FIBRES = 100
_NO_PAIR_COUNTS = "keeps no count for each pair of nodes, so it cannot mend outages."
_LIKE_SAMPLES = re.compile(
    r"(.*_)?(t|x?time|date|datetime|step|day|frame|sample|obs|observation)s?"
)


def choose(source: Source, settings: Settings, method: str | None, vouched: bool) -> tuple:
    """The modes to stream through the local solve. `vouched` says that their size is meant."""
    sizes = {mode: source.sizes[mode] for mode in settings.modes}

    def suits(mode: Hashable, size: int) -> bool:
        fibres = math.prod(source.shape) // size
        if method == "local":
            return size > SMALL_NODES
        if size <= solvers.max_nodes("auto"):
            return size > max(CHEAP_NODES, fibres)
        meant = vouched or mode in settings.stack
        return meant or (fibres >= LEAST_FIBRES and not _looks_like_samples(source, mode))

    able = method in ("auto", "local")
    return tuple(mode for mode, size in sizes.items() if able and suits(mode, size))


def obstacle(settings: Settings, stability: int, refine: bool, steps: Sequence[str]) -> str | None:
    """Why the local solve cannot stream under these options, and needs a covariance."""
    if not settings.sample_dims:
        return 'method="local" reads a mode of any size only sample by sample, so it needs them.'
    if stability:
        return (
            'method="local" takes a mode of any size only without stability, which would read the '
            "data again for each resample. Its diagnostics.reproducibility says much the same."
        )
    if refine:
        return 'method="local" would take it, but finds no eigenvectors, which refine needs.'
    if "outages" in steps:
        return f'method="local" {_NO_PAIR_COUNTS} Leave "outages" out of clean.'
    return None


def ample_budget(stream: Stream) -> int:
    """The memory per task beyond which the passes would be no faster."""
    return max(2**30, 2**10 * math.prod(stream.cell_sizes.values()))


def _looks_like_samples(source: Source, mode: Hashable) -> bool:
    def is_time(item: xr.DataArray) -> bool:
        dated = item.dtype.kind in "mM" or isinstance(
            source.coords.indexes.get(mode), xr.CFTimeIndex
        )
        return dated or item.attrs.get("axis") == "T" or " since " in str(item.attrs.get("units"))

    dated = mode in source.coords and is_time(source.coords[mode])
    return dated or bool(_LIKE_SAMPLES.fullmatch(str(mode).lower()))


def plan_local(passes: CovariancePasses) -> list[LocalPasses]:
    """Plan the passes of the modes that `passes` leave to the local solve."""
    return [LocalPasses.within_budget(passes.stream, mode) for mode in passes.settings.local_modes]


def learn_locally(
    passes: CovariancePasses,
    groups: Sequence[Statistics],
    learner: Learner,
    others: Sequence[FactorGraphs],
) -> list[FactorGraphs]:
    """Add the graphs of the local modes to each group's graphs of the `others`, if any."""
    cells = {group: each.cells for group, each in enumerate(groups) if each.cells}
    how = learner.describe()
    others = others or [FactorGraphs([], ModeCovariances(g).provenance | how) for g in groups]
    graphs = [list(each.values()) for each in others]
    for local in plan_local(passes):
        for group, scored in local.compute(groups[0].anomalies or Anomalies(), cells).items():
            graphs[group].append(_graph(scored, groups[group], local.mode, learner.method))
    return list(map(_joined, graphs, groups, (each.provenance for each in others)))


def _joined(graphs: list[FactorGraph], statistics: Statistics, provenance: dict) -> FactorGraphs:
    scope = statistics.scope
    graphs = sorted(graphs, key=lambda graph: scope.axis(graph.mode))
    local = (graph for graph in graphs if graph.mode in scope.settings.local_modes)
    provenance["fibres"] |= {str(g.mode): round(g.diagnostics.n_samples or 0) for g in local}
    return FactorGraphs(graphs, provenance | {"modes": [str(graph.mode) for graph in graphs]})


def _graph(scored: Scored, statistics: Statistics, mode: Hashable, method: str) -> FactorGraph:
    scope, labels = statistics.scope, statistics.scope.labels[mode]
    names = label_text(labels, mode, scored.n_nodes)
    solution = conclude(scored, method, names, list(_flaws(statistics, mode)))
    dims = (mode, unused_name(mode, {*scope.dims, *labels}))
    adjacency = square(lazy_dense(solution.adjacency), dims, labels, "adjacency")
    scores = square(lazy_dense(solution.scores), dims, labels, "scores")
    return FactorGraph(adjacency, solution.diagnostics, scores=scores)


def _flaws(statistics: Statistics, mode: Hashable) -> Iterator[Flaw]:
    """The flaws that were found in the samples. Outages stand, whatever was to be cleaned."""
    yield from (flaw for flaw in flaws_of(statistics, mode) if flaw.kind != "outages")
    assert statistics.cells is not None
    excess = excess_gaps(statistics.cells.count, statistics.scope.axis(mode))
    if (count := np.count_nonzero(excess)) > 1:
        message = (
            f"There are outages: {count:,} nodes have more gaps than the rest, which weakens their "
            "edges to the others and can give false ones among them. The local solve "
            f"{_NO_PAIR_COUNTS} Compare with the graph of the samples that have no such gaps."
        )
        yield Flaw("outages", message, bool(np.sort(excess)[-2] > 2 * UNEVEN_OVERLAP))
