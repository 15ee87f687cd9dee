"""Find a few hidden drivers that all nodes share, and take them out of the covariance.

A driver adds a term of rank one to log C, which touches every pair, while the graph is sparse. So
the two can be told apart, as Chandrasekaran, Parrilo and Willsky (2012) do for the precision.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from daskgraph.solvers import log
from daskgraph.solvers.problem import MEDIAN_SIZE, Array, Problem, agreement, pairs

# Beyond a few, drivers are better described as the graph's own smooth patterns.
MOST_DRIVERS = 8
# Entries beyond this many deviations of the background are edges, which the fit must not follow.
OUTLYING = 2.5
STEPS = 12
# Each of eight equal drivers holds an eighth of the background's variance, or 6% of its size.
PROGRESS = 1.03
# Taking out the last driver leaves only noise, so the background falls abruptly.
LAST_STEP = 1.5
# A graph gives few negative entries, so drivers are found if those clearly exceed what is left. A
# positive background is also what a dense graph or a smooth field has, and it must fall fivefold.
NEGATIVE_FALL, POSITIVE_FALL = 1.4, 5
# Drivers that change under one edge in twenty do not distort the graph.
HARMLESS = 0.95


def count_drivers(problem: Problem) -> int:
    """The number of drivers, if there is clear evidence of them and they distort the graph."""
    entries = log.centred_logarithm(problem)
    count, before, best = 0, _background(entries, 0), entries
    for rank, shared in enumerate(_shared_parts(entries), start=1):
        after = _background(entries - shared, rank)
        if before > LAST_STEP * after:
            count, best = rank, entries - shared
        if before < PROGRESS * after:
            break
        before = after
    left = _background(best, count)
    evident = (
        log.negative_size(entries) > NEGATIVE_FALL * left
        or _background(entries, 0) > POSITIVE_FALL * left
    )
    if not (count and evident):
        return 0
    np.fill_diagonal(best, 0)
    graphs = (log.evened_estimate(each, problem).weights for each in (entries, best))
    return count if agreement(*graphs) < HARMLESS else 0


def without_drivers(problem: Problem, count: int) -> Problem:
    """The correlations that are left once `count` drivers are taken out of their logarithm."""
    entries = log.centred_logarithm(problem)
    *_, shared = np.zeros_like(entries), *islice(_shared_parts(entries), count)
    entries -= shared
    np.fill_diagonal(entries, 0)  # the diagonal only sets the nodes' scales
    logs, basis = np.linalg.eigh(entries)
    return replace(problem.with_covariance(basis * np.exp(logs) @ basis.T), mended=True)


def _shared_parts(entries: Array) -> Iterator[Array]:
    """Yield the robust fits of rank 1, 2, ... to the off-diagonal entries."""
    size = len(entries)
    basis, shared = np.empty((size, 0)), np.zeros_like(entries)
    # With more loadings than a third of the pairs, any matrix would seem to be of low rank.
    for _ in range(min(MOST_DRIVERS, (size - 1) // 6)):
        for step in range(STEPS):
            rest = entries - shared
            np.fill_diagonal(rest, 0)
            limit = OUTLYING * _median_size(rest)
            # Clipping cannot lose a driver that is not yet fitted. Dropping leaves no bias.
            rest = rest.clip(-limit, limit) if step < STEPS / 2 else rest * (np.abs(rest) < limit)
            if step == 0:
                heaviest_row = rest[np.argmax(np.einsum("ij,ij->i", rest, rest))]
                basis = np.column_stack([basis, heaviest_row])
            rest += shared
            basis = np.linalg.qr(rest @ basis)[0]
            shared = basis @ (basis.T @ rest @ basis) @ basis.T
        yield (shared + shared.T) / 2


def _background(entries: Array, rank: int) -> float:
    """The size of the entries that are no edges, allowing for the loadings fitted to them."""
    non_edges = 0.75 * len(entries) * (len(entries) - 1) / 2
    size = max(_median_size(entries), log.negative_size(entries), log.NO_ENTRY)
    return float(size / np.sqrt(1 - rank * len(entries) / non_edges))


def _median_size(entries: Array) -> float:
    """The deviation of normal noise with the same median. A hundred rows or so show it."""
    rows = entries[:: max(len(entries) // 100, 1)]
    return (
        float(np.median(np.abs(pairs(entries) if len(rows) == len(entries) else rows)))
        / MEDIAN_SIZE
    )
