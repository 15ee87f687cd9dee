"""The flaws that show in finished sums, and so also in those that were merged or saved."""

from collections.abc import Hashable, Iterator

import numpy as np

from daskgraph.cleaning import mend_effect
from daskgraph.cleaning.detection import NOTICEABLE, UNEVEN_OVERLAP
from daskgraph.covariance.statistics import Statistics
from daskgraph.covariance.sums import excess_gaps
from daskgraph.errors import listing
from daskgraph.labels import label_text
from daskgraph.solvers import Flaw
from daskgraph.solvers.problem import agreement

_BEYOND_CHANCE = 12.0  # a squared difference of means, in squared standard errors
_LEAST_WITHIN = 30  # samples, from which to know how the parts vary within themselves


def flaws_of(statistics: Statistics, mode: Hashable) -> tuple[Flaw, ...]:
    """Return one flaw of each kind: those found while reading, and those that the sums show."""
    scope = statistics.scope
    axis, names = scope.axis(mode), label_text(scope.labels[mode], mode, scope.sizes[mode])
    found = {flaw.kind: flaw for flaw in statistics.flaws.get(str(mode), ())}
    for flaw in (*_outages(statistics, axis, names), *_drift(statistics, axis, names)):
        reproduces = flaw.reproduces or flaw.kind in found
        found[flaw.kind] = Flaw(flaw.kind, flaw.message, reproduces)
    return tuple(found.values())


def _outages(statistics: Statistics, axis: int, names: list[str]) -> Iterator[Flaw]:
    cells, cleaned = statistics.cells, statistics.cleaning.get("cleaned", ())
    is_unknown = cells is None and len(statistics.scope.sizes) > 1  # a mask looks like an outage
    if is_unknown or any(sentence.startswith("outages") for sentence in cleaned):
        return
    excess = excess_gaps(statistics.gram_sums.counts[axis] if cells is None else cells.count, axis)
    if len(nodes := np.flatnonzero(excess)) > 1:
        message = (
            f"These nodes have more gaps than the rest: {listing(names[n] for n in nodes)}. Any "
            "that are missing at the same times may be joined by false edges. To average each "
            'pair over the samples that both have, pass clean=True or clean=["outages"].'
        )
        yield Flaw("outages", message, bool(np.sort(excess)[-2] > 2 * UNEVEN_OVERLAP))


def _drift(statistics: Statistics, axis: int, names: list[str]) -> Iterator[Flaw]:
    """A trend or a cycle that is slower than the parts shows only in their different means."""
    sums, freedom = statistics.gram_sums, statistics.scope.samples - statistics.parts
    if axis not in statistics.between_parts or freedom < _LEAST_WITHIN:
        return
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
        return
    values, vectors = np.linalg.eigh(
        gram - between
    )  # scales that have moved can leave it indefinite
    versions = (gram, vectors * np.abs(values) @ vectors.T)
    edges = (mend_effect.rough_edges(each, sums.counts[axis].max()) for each in versions)
    if agreement(*edges) < mend_effect.UNCHANGED:
        message = (
            "The level differs between the parts that were merged, as under a trend or a cycle, "
            f"at these nodes: {listing(names[n] for n in nodes)}. That can give false edges. To "
            "mend it, learn from all the samples together with clean=True."
        )
        yield Flaw("shifts", message, True)
