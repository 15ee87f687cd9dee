"""The commands and their flags."""

import argparse
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

from daskgraph.cli import commands, values
from daskgraph.cli.flags import add_flags
from daskgraph.errors import InputError
from daskgraph.pipeline.options import DataOptions, ModelOptions, SourceOptions
from daskgraph.version import __version__

_EXIT_CODES = """\
exit codes:
  0    done; a graph that is not to be trusted comes with a warning
  1    a fault in daskgraph
  2    the arguments or the data cannot be used
  3    reading or writing failed
  4    the scheduler or its workers could not be reached, or were lost
  5    the work does not fit a size limit or the memory
  143  stopped by SIGTERM (130 by Ctrl-C); with --checkpoint, the same command resumes
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = _with_marks_spaced(sys.argv[1:] if args is None else args)
        return super().parse_known_args(list(words), namespace)


def _with_marks_spaced(words: Iterable[str]) -> Iterator[str]:
    """Put a space before each mark in "--missing -1e30 ---", or argparse takes it for a flag."""
    is_mark = False
    for word in words:
        is_mark = is_mark and not re.fullmatch(r"--[a-z].*|-[a-z]|-o.*", word)
        yield f" {word}" if is_mark else word
        is_mark = is_mark or word == "--missing"


class UsageError(InputError):
    """The command line itself is wrong."""


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="daskgraph",
        description="Learn the graph behind each dimension of a large array.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"daskgraph {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(
        command: commands.Command, example: str, *groups: Callable[[argparse.ArgumentParser], None]
    ) -> None:
        each = choices.add_parser(
            command.__name__,
            help=command.__doc__,
            description=command.__doc__,
            usage=f"daskgraph {command.__name__} {example} [options]",
            prog=f"daskgraph {command.__name__}",
            allow_abbrev=False,  # or a flag added later could break somebody's script
        )
        each.set_defaults(command=command)
        for group in (*groups, _reporting):
            group(each)

    data = "SOURCE --sample-dims DIM"
    add(commands.learn, f"{data} --output OUT", _data, _output, _method, _running)
    add(commands.plan, data, _data, _optional_output, _method, _running)
    add(commands.covariances, f"{data} --output OUT", _data, _output, _adding, _running)
    add(commands.compare, f"{data} --by NAME", _data, _comparing, _optional_output, _running)
    add(commands.leads, "SOURCE --graphs GRAPHS", _leads, _optional_output, _running)
    add(commands.fill, f"{data} --output OUT", _gappy_data, _output, _filling, _running)
    regions = "SOURCE --graphs GRAPHS --count N"
    add(commands.regions, regions, _regions, _optional_output, _running)
    add(commands.merge, "COVARIANCES ... --output OUT", _parts, _output)
    add(commands.show, "RESULT", _result)
    add(commands.export, "RESULT --mode MODE --output FILE", _result, _exporting, _output)
    return parser


def _sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="*",  # see `settle_variables`
        metavar="SOURCE",
        help="paths, URLs or a quoted glob of Zarr stores, NetCDF files or tables (CSV, Parquet)",
    )


def _data(parser: argparse.ArgumentParser, options: type = DataOptions) -> None:
    _sources(parser)
    group = parser.add_argument_group("data")
    samples = group.add_mutually_exclusive_group()
    add_flags(samples, ["sample_dims"])
    samples.add_argument(
        "--single-tensor", action="store_true", help="no dimension holds repeated observations"
    )
    add_flags(group, options.__annotations__.keys() - {"sample_dims"})
    add = group.add_argument
    add(
        "--select",
        nargs=3,
        action="append",
        default=[],
        metavar=("DIM", "FIRST", "LAST"),
        help="keep the labels from FIRST to LAST inclusive; '' leaves an end open",
    )


def _gappy_data(parser: argparse.ArgumentParser) -> None:
    _data(parser, ModelOptions)


def _leads(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    add_flags(parser.add_argument_group("data"), SourceOptions.__annotations__)
    add = parser.add_argument_group("leads").add_argument
    add("--graphs", required=True, type=values.path, help="what learn saved for these data")
    add("--mode", help="the mode to list, if not all; GraphML holds only one")
    add(
        "--max-delay",
        type=values.count,
        default=8,
        metavar="N",
        help="the longest delay to measure, in samples (default: 8)",
    )
    add(
        "--level",
        type=values.p_value,
        default=0.05,
        metavar="P",
        help="the largest p-value of an edge that is listed (default: 0.05)",
    )


def _filling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("filling")
    add = group.add_mutually_exclusive_group().add_argument
    add("--model", type=values.path, metavar="SAVED", help="use this model, and fit none")
    add("--save-model", type=values.path, metavar="PATH", help="keep the model that is fitted")
    group.add_argument(
        "--interval",
        nargs="?",
        type=float,
        const=0.9,
        metavar="LEVEL",
        help="add bounds that hold this share of the true values (default: 0.9)",
    )


def settle_variables(args: argparse.Namespace) -> None:
    """Give back the paths that --variable took, in "--variable NAME SOURCE"."""
    given = args.variable or []
    if not args.sources:
        args.sources = [path for words in given for path in words[1:]]
        given = [words[:1] for words in given]
    if not args.sources:
        usage = f"See 'daskgraph {args.command.__name__} --help'."
        raise UsageError(f"the following arguments are required: SOURCE. {usage}")
    names = [name for words in given for name in words]
    args.variable = names if len(names) > 1 else next(iter(names), None)


def _output(parser: argparse.ArgumentParser, required: bool = True) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=required, type=values.path, metavar="OUT", help="a path or URL")
    add("--overwrite", action="store_true", help="replace an earlier result at OUT")


def _optional_output(parser: argparse.ArgumentParser) -> None:
    """Plan ignores it, so that a line for learn can be planned by changing one word."""
    _output(parser, required=False)


def _method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    add_flags(group, ["method", "search", "refine", "stability"])
    add = group.add_argument
    add(
        "--option",
        action="append",
        type=values.option,
        default=[],
        metavar="NAME=VALUE",
        help="one of the method's own options, such as threshold=0.1; may be repeated",
    )


def _comparing(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("comparing")
    group.add_argument(
        "--by",
        required=True,
        metavar="NAME",
        help="the coordinate, variable or column that has the groups, such as time.season",
    )
    group.add_argument(
        "--level",
        type=values.p_value,
        default=0.05,
        metavar="P",
        help="the largest p-value to list in OUT and --json; 1 lists all (default: 0.05)",
    )
    add_flags(group, ["method"])


def _regions(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    add_flags(parser.add_argument_group("data"), SourceOptions.__annotations__)
    add = parser.add_argument_group("regions").add_argument
    add("--graphs", required=True, type=values.path, help="what learn saved for these data")
    add("--count", required=True, type=values.count, metavar="N", help="the number of regions")
    add("--mode", help="the mode whose nodes are merged, if there are several")
    add("--weights", metavar="NAME", help="the coordinate that says how much each node counts")
    add(
        "--level",
        type=values.p_value,
        default=0.05,
        metavar="P",
        help="the largest p-value of a link; 1 lists all pairs (default: 0.05)",
    )


def _adding(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parts and updates")
    add = group.add_argument
    add(
        "--add-to",
        type=values.path,
        metavar="COVARIANCES",
        help="add the samples to these saved covariances, whose options become the defaults",
    )
    add("--part", type=values.part, metavar="I/N", help="take part I of the samples, from 1 to N")
    add_flags(group, ["blocks"])


def _running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "where it runs", "By default, in threads, on the cores and memory of this allocation."
    )
    place = group.add_mutually_exclusive_group().add_argument
    place("--cores", type=values.count, metavar="N", help="use N cores")
    place("--scheduler", type=values.path, metavar="ADDRESS", help="join a Dask scheduler")
    place("--scheduler-file", type=values.path, metavar="FILE", help="join the one that wrote FILE")
    add = group.add_argument
    add(
        "--workers",
        type=values.count,
        metavar="N",
        help="start N worker processes here; with a scheduler, wait until it has N (default: 1)",
    )
    add(
        "--wait",
        type=values.seconds,
        default=300.0,
        metavar="SECONDS",
        help="give up after this long without the scheduler or its workers (default: 300)",
    )
    add("--tls-ca-file", metavar="FILE", help="the authority that signed the scheduler's key")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its private key, unless that is in the same file")


def _parts(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "parts", nargs="+", metavar="COVARIANCES", help="paths, URLs or a quoted glob"
    )


def _result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the path or URL of a saved result")


def _exporting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mode", help="the mode whose graph to write, if there are several")
    parser.add_argument(
        "--format", choices=commands.FORMATS, help="the kind of file (default: by OUT's suffix)"
    )
    parser.add_argument(
        "--positions",
        action="store_true",
        help="add to a CSV each end's coordinates, and their distance",
    )


def _reporting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--storage-options",
        type=values.json_object,
        metavar="JSON",
        help="""fsspec's options for URLs, such as '{"anon": true}'""",
    )
    add("--json", action="store_true", help="print the result, or the error, as one JSON object")
    add("-q", "--quiet", action="store_true", help="log only warnings and errors")
