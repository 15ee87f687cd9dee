"""What a command prints: text for people, and the same facts for --json."""

import dataclasses
import warnings
from typing import Any, NamedTuple

from daskgraph.cli.wording import in_flags
from daskgraph.errors import DaskGraphWarning
from daskgraph.model.model import Model
from daskgraph.pipeline.plan import Plan
from daskgraph.results import nearness
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.results.reading import preparation_lines
from daskgraph.solvers.trust.diagnostics import describe_halves
from daskgraph.storage.location import Location

Result = FactorGraphs | ModeCovariances


class Report(NamedTuple):
    text: str
    facts: dict[str, Any]


def of_plan(plan: Plan) -> Report:
    facts = dataclasses.asdict(plan) | {"bytes_read": plan.bytes_read}
    return Report(repr(plan), {"kind": "plan", **facts})


def in_brief(result: Result, output: Location) -> Report:
    """Each mode's headline. The warnings are in the log already."""
    facts = _facts(result)
    lines = [_headline(mode) for mode in facts["modes"]]
    lines += preparation_lines(facts["provenance"])
    return Report("\n".join(lines), facts | {"output": str(output)})


def of_model(model: Model) -> Report:
    validation = model.validation.to_dict(orient="index")
    return Report(
        repr(model), {"kind": "model", "validation": validation, "provenance": model.provenance}
    )


def of_fill(model: Model, counts: dict[str, int], output: Location) -> Report:
    text, facts = of_model(model)
    text += f"\nFilled {counts['filled']:,} values, and left {counts['still_missing']:,} missing"
    return Report(text, facts | counts | {"kind": "fill", "output": str(output)})


def in_detail(result: Result | Model) -> Report:
    if isinstance(result, Model):
        return of_model(result)
    facts = _facts(result)
    lines = [facts["kind"].capitalize()]
    for name, value in facts["provenance"].items():
        if name != "modes" and value not in (None, [], {}):
            lines.append(f"  {name.replace('_', ' '):18} {_as_text(value)}")
    for mode in facts["modes"]:
        lines.append(_headline(mode))
        if notes := mode.get("diagnostics"):
            lines.append(f"  {notes['reason']}")
            lines += [f"  warning: {message}" for message in notes["warnings"]]
    return Report("\n".join(lines), facts)


def graph_facts(graph: FactorGraph) -> dict[str, Any]:
    notes = dataclasses.asdict(graph.diagnostics)
    notes["warnings"] = [in_flags(message) for message in notes["warnings"]]
    counts = {"nodes": graph.n_nodes, "edges": graph.n_edges, "by_distance": graph.by_distance}
    return {"mode": str(graph.mode), **counts, "diagnostics": notes}


def repeat_doubts(graph: FactorGraph) -> None:
    """An exported file has no place for them."""
    for message in graph.diagnostics.warnings:
        warnings.warn(f"{graph.mode}: {message}", DaskGraphWarning, stacklevel=2)


def _facts(result: Result) -> dict[str, Any]:
    if isinstance(result, FactorGraphs):
        kind, modes = "graphs", [graph_facts(graph) for graph in result.values()]
    else:
        kind = "covariances"
        modes = [{"mode": str(mode), "nodes": len(c), **c.attrs} for mode, c in result.items()]
    return {"kind": kind, "modes": modes, "provenance": result.provenance}


def _headline(mode: dict[str, Any]) -> str:
    start = f"{mode['mode']}: {mode['nodes']:,} nodes"
    if (notes := mode.get("diagnostics")) is None:
        return f"{start}, {mode['n_samples']:,} fibres"
    verdict = "" if notes["trusted"] else ", not to be trusted"
    agreement = describe_halves(notes["reproducibility"])
    line = f"{start}, {mode['edges']:,} edges, by {notes['method']}, {agreement}{verdict}"
    return "\n  ".join([line, *nearness.in_words(mode["by_distance"])])


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{name} {item}" for name, item in value.items()]
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
