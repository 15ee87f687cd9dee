"""`find_regions`, which merges a graph's nodes into regions and links the distant ones."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Unpack

from daskgraph.errors import InputError, InputTypeError, listing, unknown_name
from daskgraph.pipeline import steps
from daskgraph.pipeline.as_learned import request_as_learned
from daskgraph.pipeline.options import Options, SourceOptions, takes
from daskgraph.regions import finding
from daskgraph.regions.result import Regions
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.runtime.scheduler import warn


@takes(SourceOptions)
def find_regions(
    data: object,
    graphs: Mapping[Hashable, FactorGraph],
    count: int,
    *,
    mode: Hashable = None,
    weights: Any = None,
    level: float = 0.05,
    **options: Unpack[SourceOptions],
) -> Regions:
    """Merge nodes that vary together into connected regions, and find the links between them.

    Nodes are merged by Ward's rule, along the graph's edges and those of a stacked grid. If these
    leave more pieces than `count`, the heaviest are the regions, and a `DaskGraphWarning` says so.

    Parameters
    ----------
    data
        Any data that `learn` takes. They are stacked, centred and cleaned as for `graphs`.
    graphs : FactorGraphs or dict
        The result of `learn`. Or a dict with a `FactorGraph` for each mode, in which case the
        data are only centred, and every other dimension holds samples.
    count : int
        The number of regions.
    mode : str, optional
        The mode whose nodes are merged, if `graphs` has several.
    weights : str, xarray.DataArray or array, optional
        How much each node counts: a coordinate's name, a DataArray over the mode or any of its
        stacked dimensions, or a number for each node. A node of weight 0 or NaN is in no region.
        By default the cells of a latitude-longitude grid count by area, and other nodes alike.
    level : float, default 0.05
        The largest p-value of a link, which is the chance of any false one. 1 lists every pair.
    variable, missing, independent, memory_limit, checkpoint, storage_options, progress
        See `learn`.

    Returns
    -------
    Regions
        Its `labels`, `series` and `links`.

    Examples
    --------
    >>> data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(12)}, n_samples=2000, seed=0)
    >>> graphs = dg.learn(data, sample_dims="sample")
    >>> dg.find_regions(data, graphs, 3).series.shape
    (2000, 3)
    """
    asked, graph = Options.of(find_regions, options), _graph_of(graphs, mode)
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"count={count!r} must be a number of regions, such as 60.")
    if not isinstance(level, Real) or not 0 < level <= 1:
        raise InputError(f"level={level!r} must be a p-value above 0 and up to 1, such as 0.05.")
    finding.check_count(count, graph.n_nodes)
    request = request_as_learned(data, graphs, asked)
    if not request.stream.sample_dims:
        raise InputError(
            "Regions are nodes that vary together over the samples, and a single tensor has none. "
            "Learn the graphs with sample_dims."
        )
    nodes = finding.Nodes.of(request.stream.source, graph.adjacency, weights)
    prepared = steps.run(replace(request, needs_squares=True)).prepared
    regions = finding.find(prepared, nodes, int(count), float(level))
    warn(regions.notes)
    return regions


def _graph_of(graphs: Mapping[Hashable, FactorGraph], mode: Hashable) -> FactorGraph:
    is_mapping = isinstance(graphs, Mapping) and graphs
    if not is_mapping or not all(getattr(g, "mode", None) == m for m, g in graphs.items()):
        raise InputTypeError(
            "graphs must be the result of learn, or a dict of graphs under their modes' names. "
            "Choose among its graphs with mode=, and take one group of what learn_groups gives."
        )
    if mode is None and len(graphs) > 1:
        raise InputError(f"Regions are of one mode. Give mode=, one of: {listing(graphs)}.")
    if mode is not None and mode not in graphs:
        raise unknown_name("mode", mode, graphs)
    return graphs[next(iter(graphs)) if mode is None else mode]
