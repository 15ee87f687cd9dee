"""Turn the totals of a refinement's reads into statistics, which are solved as any others are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskgraph.covariance.statistics import Statistics
from daskgraph.covariance.sums import Array, GramSums
from daskgraph.refinement.summaries import Sums
from daskgraph.refinement.weights import Weighting


def of_sums(statistics: Statistics, axis: int, survey: Sums) -> Statistics:
    """Take a mode's sums over the other modes: one fibre, where the plain pass had many."""
    squares = survey["squares"]
    share = squares.shape[_among_modes(statistics, axis)] / squares.size
    return _with_gram(statistics, axis, survey[f"gram {axis}"], share)


def of_weighted(
    statistics: Statistics, axis: int, weighting: Weighting, totals: Sums
) -> Statistics:
    """Put a mode's weighted sums in the place of its plain ones."""
    basis, weights = weighting.frequencies[axis].basis, weighting.weights[axis]
    parts = weights * totals["squares"].mean(_among_modes(statistics, axis), keepdims=True)

    def grams(kind: str) -> list[Array]:
        keys = sorted(key for key in totals if key[0] == kind and key[2] == axis)
        return [basis @ totals[key] @ basis.T for key in keys]

    blocks, halves, variance = grams("block"), grams("half"), parts.sum()
    gram, counts = np.sum(blocks, 0), statistics.gram_sums.counts[axis]
    if (weights < 0).any():
        # Negative weights leave no covariance. White noise, which favours no graph, makes it one
        # again with room to spare.
        noise = np.abs(parts).sum() - np.linalg.eigvalsh(gram)[0]
        variance += noise

        def lifted(gram: Array, plain: GramSums) -> Array:
            shares = plain.counts[axis] / np.median(counts[counts > 0])
            gram = gram + np.diag(noise * shares)
            return gram - min(np.linalg.eigvalsh(gram)[0], 0) * np.diag(counts > 0)

        gram = lifted(gram, statistics.gram_sums)
        blocks = list(map(lifted, blocks, statistics.blocks))
        halves = list(map(lifted, halves, statistics.halves))
    # Fibres of unequal weight are as noisy as this share of fibres of equal weight (Kish 1965).
    share = 1 / np.square(parts / variance).sum() / parts.size
    return _with_gram(statistics, axis, gram, share, blocks, halves)


def _with_gram(
    statistics: Statistics,
    axis: int,
    gram: Array,
    share: float,
    blocks: Sequence[Array] = (),
    halves: Sequence[Array] = (),
) -> Statistics:
    """Return the statistics of one mode, with other Gram matrices, of `share` as many fibres.

    Its gaps, its flaws and the dependence between its samples stay as the plain pass found them.
    """

    def swapped(plain: GramSums, gram: Array) -> GramSums:
        steps, pairs = (each.get(axis) for each in (plain.steps, plain.pairs))
        growth = np.diag(gram) / np.diag(plain.grams[axis]).clip(1e-300)
        return GramSums(
            grams={axis: (gram + gram.T) / 2},
            # Where the product is a whole number, rounding in the sums must not add one to it.
            counts={axis: np.ceil(plain.counts[axis] * share * (1 - 1e-6))},
            steps={} if steps is None else {axis: steps * growth},
            pairs={} if pairs is None else {axis: pairs * share},
        ).finished()

    scope = statistics.scope
    settings = replace(scope.settings, modes=(list(scope.sizes)[axis],))
    return replace(
        statistics,
        scope=replace(scope, settings=settings),
        gram_sums=swapped(statistics.gram_sums, gram),
        blocks=tuple(map(swapped, statistics.blocks, blocks)),
        halves=tuple(map(swapped, statistics.halves, halves)),
    )


def _among_modes(statistics: Statistics, axis: int) -> int:
    return sorted(map(statistics.scope.axis, statistics.scope.settings.modes)).index(axis)
