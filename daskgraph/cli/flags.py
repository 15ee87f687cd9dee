"""Make flags of the library's options, and turn what was typed back into options."""

from argparse import Namespace
from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any

from daskgraph.cli import values
from daskgraph.pipeline.options import Options

_FLAGGED = [option for option in fields(Options) if option.metadata]


def _stacks(given: list[list[str]]) -> dict[str, list[str]]:
    """Read "cell lat lon", or the same as "cell=lat,lon"."""
    stack = {}
    for first, *others in given:
        mode, _, dims = first.partition("=")
        stack[mode] = [*filter(None, dims.split(",")), *others]
    return stack


# For each way to read a flag: what argparse is told, and what is then done to the value.
READERS: dict[str, tuple[dict[str, Any], Callable[[Any], Any] | None]] = {
    "text": ({}, None),
    "path": ({"type": values.path}, None),
    "count": ({"type": values.count}, None),
    "names": ({"nargs": "+", "action": "extend"}, None),
    "periods": ({"nargs": "+", "type": values.period}, None),
    "variables": ({"nargs": "+", "action": "append"}, None),  # see `settle_variables`
    "stacks": ({"nargs": "+", "action": "append"}, _stacks),
    "steps": ({"nargs": "*"}, lambda steps: steps or True),
    "switch or count": ({"nargs": "?", "type": values.count, "const": True}, None),
}


def add_flags(group: Any, names: Collection[str]) -> None:
    for option in (option for option in _FLAGGED if option.name in names):
        reads, metavar, text = option.metadata["flag"]
        flag = "--" + "no-" * (option.default is True) + option.name.replace("_", "-")
        switch = {"action": "store_const", "const": not option.default}
        how = switch if reads == "switch" else READERS[reads][0] | {"metavar": metavar}
        group.add_argument(flag, dest=option.name, help=text, **how)


def options_in(args: Namespace) -> dict[str, Any]:
    """Return the options whose flags were given."""
    options = {}
    for option in _FLAGGED:
        value = getattr(args, option.name, None)
        _, convert = READERS.get(option.metadata["flag"].reads, (None, None))
        if value is not None:
            options[option.name] = convert(value) if convert else value
    return options
