"""Graphs with a known answer, and signals diffused on their products.

A graph is a symmetric float64 array of zeros and ones; `weighted` varies the weights. The random
ones are connected, and `seed` is an integer or a NumPy generator. `sparse_graph` makes large ones.
"""

from daskgraph.synthetic.graphs import (
    communities,
    erdos_renyi,
    geometric,
    hubs,
    path,
    ring,
    tree,
    weighted,
)
from daskgraph.synthetic.signals import diffused_signals
from daskgraph.synthetic.sparse_graphs import sparse_graph

__all__ = [
    "communities",
    "diffused_signals",
    "erdos_renyi",
    "geometric",
    "hubs",
    "path",
    "ring",
    "sparse_graph",
    "tree",
    "weighted",
]
