"""What each command does. The docstrings are the summaries in --help."""

import io
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from daskgraph import api, solvers
from daskgraph.api.comparing import compare as compare_groups
from daskgraph.api.filling import check_apart, fill_to
from daskgraph.cli import comparisons, reports
from daskgraph.cli import leads as lead_output
from daskgraph.cli import regions as region_output
from daskgraph.cli.cluster import compute
from daskgraph.cli.flags import options_in
from daskgraph.cli.log import logger
from daskgraph.cli.reports import Report
from daskgraph.errors import InputError, listing, require
from daskgraph.model.model import Model
from daskgraph.model.store_output import is_unfinished
from daskgraph.pipeline.options import ADDING, Options
from daskgraph.pipeline.request import open_data
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.sources.selection import select_labels, select_part
from daskgraph.storage.atomic import check_file_output, write_output
from daskgraph.storage.envelope import check_output, saved_kind
from daskgraph.storage.location import Location
from daskgraph.storage.revisions import job_for
from daskgraph.version import __version__

Command = Callable[[Namespace], Report]

FORMATS = ("csv", "graphml", "png", "svg", "pdf")
# What each result is called, and how to come by one.
_KINDS: dict[type, tuple[str, str]] = {
    FactorGraphs: ("graphs", "Make graphs with 'daskgraph learn'."),
    ModeCovariances: ("covariances", "Give the output of 'daskgraph covariances'."),
    Model: ("a model", "Save a model with 'daskgraph fill --save-model'."),
}


def learn(args: Namespace) -> Report:
    """Learn one graph for each mode, from data or from saved covariances."""
    how = _options(args)
    _check_output(args, "graphs")
    source = _source(args, covariances_serve=True)
    return _saved(args, lambda: compute(args, lambda: api.learn(source, **how)))


def plan(args: Namespace) -> Report:
    """Say what learn would read, run and hold. Only a table is read for that."""
    source, how = _source(args, covariances_serve=True), _options(args)
    return reports.of_plan(compute(args, lambda: api.plan(source, **how)))


def covariances(args: Namespace) -> Report:
    """Read the data, and save the covariances for learn, merge or --add-to."""
    _check_output(args, "covariances")
    earlier = None
    if args.add_to:
        earlier = _load(args.add_to, ModeCovariances, args)
        _inherit_options(args, earlier.provenance)
    how = _options(args)
    how["add_to"] = earlier
    if args.part and (reason := Options(**options_in(args)).conflict(ADDING)):
        raise InputError(f"--part makes samples to be added to others. {reason}")
    source = _source(args, args.part)
    if args.part and args.checkpoint:  # so that the tasks of an array can share one --checkpoint
        how["checkpoint"] = _inside(args.checkpoint, "part-{}-of-{}".format(*args.part))
    return _saved(args, lambda: compute(args, lambda: api.mode_covariances(source, **how)))


def merge(args: Namespace) -> Report:
    """Merge the covariances of different samples, exactly."""
    _check_output(args, "covariances")
    parts = [found for part in args.parts for found in _location(part, args).expand()]
    if len({part.url for part in parts}) < len(parts):
        raise InputError("A part is listed twice, so its samples would count twice. List it once.")

    def merged() -> ModeCovariances:
        total = None
        for part in parts:
            found = _load(part, ModeCovariances, args)
            try:
                total = found if total is None else total.merge(found)
            except InputError as error:
                raise InputError(f"{part} does not fit the parts before it. {error}") from None
            logger.info("Merged %s.", part)
        assert total is not None
        return total

    return _saved(args, merged)


def fill(args: Namespace) -> Report:
    """Fill the gaps, and write the data with a flag for each filled value."""
    started, output = time.monotonic(), _location(args.output, args)
    paths, options = _paths(args), Options(**_options(args))
    _saved_source(args, serves=False)
    model = None
    if args.model:
        check_apart([output], [_location(args.model, args)])
        model = _load(args.model, Model, args)
    logger.info("daskgraph %s will save %s.", __version__, output)
    how = {"level": args.interval, "selections": args.select, "save_model": args.save_model}
    model, counts = compute(
        args,
        lambda: fill_to(paths, args.output, options, model=model, overwrite=args.overwrite, **how),
    )
    logger.info("Saved %s after %.1f s.", output, time.monotonic() - started)
    return reports.of_fill(model, counts, output)


