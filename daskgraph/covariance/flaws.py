"""The flaws that show in finished sums, and so also in those that were merged or saved."""

from collections.abc import Hashable

import numpy as np

from daskgraph.cleaning import mend_effect
from daskgraph.cleaning.detection import NOTICEABLE
from daskgraph.covariance.statistics import Statistics
from daskgraph.covariance.sums import Array, excess_gaps
from daskgraph.flaws import Flaw, make_flaw, place_of
from daskgraph.labels import LabelTexts
from daskgraph.solvers.problem import Indices, agreement

_LONG_OUTAGE = 0.2  # of the samples. Two nodes that lack as many get a false edge in both halves
_BEYOND_CHANCE = 12.0  # a squared difference of means, in squared standard errors
_LEAST_WITHIN = 30  # samples, from which to know how the parts vary within themselves


def flaws_of(statistics: Statistics, mode: Hashable) -> tuple[Flaw, ...]:
    """Return one flaw of each kind: those found while reading, and those that the sums show.

    The mode may be a local one, which has no Gram sums.
    """
    scope = statistics.scope
    axis, is_local = scope.axis(mode), mode in scope.settings.local_modes
    flaws = {flaw.kind: flaw for flaw in statistics.flaws.get(str(mode), ())}

    def place(nodes: Indices) -> str:
        names = LabelTexts(scope.labels[mode], mode, scope.sizes[mode])
        return place_of(nodes, names)

    count = _counts_that_show_outages(statistics, axis, is_local)
    if count is not None and has_outages(count, axis):
        excess = excess_gaps(count, axis)
        flaws["outages"] = make_flaw(
            "outages: local" if is_local else "outages",
            severe="outages" in flaws or np.sort(excess)[-2] > _LONG_OUTAGE,
            place=place(np.flatnonzero(excess)),
        )
    elif is_local and "outages" in flaws:  # its advice would be to mend them
        flaws["outages"] = make_flaw("outages: local", severe=True, place="several nodes")
    if len(shifted := _shifted_between_parts(statistics, axis)):
        flaws["shifts"] = make_flaw("shifts: merged", place=place(shifted))
    return tuple(flaws.values())


def has_outages(count: Array, axis: int) -> bool:
    """Whether several nodes along `axis` have more gaps than the rest. `count` is each cell's."""
    return bool(np.count_nonzero(excess_gaps(count, axis)) > 1)


def _counts_that_show_outages(statistics: Statistics, axis: int, is_local: bool) -> Array | None:
    """Each cell's count of values, or None if outages were mended or cannot be told."""
    if "outages" in statistics.cleaning.get("mends", {}).get("steps", ()) and not is_local:
        return None
    if statistics.cells is not None:
        return statistics.cells.count
    # A node's count adds up its cells, so with more dimensions a mask would look like an outage.
    return statistics.gram_sums.counts.get(axis) if len(statistics.scope.sizes) == 1 else None


def _shifted_between_parts(statistics: Statistics, axis: int) -> Indices:
    """The nodes whose mean differs between the merged parts, if that changes the graph.

    A trend or a cycle that is slower than the parts shows in no other way.
    """
    sums, freedom = statistics.gram_sums, statistics.scope.samples - statistics.parts
    if axis not in statistics.between_parts or freedom < _LEAST_WITHIN:
        return np.empty(0, np.intp)
    gram, between = sums.grams[axis], statistics.between_parts[axis]
    within = np.diag(gram - between).clip(np.finfo(float).tiny)
    # A series with memory wanders: its mean has (1 + ρ) / (1 - ρ) times the variance.
    steps = sums.steps.get(axis, 2 * within)
    wander = np.maximum(4 * within / steps.clip(within / freedom) - 1, 1)
    chance = (
        (statistics.parts - 1) / freedom * wander * (1 + _BEYOND_CHANCE / statistics.parts**0.5)
    )
    nodes = np.flatnonzero(np.diag(between) > (NOTICEABLE + chance) * within)
    if not len(nodes):
        return nodes
    # Scales that have moved since a part was summed can leave the difference indefinite.
    values, vectors = np.linalg.eigh(gram - between)
    versions = (gram, vectors * np.abs(values) @ vectors.T)
    edges = (mend_effect.rough_edges(each, sums.counts[axis].max()) for each in versions)
    return nodes if agreement(*edges) < mend_effect.UNCHANGED else nodes[:0]
