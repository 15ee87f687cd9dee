"""How much of a graph the nodes' positions alone would give."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from daskgraph.plotting.names_and_edges import edge_ends
from daskgraph.positions import EARTH_RADIUS, find_positions

MOST_EDGES = 5000  # that are examined, which leaves a standard error of at most 0.007
TIE = 1.01  # distances within this ratio are equal: a grid's coordinates are rounded
RIVALS = 16  # nodes nearest to an edge's middle, which are the ones that could lie between its ends


def share_by_distance(adjacency: xr.DataArray) -> float | None:
    """The share of the edges that join neighbours, by the rule of `FactorGraph.by_distance`."""
    positions = find_positions(adjacency.coords, adjacency.dims[0])
    if positions is None:
        return None
    placed, ends = positions.placed, np.stack(edge_ends(adjacency))
    ends = ends[:, placed[ends].all(axis=0)]
    if not ends.size:
        return None
    degrees = np.bincount(ends.ravel())
    if ends.shape[1] > MOST_EDGES:
        ends = ends[:, np.random.default_rng(0).choice(ends.shape[1], MOST_EDGES, replace=False)]
    points = positions.in_space()
    tree = KDTree(points[placed], balanced_tree=False, compact_nodes=False)  # quicker to build
    pairs = points[ends]
    extent = (tree.maxes - tree.mins).max()
    if extent == 0:  # one place, such as that of a mast's sensors
        return None
    # Less rounding error, which is all that parts the cells of a row at the pole.
    lengths = np.linalg.norm(pairs[1] - pairs[0], axis=1) - 1e-9 * extent
    among_nearest = lengths <= TIE * _reach(tree, pairs, degrees[ends]).max(axis=0)
    middles = pairs.mean(axis=0)
    if positions.geographic:  # from deep inside the globe, a search would visit every node
        middles *= EARTH_RADIUS / np.linalg.norm(middles, axis=1, keepdims=True).clip(1e-300)
    rivals = tree.data[tree.query(middles, min(RIVALS, tree.n))[1]]
    to_farther_end = np.linalg.norm(rivals - pairs[:, :, None], axis=-1).max(axis=0)
    none_between = lengths <= to_farther_end.min(axis=1)
    return float(np.mean(among_nearest | none_between))


def _reach(tree: KDTree, points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """How far each node must reach for as many other nodes as it has edges."""
    reach = np.empty(degrees.shape)
    for degree in np.unique(degrees):
        chosen = degrees == degree
        reach[chosen] = tree.query(points[chosen], [degree + 1])[0][:, 0]
    return reach


def in_words(share: float | None) -> list[str]:
    """A line for a summary, or none."""
    return [] if share is None else [f"distance alone would give {share:.0%} of the edges"]
