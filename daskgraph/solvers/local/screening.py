"""Find each node's candidates: the nodes most strongly correlated with it, of either sign.

A candidate is one int64, with the bits of the float32 strength above the node's number. Integers
of that form sort by strength, so lists of them are merged by one partition, and ties always break
the same way.
"""

import numpy as np
from numpy.typing import NDArray

from daskgraph.solvers.problem import FLOAT32_ERROR, Array, Indices, leading_directions

Rows = NDArray[np.float32]  # one row per node, whose inner products are the correlations
Candidates = NDArray[np.int64]  # one row per node, in no order
Patches = NDArray[np.int32]  # one row per node: itself, then its candidates

# More add noise to a node's scores, and fewer cut its neighbourhood short. BLAS favours 32 in all.
CANDIDATES = 31
FIBRES_PER_CANDIDATE = 4  # keeps the covariance of a patch far from singular
TILE = 1024  # nodes along a side: near BLAS's best rate, and the result stays in cache
EMPTY = -1
_NODE_BITS = 0xFFFFFFFF

MOST_COMMON_SIGNALS = 8
# A signal counts as common if its variance is that of this many nodes, which no patch could hold,
COMMON_NODES = 3 * CANDIDATES
# and this share of all the variance, above which it would crowd true neighbours out of the lists.
COMMON_SHARE = 0.02
POWER_STEPS = 8


def candidate_count(n_nodes: int, n_fibres: float | None) -> int:
    """The number of candidates that each node gets."""
    allowed = CANDIDATES if n_fibres is None else max(int(n_fibres) // FIBRES_PER_CANDIDATE, 2)
    return min(CANDIDATES, allowed, n_nodes - 1)


def common_directions(gram: NDArray[np.floating], n_nodes: int, n_fibres: float | None) -> Array:
    """The leading eigenvectors of `gram` that are signals shared by much of the mode.

    `gram` is the correlation matrix of all the `n_nodes`, or of a sample of them.
    """
    basis = leading_directions(gram.dot, len(gram), 2 * MOST_COMMON_SIGNALS, POWER_STEPS)
    values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
    # Twice the largest share that noise gives (Marchenko and Pastur 1967).
    noise = 2 * (n_nodes**-0.5 + (n_fibres or np.inf) ** -0.5) ** 2
    common = values > np.trace(gram) * max(COMMON_SHARE, COMMON_NODES / n_nodes, noise)
    directions = basis @ vectors[:, common]
    # Many copies of one node, as at a grid's pole, are no signal that the other nodes share.
    copies = np.abs(gram[np.abs(directions).argmax(axis=0)]) > 1 - FLOAT32_ERROR
    copies = copies[copies.mean(axis=1) < 0.9].any(axis=0)  # a huge signal makes all alike
    shared = np.square(directions[copies]).sum(axis=0) < 1 / 2
    return directions[:, shared][:, -MOST_COMMON_SIGNALS:]


def screen_within(rows: Rows, start: int, count: int) -> Candidates:
    """The candidates that a band of nodes, numbered from `start`, has among its own."""
    best = np.full((len(rows), count), EMPTY)
    for top in range(0, len(rows), TILE):
        upper = slice(top, top + TILE)
        tile = np.abs(rows[upper] @ rows[upper].T)
        np.fill_diagonal(tile, EMPTY)
        _admit(best[upper], tile, start + top)
    for top in range(TILE, len(rows), TILE):
        lower = slice(top, top + TILE)
        _cross(rows[:top], rows[lower], best[:top], best[lower], start, start + top)
    return best


def screen_between(
    first: Rows, second: Rows, starts: tuple[int, int], count: int
) -> tuple[Candidates, Candidates]:
    """The candidates that each of two bands has in the other, from one product."""
    best = np.full((len(first), count), EMPTY), np.full((len(second), count), EMPTY)
    _cross(first, second, *best, *starts)
    return best


def screen_among(
    rows: Rows, nodes: Indices, others: Rows, other_nodes: Indices, count: int
) -> Candidates:
    """The candidates that `nodes` have among `other_nodes`, which ascend and may include them."""
    best = np.full((len(rows), count), EMPTY)
    for top in range(0, len(rows), TILE // 2):
        own = slice(top, top + TILE // 2)
        tile = rows[own] @ others.T
        np.abs(tile, out=tile)
        at = other_nodes.searchsorted(nodes[own]).clip(max=len(others) - 1)
        is_itself = other_nodes[at] == nodes[own]
        tile[is_itself, at[is_itself]] = EMPTY
        _admit(best[own], tile, 0)
    found = best[best != EMPTY]
    best[best != EMPTY] = found & ~_NODE_BITS | other_nodes[found & _NODE_BITS]
    return best


def screen_matrix(correlation: Array, count: int) -> Candidates:
    """The candidates of all nodes, from a correlation matrix."""
    best = np.full((len(correlation), count), EMPTY)
    for top in range(0, len(correlation), TILE):
        tile = np.abs(correlation[top : top + TILE], dtype=np.float32)
        np.fill_diagonal(tile[:, top:], EMPTY)
        _admit(best[top : top + TILE], tile, 0)
    return best


def strongest(*lists: Candidates) -> Candidates:
    """Merge lists for the same nodes into one that is as long as the first."""
    count = lists[0].shape[1]
    return np.partition(np.hstack(lists), -count, axis=1)[:, -count:].copy()


def patches_of(candidates: Candidates, nodes: Indices | range) -> Patches:
    """Put each of the `nodes` before its candidates."""
    return np.column_stack([nodes, np.sort(candidates & _NODE_BITS, axis=1)]).astype(np.int32)


def _cross(
    first: Rows, second: Rows, mine: Candidates, theirs: Candidates, start: int, other_start: int
) -> None:
    for top in range(0, len(first), TILE):
        for left in range(0, len(second), TILE):
            tile = first[top : top + TILE] @ second[left : left + TILE].T
            np.abs(tile, out=tile)
            _admit(mine[top : top + TILE], tile, other_start + left)
            _admit(theirs[left : left + TILE], tile.T, start + top)


def _admit(best: Candidates, tile: Rows, start: int) -> None:
    """Add to each row's list the entries of `tile` that reach its weakest, which are few."""
    count = best.shape[1]
    weakest = (best.min(axis=1).clip(0) >> 32).astype(np.int32).view(np.float32)
    passed = tile >= weakest[:, None]
    if np.count_nonzero(passed) > 2 * best.size:
        own = np.partition(np.ascontiguousarray(tile), -count, axis=1)[:, -count]
        passed = tile >= np.maximum(weakest, own)[:, None]
    if passed.flags.c_contiguous:
        rows, columns = np.divmod(np.flatnonzero(passed), tile.shape[1])
    else:  # a transposed tile is scanned as it lies in memory
        columns, rows = np.divmod(np.flatnonzero(passed.T), len(tile))
        order = np.argsort(rows.astype(np.int16), kind="stable")
        rows, columns = rows[order], columns[order]
    counts = np.bincount(rows, minlength=len(tile))
    places = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    new = np.full((len(tile), counts.max()), EMPTY)
    new[rows, places] = tile[rows, columns].view(np.int32).astype(np.int64) << 32 | columns + start
    best[:] = strongest(best, new)
