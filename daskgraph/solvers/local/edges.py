"""Choose the edges among the scored candidates.

Candidates were screened by the size of their correlation, whatever its sign. Noise is as often
negative as positive, however slow or heavy-tailed the series are. So the negative pairs above any
strength count the false positive ones there (Barber and Candès 2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import bdtrc, ndtri

from daskgraph.solvers.local.screening import Patches
from daskgraph.solvers.log import INDIRECT
from daskgraph.solvers.problem import EXACT_SAMPLES, Mask, agreement
from daskgraph.solvers.trust.significance import LEVEL

Nodes = NDArray[np.integer]
Values = NDArray[np.floating]

MOST_FALSE = 0.2  # the share of false edges at which no cut is worth making
_COLUMNS = ("first", "second", "scores", "correlations")


@dataclass(frozen=True)
class Pairs:
    """Pairs of nodes, with their entries of log C and their correlations."""

    first: Nodes
    second: Nodes
    scores: Values
    correlations: Values
    n_null: int = 0  # the most directions without variance that any of their patches had

    @classmethod
    def none(cls) -> "Pairs":
        """The pairs of a mode with too few nodes to have any."""
        return cls.from_centres(np.empty((0, 2), np.int32), np.empty((0, 1, 3)))

    @classmethod
    def from_centres(cls, patches: Patches, scored: Values) -> "Pairs":
        """Each patch's node, paired with each of its candidates."""
        first = np.repeat(patches[:, 0], patches.shape[1] - 1)
        scores, correlations = scored[..., 0].ravel(), scored[..., 1].ravel()
        n_null = int(scored[:, 0, 2].max(initial=0))
        return cls(first, patches[:, 1:].ravel(), scores, correlations, n_null)

    def __getitem__(self, chosen: Mask) -> "Pairs":
        return replace(self, **{name: getattr(self, name)[chosen] for name in _COLUMNS})

    def __add__(self, other: "Pairs") -> "Pairs":
        both = {name: np.r_[getattr(self, name), getattr(other, name)] for name in _COLUMNS}
        return Pairs(**both, n_null=max(self.n_null, other.n_null))

    def once(self, n_nodes: int) -> "Pairs":
        """List each pair once, with the mean of its values if both ends had it in their patches."""
        ends = np.minimum(self.first, self.second), np.maximum(self.first, self.second)
        times = csr_array((np.ones(len(self.first), np.float32), ends), (n_nodes, n_nodes))
        scores, correlations = (
            csr_array((values, ends), times.shape).data / times.data
            for values in (self.scores, self.correlations)
        )
        first, second = times.tocoo().coords
        return Pairs(first, second, scores, correlations, self.n_null)

    def matrix(self, n_nodes: int, chosen: Mask | slice = slice(None)) -> csr_array:
        """The symmetric matrix of the chosen pairs' scores."""
        ends = self.first[chosen], self.second[chosen]
        upper = csr_array((self.scores[chosen], ends), (n_nodes, n_nodes))
        return upper + upper.T

    def heaviest(self, n_nodes: int) -> Values:
        """The largest size of a score at each node."""
        largest, sizes = np.zeros(n_nodes, self.scores.dtype), np.abs(self.scores)
        np.maximum.at(largest, self.first, sizes)
        np.maximum.at(largest, self.second, sizes)
        return largest


@dataclass(frozen=True)
class Cut:
    """Which pairs are edges, and how sure that is."""

    chosen: Mask
    opposed: Mask  # the negative pairs that are as strong, and so count the false edges
    significant: bool  # whether the positive pairs outnumber the negative ones beyond chance
    false_share: float  # of the edges, as the negative pairs estimate it
    mostly_negative: bool


def select(pairs: Pairs, n_nodes: int, n_fibres: float | None) -> Cut:
    """Keep the pairs that stand clear of the noise, unless they only echo heavier ones."""
    if not len(pairs.scores):
        return Cut(np.empty(0, bool), np.empty(0, bool), False, 0, False)
    clear, heavy, counted = _classify(pairs, pairs.heaviest(n_nodes), n_fibres)
    positive = clear & (pairs.scores > 0)
    chosen, opposed = positive & heavy, clear & heavy & ~positive
    n_positive, n_negative = int(chosen.sum()), int(opposed.sum())
    significant = n_positive > 0 and bdtrc(n_positive - 1, n_positive + n_negative, 0.5) < LEVEL
    n_against = int((counted & (pairs.scores < 0)).sum())
    mostly_negative = n_against > 0 and bdtrc(n_against - 1, int(counted.sum()), 2 / 3) < LEVEL

    # The negative pairs vouch only for heavy ones. A light one must be too strong for any noise.
    light = np.flatnonzero(positive & ~heavy & (pairs.scores > _noise_level(n_nodes**2, n_fibres)))
    links, direct = pairs.matrix(n_nodes, positive), pairs.matrix(n_nodes, chosen)
    chosen[light] = ~_are_echoes(pairs.first[light], pairs.second[light], links, direct)
    false_share = n_negative / max(n_positive, 1)
    return Cut(chosen, opposed, bool(significant), false_share, bool(mostly_negative))


def reproducibility(halves: Sequence[Pairs], heaviest: Values, n_fibres: float) -> float:
    """The F1 score between the heavy edges that each half of the samples gives the same patches."""
    graphs = []
    for half in halves:
        clear, heavy, _ = _classify(half, heaviest, n_fibres / 2)
        graphs.append(clear & heavy & (half.scores > 0))
    return agreement(*graphs)


def _classify(pairs: Pairs, heaviest: Values, n_fibres: float | None) -> tuple[Mask, Mask, Mask]:
    """Mark the pairs above the cut, those heavy for one of their ends, and those that set the cut.

    Each may have either sign.
    """
    sizes = np.abs(pairs.scores)
    heavy = sizes > INDIRECT * np.minimum(heaviest[pairs.first], heaviest[pairs.second])
    # Below this, the faint but real correlations of second neighbours would pass for edges.
    correlated = np.abs(pairs.correlations) > _noise_level(len(heaviest), n_fibres)
    counted = heavy & correlated
    # The score is the sharper of the two on strong signals, and the correlation on weak ones.
    strengths = sizes * np.abs(pairs.correlations)
    clear = correlated & (strengths >= _best_cut(strengths[counted], pairs.scores[counted] > 0))
    return clear, heavy, counted


def _noise_level(count: int, n_fibres: float | None) -> float:
    """The correlation that one in `count` pairs of independent nodes exceeds."""
    return float(-ndtri(1 / count) / np.sqrt(n_fibres or EXACT_SAMPLES))


def _best_cut(strengths: Values, positive: Mask) -> float:
    """The least strength of an edge, for the highest F1 score that the negative pairs promise."""
    order = np.argsort(-strengths, kind="stable")
    kept, false = positive[order].cumsum(), (~positive[order]).cumsum()
    allowed = false <= MOST_FALSE * kept
    if not allowed.any():
        return np.inf
    true = np.where(allowed, kept - false, 0)
    return float(strengths[order[np.argmax(true / (kept + true.max()))]])


def _are_echoes(first: Nodes, second: Nodes, links: csr_array, direct: csr_array) -> Mask:
    """Mark the pairs that a link and a direct edge already join through a third node."""
    step = 2**16  # pairs whose neighbours are listed at once
    echoes = np.zeros(len(first), bool)
    for at in range(0, len(first), step):
        one, other = first[at : at + step], second[at : at + step]
        paths = links[one] * direct[other] + direct[one] * links[other]
        echoes[at : at + step] = np.diff(paths.indptr) > 0
    return echoes
