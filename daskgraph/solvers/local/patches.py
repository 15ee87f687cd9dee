"""Score a node's candidates by its row of log C, taken within its patch.

A patch is a node and its candidates. Its sums of products are kept as one row: the upper triangle.
"""

import math

import numpy as np

from daskgraph.solvers.local.screening import Patches, Rows
from daskgraph.solvers.problem import Array, Mask

BLOCK_VALUES = 2**16  # gathered at once, so that they stay in a core's own cache
PATCHES_PER_SOLVE = 128
# Copies of a node leave an eigenvalue of zero. This is above what float32 samples can resolve.
LEAST_EIGENVALUE = 1e-9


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
    """For each patch and candidate, the entry of log C and the correlation, on the last axis."""
    members = math.isqrt(2 * sums.shape[1])
    places = np.zeros((members, members), np.intp)
    places[np.triu_indices(members)] = np.arange(sums.shape[1])
    places = np.maximum(places, places.T)
    found = np.empty((len(sums), members - 1, 2), np.float32)
    for at in range(0, len(sums), PATCHES_PER_SOLVE):
        block = slice(at, at + PATCHES_PER_SOLVE)
        matrices = sums[block].take(places, axis=1)
        deviations = np.sqrt(np.einsum("pii->pi", matrices).clip(0))
        deviations[deviations == 0] = np.inf  # a node with no values in one half of the samples
        matrices /= deviations[:, :, None] * deviations[:, None, :]
        values, vectors = np.linalg.eigh(matrices)
        own = vectors[:, 0] * np.log(values.clip(LEAST_EIGENVALUE))
        found[block, :, 0] = (vectors[:, 1:] @ own[:, :, None])[..., 0]
        found[block, :, 1] = matrices[:, 0, 1:]
    return found
