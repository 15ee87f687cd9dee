"""Sums kept apart for each fibre, so that data with gaps or standardised cells can be merged.

New samples move each cell's mean and deviation. With scattered gaps, or a scale for each cell,
the pooled Gram matrix cannot follow, but three sums can: of a_i a_j, of a_i m_j and of m_i m_j,
where a is the unscaled anomaly and m marks the values present. They are stacked in that order, in
an array of shape (3, other cell axes..., nodes, nodes), which is affordable only for small grids.
"""

import numpy as np

from daskgraph.covariance.sums import Array

MOST_ENTRIES = 2**21  # 50 MB for the three sums


def collect(anomalies: Array, present: Array | None, axis: int) -> Array:
    """Sum over the samples, which are the first axis of both arrays."""

    def by_fibre(values: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(values, (axis + 1, 0), (-2, -1)), float)

    values = by_fibre(anomalies)
    sums = np.empty((3, *values.shape[:-1], values.shape[-2]))
    np.matmul(values, values.mT, out=sums[0])
    if present is None:
        sums[1], sums[2] = values.sum(-1, keepdims=True), len(anomalies)
    else:
        marks = by_fibre(present)
        np.matmul(values, marks.mT, out=sums[1])
        np.matmul(marks, marks.mT, out=sums[2])
    return sums


def from_shared_samples(gram: Array, count: Array, axis: int) -> Array:
    """Build the sums for cells that share their samples. One fibre carries the pooled Gram."""
    column = np.moveaxis(count, axis, -1)[..., np.newaxis]
    sums = np.zeros((3, *column.shape[:-1], len(gram)))
    sums[0].reshape(-1, *gram.shape)[0] = gram
    sums[2] = np.minimum(column, column.mT)
    return sums


def moved(sums: Array, offset: Array, axis: int) -> Array:
    """Add each cell's `offset` to its anomalies."""
    products, cross, pairs = sums
    column = np.moveaxis(offset, axis, -1)[..., np.newaxis]
    mixed = cross * column.mT
    products = products + mixed + mixed.mT + pairs * column * column.mT
    return np.stack([products, cross + column * pairs, pairs])


def pooled(sums: Array, scale: Array | None, axis: int) -> Array:
    """Return the mode's Gram matrix, with each cell multiplied by `scale`."""
    products = sums[0]
    if scale is not None:
        column = np.moveaxis(scale, axis, -1)[..., np.newaxis]
        products = products * column * column.mT
    total = products.reshape(-1, *products.shape[-2:]).sum(0)
    return (total + total.T) / 2