def leads(args: Namespace) -> Report:
    """Find which end of each edge changes first, and by how many samples."""
    output = _location(args.output, args) if args.output else None
    if output:
        if _suffix(output) not in ("csv", "graphml"):
            raise InputError(f"{output} would be a list of edges. End it in .csv or .graphml.")
        _check_file(args, output, "search for leads")
    _saved_source(args, serves=False)
    graphs = _load(args.graphs, FactorGraphs, args)
    is_graphml = output is not None and _suffix(output) == "graphml"
    if is_graphml or args.mode is not None:
        chosen = _choose_graph(graphs, args.mode)
        graphs = FactorGraphs([chosen], graphs.provenance, graphs._regressors)
    how = options_in(args) | {"storage_options": args.storage_options, "max_delay": args.max_delay}
    how["progress"] = False if args.quiet else None
    by_mode = compute(args, lambda: api.find_leads(_paths(args), graphs, **how))
    text, facts = lead_output.report(by_mode, args.level)
    if output:
        content = lead_output.graphml_bytes if is_graphml else lead_output.csv_bytes
        facts |= _write_file(args, output, content(by_mode, args.level))
    return Report(text, facts)


def compare(args: Namespace) -> Report:
    """Test whether the graphs differ between groups of samples, and in which pairs."""
    output = _location(args.output, args) if args.output else None
    if output:
        if _suffix(output) != "csv":
            raise InputError(f"{output} would be a table of pairs in CSV. End it in .csv.")
        _check_file(args, output, "comparison")
    source, how = _source(args), _options(args)
    by_mode = compute(args, lambda: compare_groups(source, args.by, **how))
    text, facts = comparisons.report(by_mode, args.level)
    if output:
        facts |= _write_file(args, output, comparisons.csv_bytes(by_mode, args.level))
    return Report(text, facts)


def regions(args: Namespace) -> Report:
    """Merge nodes that vary together into regions, and find the links between distant ones."""
    output = _location(args.output, args) if args.output else None
    if output:
        if _suffix(output) != "nc":
            raise InputError(f"{output} would be a NetCDF file. End it in .nc.")
        for module in ("h5netcdf", "h5py"):
            require(module, "netcdf", "A NetCDF file")
        _check_file(args, output, "search for regions")
    _saved_source(args, serves=False)
    graphs = _load(args.graphs, FactorGraphs, args)
    if args.mode is None and len(graphs) > 1:
        raise InputError(f"Regions are of one mode. Give --mode, one of: {listing(graphs, 20)}.")
    how = options_in(args) | {"mode": args.mode, "weights": args.weights, "level": args.level}
    how |= {"storage_options": args.storage_options, "progress": False if args.quiet else None}
    result = compute(args, lambda: api.find_regions(_paths(args), graphs, args.count, **how))
    text, facts = region_output.report(result)
    if output:
        facts |= _write_file(args, output, region_output.netcdf_bytes(result))
    return Report(text, facts)


def show(args: Namespace) -> Report:
    """Describe saved graphs, covariances or a model."""
    _refuse_unfinished(_location(args.result, args))
    return reports.in_detail(api.load(args.result, storage_options=args.storage_options))


def export(args: Namespace) -> Report:
    """Write one mode's graph as an edge list, as GraphML, or as a picture of its matrix."""
    output = _location(args.output, args)
    kind = args.format or _suffix(output)
    if kind not in FORMATS:
        raise InputError(
            f"The suffix of {output} names no format. Give --format, one of: {listing(FORMATS)}."
        )
    if args.positions and kind != "csv":
        raise InputError(f"--positions adds columns to a CSV file. Leave it out for {kind}.")
    graph = _choose_graph(_load(args.result, FactorGraphs, args), args.mode)
    if kind in ("csv", "graphml"):
        save = (
            partial(graph.to_csv, positions=args.positions) if kind == "csv" else graph.to_graphml
        )
        save(args.output, overwrite=args.overwrite, storage_options=args.storage_options)
    else:
        write_output(output, _picture(graph, kind), args.overwrite)
    reports.repeat_doubts(graph)
    logger.info("Saved %s.", output)
    return Report("", {"output": str(output), "format": kind, **reports.graph_facts(graph)})


def _choose_graph(graphs: FactorGraphs, mode: str | None) -> FactorGraph:
    if mode is None and len(graphs) > 1:
        raise InputError(f"A file holds one graph. Give --mode, one of: {listing(graphs, 20)}.")
    return graphs[next(iter(graphs)) if mode is None else mode]


def _picture(graph: FactorGraph, kind: str) -> bytes:
    figure = require("matplotlib.figure", "plot", "A picture").Figure(layout="constrained")
    graph.plot(ax=figure.subplots())
    figure.savefig(content := io.BytesIO(), format=kind, dpi=200)
    return content.getvalue()


def _location(path: str, args: Namespace) -> Location:
    return Location.parse(path, args.storage_options)


def _suffix(location: Location) -> str:
    return PurePosixPath(str(location)).suffix.removeprefix(".").lower()


