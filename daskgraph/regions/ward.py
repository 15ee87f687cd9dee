"""Ward's merging along the edges of a graph, many pairs at a time."""

import numpy as np
from numpy.typing import NDArray

from daskgraph.streaming.batches import Array, Indices

_STEP_VALUES = 2**17  # that are gathered at once, and stay in the cache
_NO_EDGE = np.iinfo(np.uint64).max


def merge(means: NDArray[np.float32], weights: Array, edges: Indices, count: int) -> Indices:
    """Number each node's region, in the order of their first nodes. Overwrites `means`.

    `means` has a row for each node, and `edges` the two rows of their ends. More than `count`
    regions are left if the graph has more pieces.

    A round merges pairs that are each other's cheapest. It takes only those that merging one pair
    at a time would reach before it stopped, as far as the present costs can tell.
    """
    size = left = len(means)
    weights, parents = weights / weights.mean(), np.arange(size)
    edges = distinct(edges, size)
    costs = _costs(means, weights, edges)
    while left > count and len(costs):
        kept, absorbed = edges[:, _cheapest_pairs(edges, costs, size, (left - count + 1) // 2)]
        shares = (weights[absorbed] / (weights[kept] + weights[absorbed])).astype(np.float32)
        for part in _steps(len(kept), means):
            means[kept[part]] += shares[part, None] * (means[absorbed[part]] - means[kept[part]])
        weights[kept] += weights[absorbed]
        parents[absorbed] = kept
        left -= len(kept)

        has_changed = np.zeros(size, bool)
        has_changed[kept] = has_changed[absorbed] = True
        is_stale = has_changed[edges].any(axis=0)
        renewed = distinct(parents[edges[:, is_stale]], size)
        edges = np.hstack([edges[:, ~is_stale], renewed])
        costs = np.concatenate([costs[~is_stale], _costs(means, weights, renewed)])
    while (parents != parents[parents]).any():
        parents = parents[parents]
    return np.unique(parents, return_inverse=True)[1]


def distinct(edges: Indices, size: int) -> Indices:
    """Return each edge once, with its lower end first, and without loops."""
    low, high = np.minimum(*edges).astype(np.intp), np.maximum(*edges)
    codes = np.sort((low * size + high)[low != high])
    return np.stack(np.divmod(codes[np.diff(codes, prepend=-1) != 0], size))


def _costs(means: NDArray[np.float32], weights: Array, edges: Indices) -> NDArray[np.float32]:
    """What merging each edge's ends would add to the weighted squares within regions."""
    first, second = edges
    squares = np.empty(len(first), np.float32)
    for part in _steps(len(first), means):
        differences = means[first[part]]
        differences -= means[second[part]]
        squares[part] = np.einsum("ij,ij->i", differences, differences)
    return (squares / (1 / weights[first] + 1 / weights[second])).astype(np.float32)


def _cheapest_pairs(edges: Indices, costs: NDArray[np.float32], size: int, most: int) -> Indices:
    """The edges that are the cheapest at both ends, among the `most` cheapest regions."""
    # The bits of a positive float sort as it does. Ties are broken in a scrambled order, or a run
    # of equal nodes would give one pair a round.
    scrambled = np.arange(len(costs), dtype=np.uint32) * np.uint32(0x9E3779B1)
    keys = costs.view(np.uint32).astype(np.uint64) << np.uint64(32) | scrambled
    least = np.full(size, _NO_EDGE, np.uint64)
    for end in edges:
        np.minimum.at(least, end, keys)
    offers = least[least != _NO_EDGE]
    last = min(most, len(offers)) - 1
    is_mutual = (least[edges] == keys).all(axis=0)
    return np.flatnonzero(is_mutual & (keys <= np.partition(offers, last)[last]))


def _steps(length: int, means: NDArray[np.float32]) -> list[slice]:
    rows = max(1, _STEP_VALUES // means.shape[1])
    return [slice(start, start + rows) for start in range(0, length, rows)]
