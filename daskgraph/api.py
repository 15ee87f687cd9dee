"""The public functions."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from daskgraph import solvers
from daskgraph.covariance.merging import BLOCKS, check_can_grow, check_mergeable
from daskgraph.covariance.passes import Stream
from daskgraph.errors import InputError, InputTypeError
from daskgraph.labels import label_text, labels_along, square, unused_name
from daskgraph.pipeline.plan import Plan
from daskgraph.pipeline.request import REQUIRED, Call, check_modes
from daskgraph.pipeline.solve_tasks import Learner, doubts
from daskgraph.results import covariance_format, graph_format
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task, run, warn
from daskgraph.sources.lazy_array import Dims
from daskgraph.storage.envelope import read_tree, saved_kind
from daskgraph.storage.location import Location, PathLike

_RESAMPLES = 50


def mode_covariances(
    source: Any,
    *,
    sample_dims: Dims = REQUIRED,
    variable: Hashable | None = None,
    modes: Dims = None,
    center: bool = True,
    standardize: bool = False,
    blocks: int | None = None,
    add_to: ModeCovariances | None = None,
    memory_limit: int | str | None = None,
    max_nodes: int | None = None,
    checkpoint: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> Any:
    """Stream the data into one covariance for each mode, and return them as `ModeCovariances`.

    With anomalies a, zero where a value is missing, C[i, j] = Σ a_i a_j / sqrt(n_i n_j). The sum
    runs over the fibres of the mode, and n_i counts the values present at node i.

    Parameters
    ----------
    source
        A DataArray or Dataset; a NumPy, Dask or Zarr array; or the path, URL, glob or list of Zarr
        stores or NetCDF files.
    sample_dims
        The dimension or dimensions that hold repeated observations, or None for a single tensor.
    variable
        The variable of a Dataset or store, if more than one fits. "group/name" looks in a group.
    modes
        The dimensions to keep. By default, all but the sample dimensions; others are summed over.
    center, standardize
        Subtract each cell's mean over the samples, and divide by its standard deviation. For a
        single tensor, the grand mean and deviation are used.
    blocks
        Also keep the covariances of this many contiguous blocks of samples, for edge stability.
    add_to
        Earlier covariances to merge these samples into. They are checked before any read.
    memory_limit
        What one task may use, such as "500MB".
    max_nodes
        Raises the limit on a mode's size.
    checkpoint
        A directory or URL that keeps finished work, so that the same call resumes.
    storage_options
        Passed to fsspec for URLs.
    progress
        True or False to show or hide progress. By default it shows after two seconds.
    compute
        False returns a Dask `Delayed`, and reads no values.
    """
    if add_to is not None:
        if not isinstance(add_to, ModeCovariances):
            raise InputTypeError("add_to takes covariances. Open saved ones with daskgraph.load.")
        check_can_grow(add_to._state)
        blocks = blocks or (BLOCKS if add_to._state.blocks else None)
    what = (sample_dims, variable, modes, center, standardize)
    call = Call(*what, memory_limit, max_nodes, storage_options, checkpoint, progress)
    stream = call.stream(source, blocks=blocks, is_addition=add_to is not None)
    if add_to is not None:
        check_mergeable(add_to._state.frame, stream.frame())
    return _covariances(stream, add_to, compute)


def _covariances(stream: Stream, earlier: ModeCovariances | None, compute: bool) -> Any:
    if compute:
        return _only(stream.compute(), earlier)
    return named_task("covariances", _only, stream.lazy(), earlier)


def _only(
    by_group: Mapping[Hashable, ModeCovariances], earlier: ModeCovariances | None
) -> ModeCovariances:
    return by_group[None] if earlier is None else earlier.merge(by_group[None])


def learn(
    source: Any,
    *,
    sample_dims: Dims = REQUIRED,
    variable: Hashable | None = None,
    modes: Dims = None,
    method: str = "auto",
    center: bool = True,
    standardize: bool = False,
    stability: bool | int = False,
    memory_limit: int | str | None = None,
    max_nodes: int | None = None,
    checkpoint: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    compute: bool = True,
    **options: Any,
) -> Any:
    """Learn one graph for each mode, and return them as `FactorGraphs`.

    Each factor is solved in a Dask task of its own. A graph that should not be trusted comes with
    a `DaskGraphWarning`. See `mode_covariances` for the parameters that are not listed here.

    Parameters
    ----------
    source
        Data, as for `mode_covariances`; or covariances, or the path of saved ones.
    method
        "auto", "log", "robust", "ialm", "spectemp", "biglasso" or "pgl".
    stability
        True, or a number of resamples, to find the share of resamples in which each edge appears.
    **options
        The method's own options, such as `threshold`.
    """
    learner = _learner(method, options, stability)
    what = (sample_dims, variable, modes, center, standardize)
    call = Call(*what, memory_limit, max_nodes, storage_options, checkpoint, progress)
    covariances = _given_covariances(source, sample_dims, storage_options)
    if covariances is None:
        stream = call.stream(source, method, blocks=BLOCKS if stability else None)
        sizes = {mode: stream.source.sizes[mode] for mode in stream.settings.modes}
        learner = call.with_checkpoint(learner, stream if compute else None)
        covariances = _covariances(stream, None, compute)
    else:
        sizes = call.modes_of(covariances, method)
        learner = call.with_checkpoint(learner)
    graphs, solves = learner.build(covariances, sizes)
    if not compute:
        return named_task("graphs", _with_warnings, graphs)
    return _with_warnings(run(graphs, solves, "graphs", progress))


def _with_warnings(graphs: FactorGraphs) -> FactorGraphs:
    warn(doubts(graphs))
    return graphs


def _learner(method: str, options: Mapping[str, Any], stability: bool | int) -> Learner:
    solvers.check_method(method, options)
    if not isinstance(stability, int | np.integer | np.bool_) or stability < 0:
        raise InputError(f"stability={stability!r} must be True, or a number of resamples.")
    is_flag = isinstance(stability, bool | np.bool_)
    return Learner(method, options, _RESAMPLES * bool(stability) if is_flag else int(stability))


def _given_covariances(
    source: Any, sample_dims: Dims, storage_options: Mapping[str, Any] | None
) -> Any:
    if isinstance(source, Delayed):
        raise InputTypeError("Compute the covariances first, or call learn(data, compute=False).")
    if isinstance(source, str | os.PathLike):
        location = Location.parse(source, storage_options)
        # A remote source is asked only if it cannot be data, which needs sample_dims.
        if (location.is_local or sample_dims is REQUIRED) and saved_kind(location):
            source = load(source, storage_options=storage_options)
    if isinstance(source, FactorGraphs):
        raise InputTypeError("The source holds graphs. Learn from data, or from covariances.")
    return source if isinstance(source, ModeCovariances) else None


def learn_groups(
    source: Any,
    by: Hashable | xr.DataArray,
    *,
    sample_dims: Dims = REQUIRED,
    variable: Hashable | None = None,
    modes: Dims = None,
    method: str = "auto",
    center: bool = True,
    standardize: bool = False,
    stability: bool | int = False,
    memory_limit: int | str | None = None,
    max_nodes: int | None = None,
    checkpoint: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> dict[Hashable, FactorGraphs]:
    """Learn the graphs for each value of a coordinate, in one pass over the data.

    `by` is a coordinate along the sample dimensions, such as "stage" or "time.season", or a
    DataArray. Samples at which it is missing are left out. Each group is centred on its own mean,
    so the result equals `learn` on each subset. The other parameters are those of `learn`.
    """
    if by is None:
        raise InputTypeError("by must name a coordinate, such as 'time.season'. Or use learn().")
    learner = _learner(method, options, stability)
    what = (sample_dims, variable, modes, center, standardize)
    call = Call(*what, memory_limit, max_nodes, storage_options, checkpoint, progress)
    stream = call.stream(source, method, blocks=BLOCKS if stability else None, by=by)
    sizes = {mode: stream.source.sizes[mode] for mode in stream.settings.modes}
    learner = call.with_checkpoint(learner, stream)
    built = {value: learner.build(each, sizes) for value, each in stream.compute().items()}
    together = named_task("groups", _gather, *(graphs for graphs, _ in built.values()))
    solves = [key for _, keys in built.values() for key in keys]
    groups = {}
    for value, graphs in zip(built, run(together, solves, "graphs", progress), strict=True):
        group = f"{stream.grouping.by} = {value}"
        groups[value] = FactorGraphs(graphs.values(), graphs.provenance | {"group": group})
        warn(doubts(graphs, f"{group}, "))
    return groups


def _gather(*results: Any) -> tuple[Any, ...]:
    return results


def learn_graph(
    covariance: ArrayLike | None = None,
    *,
    n_samples: float | None = None,
    method: str = "auto",
    templates: ArrayLike | None = None,
    max_nodes: int | None = None,
    **options: Any,
) -> FactorGraph:
    """Learn one graph from a covariance matrix, or from spectral templates.

    `n_samples` is the number of observations averaged; leave it out if the matrix is exact. A
    matrix from `mode_covariances` brings its own count and labels. `templates` holds orthonormal
    eigenvectors as columns, in place of a covariance.
    """
    solvers.check_method(method, options)
    if (covariance is None) == (templates is None):
        raise InputError("Give either a covariance or templates=, and not both.")
    given: Any = templates if covariance is None else covariance
    given = given.toarray() if scipy.sparse.issparse(given) else given
    try:
        shape = np.shape(given)
    except ValueError:
        raise InputError("The matrix has rows of different lengths, but must be square.") from None
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"The matrix has shape {shape}, but must be square. For data, use learn()."
        )
    if not isinstance(given, xr.DataArray):
        index = getattr(given, "index", None)  # a DataFrame's, or a list's method
        coords = {} if index is None or callable(index) else {"node": np.asarray(index)}
        given = xr.DataArray(np.asarray(given), coords, ("node", "node_2"))
    mode, labels = given.dims[0], labels_along(given.coords, given.dims[0])
    check_modes({mode: shape[0]}, method, max_nodes)
    how: dict[str, Any] = {"method": method, "options": options}
    how["labels"] = label_text(labels, mode, shape[0])
    if covariance is None:
        solution = solvers.solve_templates(given.values, **how)
    else:
        if n_samples is None:
            n_samples, how["n_effective"] = map(given.attrs.get, ("n_samples", "n_effective"))
        solution = solvers.solve_factor(given.values, n_samples=n_samples, **how)
    twin = given.dims[1] if templates is None else unused_name(mode, labels)
    warn(solution.diagnostics.warnings)
    return FactorGraph(
        square(solution.adjacency, (mode, twin), labels, "adjacency"), solution.diagnostics
    )


def plan(
    source: Any,
    *,
    sample_dims: Dims = REQUIRED,
    variable: Hashable | None = None,
    modes: Dims = None,
    method: str = "auto",
    center: bool = True,
    standardize: bool = False,
    stability: bool | int = False,
    memory_limit: int | str | None = None,
    max_nodes: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Plan:
    """Say what `learn` would read, run and hold with these arguments. Reads no values."""
    solvers.check_method(method, {})
    what = (sample_dims, variable, modes, center, standardize)
    call = Call(*what, memory_limit, max_nodes, storage_options)
    stream = call.stream(source, method, blocks=BLOCKS if stability else None)
    sizes = stream.source.sizes
    solves = {mode: solvers.solve_bytes(method, sizes[mode]) for mode in stream.settings.modes}
    return Plan.describe(stream.source, stream.settings, stream.reading, method, solves)


def load(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open the `FactorGraphs` or `ModeCovariances` saved at `path`. Never unpickles."""
    location = Location.parse(path, storage_options)
    tree = read_tree(location)
    with location.faults("load", "It is damaged: restore it, or compute it again."):
        if tree.attrs["daskgraph_format"] == "graphs":
            return FactorGraphs(*graph_format.decode(tree))
        return ModeCovariances(covariance_format.decode(tree))
