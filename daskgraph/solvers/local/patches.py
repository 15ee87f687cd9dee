"""Score a node's candidates by its row of log C, taken within its patch.

A patch is a node and its candidates. Its sums of products are kept as one row: the upper triangle.
"""

import math

import numpy as np

from daskgraph.solvers.local.screening import Patches, Rows
from daskgraph.solvers.problem import Array, Indices, Mask
from daskgraph.solvers.repair import COPY_DISTANCE

BLOCK_VALUES = 2**16  # gathered at once, so that they stay in a core's own cache
PATCHES_PER_SOLVE = 128
LEAST_EIGENVALUE = 1e-9  # above what float32 samples can resolve
ROUNDING = 1e-7  # float32 cannot tell a correlation of one less this from 1
CLEAR_VARIANCE = 1e-3  # so far above ROUNDING that no smooth field's variances skip what is between
MOST_FILLED = 2  # null directions in a patch. Filling the many of an interpolated grid adds edges


def triangle_size(members: int) -> int:
    """The length of a patch's row of sums."""
    return members * (members + 1) // 2


def add_products(
    sums: Array, rows: Rows, patches: Patches, columns: Mask | slice = slice(None)
) -> None:
    """Add to each patch's sums the products of its members' rows, over these columns."""
    members = patches.shape[1]
    upper = np.ravel_multi_index(np.triu_indices(members), (members, members))
    step = max(BLOCK_VALUES // (members * rows.shape[1]), 1)
    for at in range(0, len(patches), step):
        # In float32, sums over a smooth field would lose the small eigenvalues, which matter most.
        block = rows[patches[at : at + step]][..., columns].astype(np.float64)
        products = block @ block.transpose(0, 2, 1)
        sums[at : at + step] += products.reshape(len(block), -1).take(upper, axis=1)


def sums_in(matrix: Array, patches: Patches) -> Array:
    """The patches' sums, read from a matrix of all of them."""
    first, second = np.triu_indices(patches.shape[1])
    return matrix[patches[:, first], patches[:, second]]


def score(sums: Array) -> Rows:
    """Solve the patches. For each patch and candidate, the last axis has three values.

    They are the entry of log C, the correlation, and the number of the patch's directions that
    have no variance. A copy of the patch's own node has an entry of 0 and a correlation of 1 or -1.
    """
    members = math.isqrt(2 * sums.shape[1])
    places = np.zeros((members, members), np.intp)
    places[np.triu_indices(members)] = np.arange(sums.shape[1])
    places = np.maximum(places, places.T)
    scored = np.empty((len(sums), members - 1, 3), np.float32)
    for at in range(0, len(sums), PATCHES_PER_SOLVE):
        block = slice(at, at + PATCHES_PER_SOLVE)
        matrices = sums[block].take(places, axis=1)
        deviations = np.sqrt(np.einsum("pii->pi", matrices).clip(0))
        deviations[deviations == 0] = np.inf  # a node with no values in one half of the samples
        matrices /= deviations[:, :, None] * deviations[:, None, :]
        matrices[:, range(members), range(members)] = 1
        scored[block] = _score_correlations(matrices)[:, 1:]
    return scored


def _score_correlations(matrices: Array) -> Array:
    """Leave the copies out of each patch, and then give them the entries of their originals."""
    members, correlations = matrices.shape[1], matrices[:, 0].copy()
    originals = np.tile(np.arange(members), (len(matrices), 1))
    close = np.count_nonzero(np.abs(matrices) > 1 - COPY_DISTANCE, axis=(1, 2)) > members
    originals[close] = _originals(matrices[close])
    signs = np.sign(np.take_along_axis(matrices, originals[..., None], axis=2)[..., 0])
    patch, copy = np.nonzero(originals != np.arange(members))
    matrices[patch, copy] = matrices[patch, :, copy] = np.eye(members)[copy]

    values, vectors = np.linalg.eigh(matrices)
    # Nodes that sum to zero leave a direction without variance, whose logarithm would drown the
    # edges. It is given the least variance of the others. In a smooth field, variances fade
    # gradually to nothing, and no direction counts as null.
    n_null = (values < ROUNDING).sum(axis=1, keepdims=True)
    n_null[n_null < (values < CLEAR_VARIANCE).sum(axis=1, keepdims=True)] = 0
    least = np.take_along_axis(values, np.where(n_null <= MOST_FILLED, n_null, 0), axis=1)
    logarithms = np.log(values.clip(least.clip(LEAST_EIGENVALUE)))
    entries = (vectors @ (vectors[:, 0] * logarithms)[..., None])[..., 0]
    entries = np.where(originals == 0, 0, signs * np.take_along_axis(entries, originals, axis=1))
    correlations = np.where(originals == 0, signs, correlations)
    return np.stack(np.broadcast_arrays(entries, correlations, n_null), axis=2)


def _originals(matrices: Array) -> Indices:
    """For each member of each patch, the first member that it copies, with either sign.

    This is the rule of `repair.originals`, for many small matrices at once.
    """
    distances = 1 - np.abs(matrices)
    second = np.partition(np.where(distances > ROUNDING, distances, np.inf), 1, axis=2)[..., 1]
    typical = np.median(np.where(np.isinf(second), 0, second), axis=1)
    together = distances <= np.maximum(COPY_DISTANCE * typical, ROUNDING)[:, None, None]
    within = np.where(together, distances, 0).max(axis=2)
    beyond = np.where(together, np.inf, distances).min(axis=2)
    stands_apart = within <= COPY_DISTANCE * beyond
    together &= stands_apart[:, :, None] & stands_apart[:, None, :]
    return (together | (distances <= ROUNDING)).argmax(axis=2)
