"""The way that changes travel at each node, from the leads of its edges."""

import numpy as np

from daskgraph.positions import Positions
from daskgraph.streaming.batches import Array, Indices


def flow_vectors(positions: Positions, sources: Indices, targets: Indices, delays: Array) -> Array:
    """Average the directions of each node's edges, weighted by their delay for a unit of length.

    With those weights, a plane wave over a rectangular grid gives its own direction.
    """
    lengths = positions.distances(sources, targets)
    apart = lengths > 1e-9 * np.nanmax(lengths, initial=0)  # the cells at a pole are one point
    sources, targets, lengths = sources[apart], targets[apart], lengths[apart]
    weights = delays[apart] / lengths
    # On the globe, an edge arrives with another bearing than it left with.
    leaving = positions.displacements(sources, targets)
    arriving = -positions.displacements(targets, sources)
    sums, totals = np.zeros(positions.values.shape), np.zeros(len(positions.values))
    for nodes, steps in (sources, leaving), (targets, arriving):
        np.add.at(sums, nodes, steps * (weights / lengths)[:, None])
        np.add.at(totals, nodes, weights)
    vectors = sums / np.where(totals > 0, totals, 1)[:, None]
    return np.where(positions.placed[:, None], vectors, np.nan)
