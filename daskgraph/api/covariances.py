"""`mode_covariances`, and `load`, which opens what was saved."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed

from daskgraph.api.options import CovarianceOptions
from daskgraph.cleaning.options import Clean, Periods, Regressors
from daskgraph.covariance.merging import check_can_grow, check_mergeable
from daskgraph.covariance.passes import CovariancePasses
from daskgraph.covariance.statistics import Statistics
from daskgraph.errors import InputTypeError
from daskgraph.pipeline.request import REQUIRED, Request
from daskgraph.results import covariance_format, graph_format
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task
from daskgraph.sources.lazy_array import Dims
from daskgraph.sources.stacking import Stack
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
def mode_covariances(  # type: ignore[misc]  # mypy takes Unpack to allow further keywords
    source: object,
    *,
    sample_dims: Dims = REQUIRED,
    variable: Hashable | Sequence[Hashable] = None,
    modes: Dims = None,
    stack: Stack | None = None,
    center: bool = True,
    standardize: bool = False,
    clean: Clean = False,
    periods: Periods = None,
    regressors: Regressors = None,
    blocks: int | None = None,
    add_to: ModeCovariances | None = None,
    memory_limit: int | str | None = None,
    max_nodes: int | None = None,
    checkpoint: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> ModeCovariances | Delayed:
    """Read the data into one covariance for each mode, to save, merge or learn from later.

    The covariance of nodes i and j is Σ a_i a_j / sqrt(n_i n_j). Here a is a value minus its cell's
    mean, or zero if the value is missing. The sum runs over the samples and the other modes, and
    n_i counts the values present at node i.

    Parameters
    ----------
    source, sample_dims, variable, modes, stack, center, standardize
        The data, and how they become anomalies. See `learn`.
    clean, periods, regressors
        What to mend. See `learn`. Covariances of data that were changed cannot be merged.
    blocks : int, optional
        Also keep the covariances of this many consecutive blocks of samples, so that `learn` can
        find each edge's stability later.
    add_to : ModeCovariances, optional
        Earlier covariances to merge these samples into. They are checked before any read.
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
    request = Request.of(locals())
    if add_to is not None:
        if not isinstance(add_to, ModeCovariances):
            raise InputTypeError("add_to takes covariances. Open saved ones with daskgraph.load.")
        check_can_grow(add_to._statistics)
        request = replace(request, blocks=blocks or add_to._statistics.most_blocks or None)
    passes = request.plan_passes(source, is_addition=add_to is not None)
    if add_to is not None:
        check_mergeable(add_to._statistics.scope, passes.scope())
    return (read_now if compute else read_lazily)(request, passes, add_to)


def read_now(
    request: Request, passes: CovariancePasses, earlier: ModeCovariances | None = None
) -> ModeCovariances:
    return _added(request.with_checkpoint(passes).compute(earlier is not None), earlier)


def read_lazily(
    request: Request, passes: CovariancePasses, earlier: ModeCovariances | None = None
) -> Delayed:
    if request.checkpoint is not None:  # what is left to do is known only once that is opened
        return named_task("covariances", read_now, request, passes, earlier)
    return named_task("covariances", _added, passes.lazy(earlier is not None), earlier)


def _added(groups: list[Statistics], earlier: ModeCovariances | None) -> ModeCovariances:
    found = ModeCovariances(groups[0])
    return found if earlier is None else earlier.merge(found)


def load(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> FactorGraphs | ModeCovariances:
    """Open saved graphs or covariances, from this release or any earlier one. Never unpickles.

    Parameters
    ----------
    path : str or path
        The path or URL that was given to `save`.
    storage_options : dict, optional
        Settings for URLs, such as credentials, as fsspec takes them.

    Returns
    -------
    FactorGraphs or ModeCovariances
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
        if tree.attrs["daskgraph_format"] == "graphs":
            return FactorGraphs(*graph_format.decode(tree))
        return ModeCovariances(covariance_format.decode(tree), {revision})
