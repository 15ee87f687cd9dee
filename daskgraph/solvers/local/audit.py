"""Check a search within windows, on a sample of nodes whose patches were chosen among all."""

from dataclasses import dataclass

import numpy as np

from daskgraph.solvers.local.copies import Copies
from daskgraph.solvers.local.edges import Pairs, select
from daskgraph.solvers.problem import Indices

AUDITED = 2000  # nodes. If one in 670 has a far edge, 19 audits in 20 show one
CHANCE = 3  # deviations, by which noise may give more positive pairs than negative ones


@dataclass(frozen=True)
class Audit:
    """What the audited nodes have beyond their windows."""

    nodes: int
    edges: int  # all that they have
    far_edges: int
    opposed: int  # far pairs that are as strong but negative, and so count the false edges

    @property
    def has_failed(self) -> bool:
        return self.far_edges > self.opposed + CHANCE * self.opposed**0.5

    @property
    def lost_share(self) -> float:
        return max(self.far_edges - self.opposed, 0) / max(self.edges, 1)


def audited_nodes(n_nodes: int) -> Indices:
    return np.sort(np.random.default_rng(1).permutation(n_nodes)[:AUDITED])


def audit(near: Pairs, exact: Pairs, n_nodes: int, n_fibres: float) -> Audit:
    """Choose the edges among the `near` pairs together with those that only `exact` has."""
    copies = Copies.among(near, n_nodes)
    near, size = copies.merge(near), copies.count
    is_audited = np.zeros(size, bool)
    is_audited[copies.sets[exact.first]] = True
    n_audited, exact = len(np.unique(exact.first)), copies.merge(exact).once(size)

    def codes(pairs: Pairs) -> Indices:
        return pairs.first.astype(np.intp) * size + pairs.second

    at_audited = is_audited[near.first] | is_audited[near.second]
    far = exact[~np.isin(codes(exact), codes(near[at_audited]))]
    cut = select(near + far, size, n_fibres)
    chosen, far_chosen = np.split(cut.chosen, [len(near.first)])
    far_edges = int(np.sum(far_chosen | (np.abs(far.correlations) == 1)))  # a copy is an edge too
    edges = int(np.sum(chosen & at_audited)) + far_edges
    return Audit(n_audited, edges, far_edges, int(cut.opposed[len(near.first) :].sum()))
