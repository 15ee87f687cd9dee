"""Nodes that are copies of each other, such as the cells at a grid's pole, count as one node."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from daskgraph.solvers.local.edges import Pairs
from daskgraph.solvers.problem import Indices, Mask


@dataclass(frozen=True)
class Copies:
    """The sets of copies among a mode's nodes. A node without any is a set by itself."""

    sets: Indices  # each node's set, numbered from zero
    signs: Indices  # -1 for a node that is the negative of its set, and otherwise 1

    @classmethod
    def among(cls, pairs: Pairs, n_nodes: int) -> "Copies":
        """Join the pairs that their patches marked as copies, by a correlation of 1 or -1."""
        is_copy = np.abs(pairs.correlations) == 1
        if not is_copy.any():
            return cls(np.arange(n_nodes), np.ones(n_nodes, np.intp))
        sets = _components(pairs, is_copy, n_nodes)
        sides = _components(pairs, pairs.correlations == 1, n_nodes)  # a set has one for each sign
        # The side that varies together with its neighbours is the positive one.
        evidence = np.where(is_copy, 0, pairs.scores * np.abs(pairs.correlations))
        support = np.bincount(sides[pairs.first], evidence, n_nodes)
        support += np.bincount(sides[pairs.second], evidence, n_nodes)
        order = np.argsort(-support[sides], kind="stable")
        leaders = order[np.unique(sets[order], return_index=True)[1]]
        return cls(sets, np.where(sides == sides[leaders[sets]], 1, -1))

    @property
    def count(self) -> int:
        """The number of sets."""
        return int(self.sets.max(initial=-1)) + 1

    @property
    def nodes(self) -> Indices:
        """The nodes that have a copy."""
        return np.flatnonzero(np.bincount(self.sets)[self.sets] > 1)

    def merge(self, pairs: Pairs) -> Pairs:
        """Turn pairs of nodes into pairs of sets."""
        if self.count == len(self.sets):
            return pairs
        first, second = self.sets[pairs.first], self.sets[pairs.second]
        apart = first != second
        signs = (self.signs[pairs.first] * self.signs[pairs.second]).astype(np.float32)
        scores, correlations = (signs * each for each in (pairs.scores, pairs.correlations))
        merged = Pairs(first[apart], second[apart], scores[apart], correlations[apart])
        return replace(merged.once(self.count), n_null=pairs.n_null)

    def share_out(self, matrix: csr_array) -> csr_array:
        """Give each node its set's row, and a weight of 1 to the set's first node.

        A negated node gets nothing, since edges join nodes that vary together.
        """
        size = len(self.sets)
        if self.count == size:
            return matrix
        nodes = np.flatnonzero(self.signs > 0)
        sets, ones = self.sets[nodes], np.ones(len(nodes))
        members = csr_array((ones, (nodes, sets)), (size, self.count))
        firsts = nodes[np.unique(sets, return_index=True)[1]][sets]
        # Joining every two copies, as "auto" does, would take the square of a large set's size.
        links = csr_array((ones * (nodes != firsts), (nodes, firsts)), (size, size))
        return csr_array(members @ matrix @ members.T + links + links.T)


def _components(pairs: Pairs, chosen: Mask, n_nodes: int) -> Indices:
    ends = pairs.first[chosen], pairs.second[chosen]
    return connected_components(csr_array((np.ones(len(ends[0])), ends), (n_nodes, n_nodes)))[1]
