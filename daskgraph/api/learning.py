"""`learn`, `learn_groups`, and `plan`, which says what they would do."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, Literal, Unpack, overload

import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from xarray.groupers import Grouper

from daskgraph.api.covariances import load
from daskgraph.errors import InputTypeError
from daskgraph.model.model import Model
from daskgraph.pipeline import steps
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import REQUIRED, LearnOptions, Options, takes
from daskgraph.pipeline.plan import Plan, describe_plan, solve_memory
from daskgraph.pipeline.refining_steps import with_suggestions
from daskgraph.pipeline.request import Request
from daskgraph.pipeline.resuming import Begun
from daskgraph.pipeline.saved_covariances import sizes_to_solve
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.grouped_graphs import GroupedGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task, run, warn
from daskgraph.storage.envelope import saved_kind
from daskgraph.storage.location import Location


@overload
def learn(
    source: object, *, compute: Literal[True] = ..., **options: Unpack[LearnOptions]
) -> FactorGraphs: ...
@overload
def learn(
    source: object, *, compute: Literal[False], **options: Unpack[LearnOptions]
) -> Delayed: ...
@overload
def learn(
    source: object, *, compute: bool, **options: Unpack[LearnOptions]
) -> FactorGraphs | Delayed: ...
@takes(LearnOptions)
def learn(source: object, *, compute: bool = True, **options: Any) -> FactorGraphs | Delayed:
    """Learn one graph for each mode, that is, each dimension that does not hold the samples.

    A graph that should not be trusted comes with a `DaskGraphWarning` that says why.

    Parameters
    ----------
    source
        A DataArray, Dataset or DataTree; a DataFrame or Series; a NumPy, Dask, Zarr, h5py, sparse
        or pint array; or the path, URL, glob or list of Zarr stores, NetCDF files, CSV, TSV or
        Parquet tables, or archives of these. Or `ModeCovariances`, or the path of saved ones.
    sample_dims : str, int, list of them, or None
        The dimensions that hold repeated observations, such as "time". None means that the data
        are one sample in all, a single tensor.
    variable : str or list of str, optional
        The variable of a Dataset or store, if more than one fits, or a table's columns of values.
        "group/name" looks in a group. Several variables become the dimension "variable".
    missing : number, str or list of them, optional
        What stands for a missing value, besides what the file declares: ``[-200, "MM"]``. A number
        is matched in any source, as it is stored or as it is unpacked. A word is matched in tables.
    independent : str, optional
        A sample dimension, or a coordinate along the samples, whose members are separate repeats,
        such as "subject". Each is centred on its own mean. Halves and resamples take whole members,
        no lag reaches from one into the next, and all get the same cleaning steps.
    modes : str, int or list of them, optional
        The dimensions to learn. By default, all but the sample dimensions. Others are averaged.
    stack : dict, optional
        Makes one mode of several dimensions: `{"cell": ("lat", "lon")}` gives one graph of all the
        cells of a map. The cells are in the order that xarray's `stack` gives them.
    method : {"auto", "local", "log", "robust", "ialm", "spectemp", "biglasso", "pgl"}
        How a covariance becomes a graph. The default suits nearly all data, and turns to "local", a
        sparse solve, for a mode that is very large or has more nodes than samples.
    search : {"auto", "near", "all"}
        Where the local solve looks for a cell's edges. In a stacked mode of over 20,000 nodes,
        "auto" looks among the cells near it, and compares 2,000 cells with all others. If that
        audit finds a far edge, it screens "all" pairs, which takes far longer. "near" only warns.
    center, standardize : bool
        Subtract each cell's mean over the samples, and divide by its standard deviation. A cell is
        one position along all the other dimensions. A single tensor has one mean and deviation.
    clean : bool or list of str
        True mends the flaws that are found, and leaves sound data alone. A list takes just the
        steps that it names, from "outliers", "trend", "cycles", "shifts", "memory", "outages" and
        "drivers". The result's `provenance["cleaned"]` says what was done.
    periods : number, duration or list of them, optional
        Cycles to remove from each cell, as numbers of samples or as durations such as "365.25D".
    regressors : str, array or list of them, optional
        Series whose fit is removed from each cell: coordinates' names, or one value per sample.
    refine : bool
        Read the data twice more, weighted by the other modes' graphs, and learn each graph again.
        This helps with weak signals and Kronecker products. `diagnostics.refined` says whether the
        second estimate was better, and so replaced the first.
    stability : bool or int
        True, or a number of resamples, to find the share of resamples in which each edge appears.
    memory_limit : int or str, optional
        The memory per task, such as "500MB".
    max_nodes : int, optional
        Raises the limit on a mode's size.
    checkpoint : str or path, optional
        A folder or URL that keeps finished work, so that the same call resumes.
    storage_options : dict, optional
        Settings for URLs, such as credentials, as fsspec takes them.
    progress : bool, optional
        Show or hide progress. By default it shows after two seconds.
    compute : bool
        False returns a Dask `Delayed`, and reads no more than `plan` does.
    **options
        The method's own options, such as `threshold`.

    Returns
    -------
    FactorGraphs
        A mapping from each mode to its graph; or a `Delayed` of one, if `compute` is False.

    Examples
    --------
    >>> truth = {"angle": dg.synthetic.ring(12), "depth": dg.synthetic.path(8)}
    >>> data = dg.synthetic.diffused_signals(truth, n_samples=2000, seed=0)
    >>> graphs = dg.learn(data, sample_dims="sample")
    >>> graphs["angle"].n_edges, graphs["angle"].diagnostics.trusted
    (12, True)
    """
    asked = Options.of(learn, options)
    covariances: ModeCovariances | Delayed | None = _given_covariances(source, asked)
    if isinstance(covariances, ModeCovariances):
        sizes, folder = sizes_to_solve(covariances._statistics, asked), Begun.of(asked).folder
    else:
        request = fit_to_memory(Request.open(source, asked, "graphs"))
        if compute:
            return _learn_now(request)[None]
        if asked.refine or request.settings.local_modes:  # their reads depend on the solves
            return named_task("graphs", lambda: _learn_now(request)[None])
        sizes, folder = request.mode_sizes, request.begun.folder
        covariances = steps.covariances_lazily(request)
    graphs, solves = Learner.of(asked, folder).build(covariances, sizes)
    if not compute:
        return named_task("graphs", _with_warnings, graphs)
    return _with_warnings(run(graphs, solves, "graphs", asked.progress))


@takes(LearnOptions)
def learn_groups(
    source: object,
    by: Hashable | xr.DataArray | pd.Series | Mapping[Any, Grouper],
    **options: Unpack[LearnOptions],
) -> GroupedGraphs:
    """Learn the graphs for each value of a coordinate, such as each season, in one pass.

    Each group is centred on its own mean, so the result equals `learn` on each subset.

    Parameters
    ----------
    source
        Data, as for `learn`.
    by : str, DataArray, Series or dict
        A coordinate, variable or column along the sample dimensions, such as "stage" or
        "time.season", or one value for each sample, which is matched by its label. Samples at which
        it is missing are left out. Or xarray's groupers, as its `groupby` takes them:
        ``{"time": TimeResampler("5YS")}``. Several give a group for each combination.
    sample_dims, variable, modes, stack, method, center, standardize, stability, **options
        What to learn. See `learn`.
    missing, independent, clean, periods, regressors, refine, search
        The gaps' marks, the repeats, what to mend, and whether to learn a second time. See `learn`.
    memory_limit, max_nodes, checkpoint, storage_options, progress
        How the work is run. See `learn`.

    Returns
    -------
    GroupedGraphs
        A dict with the `FactorGraphs` of each value of `by`. `to_dataset()` joins them.

    Examples
    --------
    >>> data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(5)}, n_samples=2000, seed=0)
    >>> data = data.assign_coords(stage=("sample", ["wake", "sleep"] * 1000))
    >>> list(dg.learn_groups(data, "stage", sample_dims="sample"))
    ['sleep', 'wake']
    """
    asked = Options.of(learn_groups, options, by=by)
    if by is None:
        raise InputTypeError("by must name a coordinate, such as 'time.season'. Or use learn().")
    return _learn_now(fit_to_memory(Request.open(source, asked, "graphs")))


@takes(LearnOptions)
def plan(source: object, *, compute: bool = True, **options: Unpack[LearnOptions]) -> Plan:
    """Say what `learn` would read, run and hold. Writes nothing.

    Of an array it reads no values. A table, or a file that cannot be read in parts, is read whole.

    Parameters
    ----------
    source, sample_dims, variable, modes, stack, method, center, standardize, stability, **options
        What to learn. See `learn`.
    missing, independent, clean, periods, regressors, refine, search
        The gaps' marks, the repeats, what to mend, and whether to learn a second time. See `learn`.
    memory_limit, max_nodes, checkpoint, storage_options, progress, compute
        How the work would be run. See `learn`.

    Returns
    -------
    Plan
        Print it for a summary.

    Examples
    --------
    >>> data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(5)}, n_samples=500, seed=0)
    >>> dg.plan(data, sample_dims="sample", standardize=True).reads
    2
    """
    asked = Options.of(plan, options)
    covariances = _given_covariances(source, asked)
    if covariances is None:
        return describe_plan(fit_to_memory(Request.open(source, asked, "graphs")))
    sizes = sizes_to_solve(covariances._statistics, asked)
    return Plan("covariances", sizes, asked.method, solve_memory(sizes, asked.method))


def _learn_now(request: Request) -> GroupedGraphs:
    grouping, groups = request.stream.grouping, {}
    for value, graphs in zip(grouping.values, steps.run(request).graphs, strict=True):
        provenance = graphs.provenance | (
            {"group": f"{grouping.by} = {value}"} if grouping.by else {}
        )
        groups[value] = _with_warnings(
            FactorGraphs(graphs.values(), provenance, request.cleaning.regressors)
        )
    return GroupedGraphs(groups, grouping.by or "group")


def _with_warnings(graphs: FactorGraphs) -> FactorGraphs:
    graphs = FactorGraphs(with_suggestions(graphs), graphs.provenance, graphs._regressors)
    group = f"{graphs.provenance['group']}, " if "group" in graphs.provenance else ""
    warn(f"{group}{m}: {text}" for m, g in graphs.items() for text in g.diagnostics.warnings)
    return graphs


def _given_covariances(source: object, options: Options) -> ModeCovariances | None:
    if isinstance(source, Delayed):
        raise InputTypeError("Compute the covariances first, or call learn(data, compute=False).")
    if isinstance(source, str | os.PathLike):
        location = Location.parse(source, options.storage_options)
        # A remote source is asked only if it cannot be data, which needs sample_dims.
        if (location.is_local or options.sample_dims is REQUIRED) and saved_kind(location):
            source = load(source, storage_options=options.storage_options)
    if isinstance(source, FactorGraphs | Model):
        held = "a model" if isinstance(source, Model) else "graphs"
        raise InputTypeError(f"The source holds {held}. Learn from data, or from covariances.")
    return source if isinstance(source, ModeCovariances) else None
