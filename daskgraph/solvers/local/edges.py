"""Choose the edges among the scored candidates.

Candidates were screened by the size of their correlation, whatever its sign. Noise is as often
negative as positive, however slow or heavy-tailed the series are. So the negative pairs above any
strength count the false positive ones there (the mirror of Barber and Candès 2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import bdtrc, ndtri

from daskgraph.solvers import problem
from daskgraph.solvers.local.screening import Patches
from daskgraph.solvers.log import INDIRECT
from daskgraph.solvers.problem import Mask

Nodes = NDArray[np.integer]
Values = NDArray[np.floating]

MOST_FALSE = 0.2  # the share of false edges at which no cut is worth making
LEVEL = 0.01  # the chance that noise is called significant
ROUNDING = 1e-6  # a correlation that float32 sums can leave of a zero


@dataclass(frozen=True)
class Pairs:
    """Pairs of nodes, with their entries of log C and their correlations."""

    first: Nodes
    second: Nodes
    scores: Values
    correlations: Values

    @classmethod
    def none(cls) -> "Pairs":
        """The pairs of a mode with too few nodes to have any."""
        return cls.from_centres(np.empty((0, 2), np.int32), np.empty((0, 1, 2)))

    @classmethod
    def from_centres(cls, patches: Patches, scored: Values) -> "Pairs":
        """Each patch's node, paired with each of its candidates."""
        first = np.repeat(patches[:, 0], patches.shape[1] - 1)
        return cls(first, patches[:, 1:].ravel(), scored[..., 0].ravel(), scored[..., 1].ravel())

    def once(self, n_nodes: int) -> "Pairs":
        """List each pair once, with the mean of its values if both ends had it in their patches."""
        ends = np.minimum(self.first, self.second), np.maximum(self.first, self.second)
        times = csr_array((np.ones(len(self.first), np.float32), ends), (n_nodes, n_nodes))
        scores, correlations = (
            csr_array((values, ends), times.shape).data / times.data
            for values in (self.scores, self.correlations)
        )
        first, second = times.tocoo().coords
        return Pairs(first, second, scores, correlations)

    def matrix(self, n_nodes: int, chosen: Mask | slice = slice(None)) -> csr_array:
        """The symmetric matrix of the chosen pairs' scores."""
        ends = self.first[chosen], self.second[chosen]
        upper = csr_array((self.scores[chosen], ends), (n_nodes, n_nodes))
        return upper + upper.T

    def sizes(self) -> Values:
        """The size of each score, or zero if it only corrects a correlation of the other sign."""
        return np.where(self.scores * self.correlations > 0, np.abs(self.scores), 0)

    def heaviest(self, n_nodes: int) -> Values:
        """The largest size at each node."""
        largest, sizes = np.zeros(n_nodes, self.scores.dtype), self.sizes()
        np.maximum.at(largest, self.first, sizes)
        np.maximum.at(largest, self.second, sizes)
        return largest


@dataclass(frozen=True)
class Cut:
    """Which pairs are edges, and how sure that is."""

    chosen: Mask
    significant: bool  # whether the positive pairs outnumber the negative ones beyond chance
    false_share: float  # of the edges, as the negative pairs estimate it
    mostly_negative: bool


def select(pairs: Pairs, n_nodes: int, n_fibres: float | None) -> Cut:
    """Keep the pairs that stand clear of the noise, unless they only echo heavier ones."""
    if not len(pairs.scores):
        return Cut(np.empty(0, bool), False, 0, False)
    heaviest = pairs.heaviest(n_nodes)
    clear, heavy, mirrored = _clear_and_heavy(pairs, heaviest, n_fibres)
    positive = clear & (pairs.scores > 0)
    chosen = positive & heavy
    light = np.flatnonzero(positive & ~heavy & _beyond_doubt(pairs, heaviest, n_fibres))
    found, false = int(chosen.sum()), int((clear & heavy).sum() - chosen.sum())
    links, direct = pairs.matrix(n_nodes, positive), pairs.matrix(n_nodes, chosen)
    chosen[light] = ~_are_echoes(pairs.first[light], pairs.second[light], links, direct)
    significant = found > 0 and bdtrc(found - 1, found + false, 0.5) < LEVEL
    negative = int((mirrored & (pairs.scores < 0)).sum())
    lopsided = negative > 0 and bdtrc(negative - 1, int(mirrored.sum()), 2 / 3) < LEVEL
    return Cut(chosen, bool(significant), false / max(found, 1), bool(lopsided))


def agreement(halves: Sequence[Pairs], heaviest: Values, n_fibres: float) -> float:
    """The F1 score between the heavy edges that each half of the samples gives the same patches."""
    found = []
    for half in halves:
        clear, heavy, _ = _clear_and_heavy(half, heaviest, n_fibres / 2)
        found.append(clear & heavy & (half.scores > 0))
    return problem.agreement(*found)


def _clear_and_heavy(
    pairs: Pairs, heaviest: Values, n_fibres: float | None
) -> tuple[Mask, Mask, Mask]:
    """Mark the pairs above the cut, the locally heavy ones, and those that the mirror counted."""
    sizes, correlations = pairs.sizes(), np.abs(pairs.correlations)
    heavy = sizes > INDIRECT * np.minimum(heaviest[pairs.first], heaviest[pairs.second])
    # Independent samples would give each node about one correlation over this floor. Below it, the
    # faint but real correlations of second neighbours would pass for edges.
    floor = -ndtri(1 / len(heaviest)) / np.sqrt(n_fibres) if n_fibres else 0
    # The score is the sharper of the two on strong signals, and the correlation on weak ones.
    strengths = np.where(correlations > max(floor, ROUNDING), sizes * correlations, 0)
    mirrored = heavy & (strengths > 0)
    return strengths >= _best_cut(strengths[mirrored], pairs.scores[mirrored] > 0), heavy, mirrored


def _beyond_doubt(pairs: Pairs, heaviest: Values, n_fibres: float | None) -> Mask:
    """Mark the pairs that are too strong for any noise, and too heavy for a third neighbour."""
    least = -ndtri(1 / len(heaviest) ** 2) / np.sqrt(n_fibres) if n_fibres else 0
    scale = np.minimum(heaviest[pairs.first], heaviest[pairs.second])
    return pairs.scores > np.maximum(least, INDIRECT**2 * scale)


def _best_cut(strengths: Values, positive: Mask) -> float:
    """The least strength of an edge, chosen for the highest F1 score that the mirror expects."""
    order = np.argsort(-strengths, kind="stable")
    found, false = positive[order].cumsum(), (~positive[order]).cumsum()
    allowed = false <= MOST_FALSE * found
    if not allowed.any():
        return np.inf
    true = np.where(allowed, found - false, 0)
    return float(strengths[order[np.argmax(true / (found + true.max()))]])


def _are_echoes(first: Nodes, second: Nodes, links: csr_array, direct: csr_array) -> Mask:
    """Mark the pairs that a link and a direct edge already join through a third node."""
    step = 2**16  # pairs whose neighbours are listed at once
    echoes = np.zeros(len(first), bool)
    for at in range(0, len(first), step):
        one, other = first[at : at + step], second[at : at + step]
        paths = links[one] * direct[other] + direct[one] * links[other]
        echoes[at : at + step] = np.diff(paths.indptr) > 0
    return echoes
