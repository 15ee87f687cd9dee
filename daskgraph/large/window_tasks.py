"""The tasks that screen each node against its window, and a sample of the nodes against all."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskgraph.large.screen_tasks import Screened, common_signals, sampled_nodes, without
from daskgraph.large.windows import Windows
from daskgraph.runtime.tasks import Tasks
from daskgraph.runtime.threads import blas_threads
from daskgraph.solvers.local import screening
from daskgraph.solvers.local.audit import audited_nodes
from daskgraph.solvers.local.screening import Candidates, Patches, Rows
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.planner import FAN_IN


def sample_of(n_nodes: int) -> Indices:
    """The nodes whose sketch every window needs."""
    return np.union1d(sampled_nodes(n_nodes), audited_nodes(n_nodes))


@blas_threads(1)
def study_sample(members: Indices, rows: Rows, n_nodes: int) -> dict[str, Any]:
    """Find the common signals, and the audited nodes' rows without them."""
    common = common_signals(n_nodes, rows[members.searchsorted(sampled_nodes(n_nodes))])
    audited = audited_nodes(n_nodes)
    own = without(rows[members.searchsorted(audited)], common)
    return {"common": common, "audited": audited, "rows": own}


@blas_threads(1)
def screen_window(
    members: Indices, rows: Rows, windows: Windows, number: int, sample: dict[str, Any], count: int
) -> dict[str, Any]:
    """The patches and loadings of a window's own nodes, and the audit's candidates among them."""
    nodes = windows.own(number)
    at = members.searchsorted(nodes)
    loadings = rows[at] @ sample["common"]
    rows = without(rows, sample["common"])
    own = rows[at]
    near = screening.screen_among(own, nodes, rows, members, count)
    audit = screening.screen_among(sample["rows"], sample["audited"], own, nodes, count)
    return {"patches": screening.patches_of(near, nodes), "loadings": loadings, "audit": audit}


def add_results(tasks: Tasks, windows: Sequence[Any]) -> list[Any]:
    """Part each window's own results from the audit's, which are merged and come last."""
    own = [tasks.add("patches", _own_results, window) for window in windows]
    audits = [tasks.add("candidates", operator.getitem, window, "audit") for window in windows]
    return [*own, tasks.tree(("merge-candidates", screening.strongest), audits, FAN_IN)]


def _own_results(window: dict[str, Any]) -> tuple[Patches, Rows]:
    return window["patches"], window["loadings"]


def assemble(*windows: tuple[Patches, Rows]) -> Screened:
    patches, loadings = (np.vstack(parts) for parts in zip(*windows, strict=True))
    order = np.argsort(patches[:, 0])
    return Screened(patches[order], loadings[order])


def audit_patches(n_nodes: int, *candidates: Candidates) -> Patches:
    return screening.patches_of(screening.strongest(*candidates), audited_nodes(n_nodes))
