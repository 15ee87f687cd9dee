"""`mode_covariances`, and `load`, which opens what was saved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed

from daskgraph.covariance.merging import check_can_grow, check_mergeable
from daskgraph.model.model import Model
from daskgraph.pipeline import steps
from daskgraph.pipeline.covariance_steps import scope_of
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import CovarianceOptions, Options, takes
from daskgraph.pipeline.request import Request
from daskgraph.results import covariance_format, graph_format
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task
from daskgraph.storage.envelope import read_tree
from daskgraph.storage.location import Location, PathLike


@overload
def mode_covariances(
    source: object, *, compute: Literal[True] = ..., **options: Unpack[CovarianceOptions]
) -> ModeCovariances: ...
@overload
def mode_covariances(
    source: object, *, compute: Literal[False], **options: Unpack[CovarianceOptions]
) -> Delayed: ...
@overload
def mode_covariances(
    source: object, *, compute: bool, **options: Unpack[CovarianceOptions]
) -> ModeCovariances | Delayed: ...
@takes(CovarianceOptions)
def mode_covariances(
    source: object, *, compute: bool = True, **options: Any
) -> ModeCovariances | Delayed:
    """Read the data into one covariance for each mode, to save, merge or learn from later.

    The covariance of nodes i and j is Σ a_i a_j / sqrt(n_i n_j). Here a is a value minus its cell's
    mean, or zero if the value is missing. The sum runs over the samples and the other modes, and
    n_i counts the values present at node i.

    Parameters
    ----------
    source, sample_dims, variable, missing, independent, modes, stack, center, standardize
        The data, and how they become anomalies. See `learn`.
    clean, periods, regressors
        What to mend. See `learn`. Covariances of data that were changed cannot be merged.
    blocks : int, optional
        Also keep the covariances of this many consecutive blocks of samples, so that `learn` can
        find each edge's stability later.
    add_to : ModeCovariances, optional
        Earlier covariances to merge these samples into. They are checked before any read, and
        their `missing` is the default.
    memory_limit, max_nodes, checkpoint, storage_options, progress, compute
        How the work is run. See `learn`.

    Returns
    -------
    ModeCovariances
        A mapping from each mode to its labelled matrix; or a `Delayed` of one, if `compute` is
        False.

    Examples
    --------
    >>> data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(5)}, n_samples=500, seed=0)
    >>> first = dg.mode_covariances(data[:400], sample_dims="sample")
    >>> both = dg.mode_covariances(data[400:], sample_dims="sample", add_to=first)
    >>> both["x"].shape, both.provenance["samples"]
    ((5, 5), 500)
    """
    asked = Options.of(mode_covariances, options)
    earlier = asked.add_to
    if earlier is not None:
        check_can_grow(earlier._statistics)
        asked = replace(asked, blocks=asked.blocks or earlier._statistics.most_blocks or None)
        if asked.missing is None:
            asked = replace(asked, missing=earlier.provenance.get("missing"))
    request = fit_to_memory(Request.open(source, asked, "covariances"))
    if earlier is not None:
        check_mergeable(earlier._statistics.scope, scope_of(request))
    if compute:
        return _added(ModeCovariances(steps.run(request).statistics[0]), earlier)
    return named_task("covariances", _added, steps.covariances_lazily(request), earlier)


def _added(new: ModeCovariances, earlier: ModeCovariances | None) -> ModeCovariances:
    return new if earlier is None else earlier.merge(new)


def load(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> FactorGraphs | ModeCovariances | Model:
    """Open saved graphs, covariances or a model, from any release so far. Never unpickles.

    Parameters
    ----------
    path : str or path
        The path or URL that was given to `save`.
    storage_options : dict, optional
        Settings for URLs, such as credentials, as fsspec takes them.

    Returns
    -------
    FactorGraphs, ModeCovariances or Model
        Whichever was saved there.

    Examples
    --------
    >>> data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(5)}, n_samples=500, seed=0)
    >>> dg.learn(data, sample_dims="sample").save("graphs.zarr")
    >>> dg.load("graphs.zarr")["x"].n_edges
    4
    """
    location = Location.parse(path, storage_options)
    tree, revision = read_tree(location)
    with location.faults("load", "It is damaged: restore it, or compute it again."):
        result: FactorGraphs | ModeCovariances | Model
        if tree.attrs["daskgraph_format"] == "model":
            result = Model._from_tree(tree)
        elif tree.attrs["daskgraph_format"] == "graphs":
            result = FactorGraphs(*graph_format.decode(tree), graph_format.saved_regressors(tree))
        else:
            result = ModeCovariances(covariance_format.decode(tree), {revision})
        # So that damage to what a result shows is met here, and not at its first use.
        repr(result)
        if isinstance(result, ModeCovariances):
            for mode in result:
                result[mode]
    return result