def _inside(folder: str, name: str) -> str:
    path, mark, query = folder.partition("?") if "://" in folder else (folder, "", "")
    return f"{path.rstrip('/')}/{name}{mark}{query}"


def _load(path: str | Location, kind: type, args: Namespace) -> Any:
    location = _location(path, args) if isinstance(path, str) else path
    found = api.load(location.url, storage_options=location.options)
    if isinstance(found, kind):
        return found
    raise InputError(f"{location} holds {_KINDS[type(found)][0]}. {_KINDS[kind][1]}")


def _refuse_unfinished(location: Location) -> None:
    if location.is_local and is_unfinished(location):
        raise InputError(f"{location} is an unfinished fill. Run its command again to resume it.")


def _check_file(args: Namespace, output: Location, job: str) -> None:
    """Find out before the work whether this file could be written, and spare what is read."""
    paths = [*args.sources, args.graphs] if "graphs" in args else args.sources
    check_apart([output], [at for path in paths for at in _location(path, args).expand()], job)
    check_file_output(output, args.overwrite)


def _write_file(args: Namespace, output: Location, content: bytes) -> dict[str, str]:
    """Write a command's file, and return the fact that its report gains."""
    write_output(output, content, args.overwrite)
    logger.info("Saved %s.", output)
    return {"output": str(output)}


def _check_output(args: Namespace, kind: str) -> None:
    """Find out before the long pass whether its result could be saved."""
    output = _location(args.output, args)
    if _suffix(output) in FORMATS:
        raise InputError(
            f"{output} would be a Zarr folder. End it in .zarr; 'daskgraph export' then writes "
            "edge lists and pictures from graphs."
        )
    checkpoint = getattr(args, "checkpoint", None)
    if checkpoint and f"{_location(checkpoint, args).url}/".startswith(f"{output.url}/"):
        raise InputError(f"--checkpoint lies within the output {output}. Put it elsewhere.")
    check_output(output, kind, args.overwrite)


def _saved(args: Namespace, make: Callable[[], FactorGraphs | ModeCovariances]) -> Report:
    started, output = time.monotonic(), _location(args.output, args)
    logger.info("daskgraph %s will save %s.", __version__, output)
    with job_for(output):
        result = make()
        result.save(args.output, overwrite=args.overwrite, storage_options=args.storage_options)
    logger.info("Saved %s after %.1f s.", output, time.monotonic() - started)
    return reports.in_brief(result, output)


def _source(
    args: Namespace, part: tuple[int, int] | None = None, covariances_serve: bool = False
) -> Any:
    """Return the paths, or the opened data if only some of it is wanted."""
    paths = _paths(args)
    if saved := _saved_source(args, covariances_serve):
        return saved
    if not args.select and not part:
        return paths
    how: dict[str, Any] = options_in(args) | {"by": getattr(args, "by", None)}
    source = open_data(paths, Options(**how, storage_options=args.storage_options))
    for selection in args.select:
        source = select_labels(source, *selection)
    return select_part(source, args.sample_dims, *part) if part else source


def _paths(args: Namespace) -> Any:
    return args.sources[0] if len(args.sources) == 1 else args.sources


def _saved_source(args: Namespace, serves: bool) -> str | None:
    """Return the source if it is a saved result that `serves` for data. Refuse any other result."""
    first = _location(args.sources[0], args)
    located = first.expand() if first.is_local else []
    for location in located:
        _refuse_unfinished(location)
    kind = saved_kind(located[0]) if located else None
    if kind is None:
        return None
    if kind == "model":
        raise InputError(
            f"{located[0]} holds a model, but this needs data. Give it to 'daskgraph fill --model'."
        )
    if serves and len(args.sources) == len(located) == 1 and not args.select:
        return located[0].url
    raise InputError(
        f"{located[0]} holds {kind}, but this needs data. Covariances can be merged with "
        "'daskgraph merge', and learned from whole."
    )


def _inherit_options(args: Namespace, provenance: dict[str, Any]) -> None:
    if not args.single_tensor:
        args.sample_dims = args.sample_dims or provenance["sample_dims"]
    args.variable = args.variable or provenance["variable"]
    args.missing = args.missing or provenance.get("missing")
    args.modes = args.modes or provenance["modes"]
    args.stack = args.stack or [[mode, *dims] for mode, dims in provenance.get("stack", {}).items()]
    args.center = args.center is not False and provenance["center"]
    args.standardize = args.standardize or provenance["standardize"]


def _options(args: Namespace) -> dict[str, Any]:
    options = options_in(args) | {"storage_options": args.storage_options}
    if args.single_tensor:
        options["sample_dims"] = None
    if "option" in args:
        solvers.check_method(args.method or "auto", dict(args.option))
    return options | dict(getattr(args, "option", ())) | {"progress": False if args.quiet else None}
