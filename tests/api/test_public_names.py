"""What was released keeps working: every recorded name, parameter, default and flag still holds.

After adding to the API, record the additions with `python tests/api/test_public_names.py`.
"""

import argparse
import dataclasses
import hashlib
import inspect
import re
from pathlib import Path

import pytest
import xarray as xr

import daskgraph as dg
from daskgraph import errors
from daskgraph.cli.arguments import build_parser
from daskgraph.storage.envelope import FORMAT_VERSIONS

RECORD = Path(__file__).with_name("public_names.txt")
VERSIONS = RECORD.with_name("versions.txt")  # each with a digest of its names and formats
FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dg, dg.synthetic, dg.metrics)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}
CLASSES = [each for name in dg.__all__ if inspect.isclass(each := getattr(dg, name))]


def signature_lines(name, function):
    yield name
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        by_position = f"{position}: " if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}({by_position}{'**' if p.kind is p.VAR_KEYWORD else p.name}{default})"


def own_members(kind):
    return {name: member for name, member in vars(kind).items() if not name.startswith("_")}


def flag_lines(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from flag_lines(f"{name} {command}", inner)
        else:
            # Pythons differ on whether a list of positionals is required. Our SOURCE is.
            required = action.required or (action.nargs == "*" and not action.option_strings)
            for flag in action.option_strings or [action.metavar]:
                yield f"{name} {flag}" + " (required)" * required


def public_surface():
    for name, function in FUNCTIONS.items():
        yield from signature_lines(name, function)
    for kind in [*CLASSES, type(xr.DataArray().daskgraph)]:
        fields = (
            [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        )
        for name, member in (dict.fromkeys(fields) | own_members(kind)).items():
            full = f"{kind.__name__}.{name}"
            yield from signature_lines(full, member) if inspect.isfunction(member) else [full]
    for name, kind in vars(errors).items():
        if inspect.isclass(kind) and issubclass(kind, Exception):
            yield from (
                f"daskgraph.errors.{name} is a {base.__name__}" for base in kind.__mro__[:-3]
            )
    yield from flag_lines("daskgraph", build_parser())


def test_the_public_surface_is_the_recorded_one():
    recorded, now = set(RECORD.read_text().splitlines()), set(public_surface())
    assert not recorded - now, "These were released, and must keep working."
    assert not now - recorded, f"These are new. To release them, run: python {__file__}"


def test_the_version_rose_with_the_last_change_of_the_api_or_a_format():
    page = (RECORD.parents[2] / "docs/api.md").read_text()
    rows = re.findall(r"^\| (\d+\.\d+\.\d+) \|", page, re.MULTILINE)
    versions = dict(map(str.split, VERSIONS.read_text().splitlines()))
    assert rows[-1] == list(versions)[-1] == dg.__version__
    released = f"{sorted(RECORD.read_text().splitlines())} {FORMAT_VERSIONS}"
    digest = hashlib.sha256(released.encode()).hexdigest()[:16]
    advice = f"Raise the version, and add it to docs/api.md and with {digest} to {VERSIONS.name}."
    assert versions[dg.__version__] == digest, advice


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_documented(name):
    text = inspect.getdoc(FUNCTIONS[name])
    assert all(f"\n{section}\n---" in text for section in ("Parameters", "Returns", "Examples"))
    assert [p for p in inspect.signature(FUNCTIONS[name]).parameters if p not in text] == []


def test_each_method_is_documented():
    members = [(kind, name, m) for kind in CLASSES for name, m in own_members(kind).items()]
    bare = [(k, n) for k, n, m in members if inspect.isfunction(m) and not m.__doc__]
    assert members
    assert bare == []


if __name__ == "__main__":
    lines = {*RECORD.read_text().splitlines(), *public_surface()}  # nothing is ever taken out
    RECORD.write_text("".join(f"{line}\n" for line in sorted(lines)))
