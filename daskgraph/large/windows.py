"""The windows of a stacked mode: boxes of its grid, in which their cells look for candidates."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskgraph.large.regroup import union
from daskgraph.solvers.local.screening import CANDIDATES
from daskgraph.streaming.batches import Indices

OWN_CELLS = 1024  # of a window: 32 by 32 on a map
MARGIN = 1 / 4  # of a side, by which a window reaches beyond its own cells: 8 on a map
_EMPTIEST = 16  # places for each node. Stations with a latitude and a longitude have far more


@dataclass(frozen=True, eq=False)
class Windows:
    """Every node is the own cell of one window. Margins wrap around, as longitudes do."""

    grid: NDArray[np.int32]  # the node at each place, or -1
    n_nodes: int

    @classmethod
    def of(cls, index: pd.Index | None) -> "Windows | None":
        """The windows of a mode with this index, if that puts its nodes on a grid."""
        if not isinstance(index, pd.MultiIndex):
            return None
        # Its own codes would depend on what it was selected from.
        labels = [index.get_level_values(level) for level in range(index.nlevels)]
        codes = [
            each.factorize(each.dtype.kind in "iufmM", use_na_sentinel=False)[0] for each in labels
        ]
        shape = [int(each.max()) + 1 for each in codes]
        if math.prod(shape) > _EMPTIEST * len(index):
            return None
        grid = np.full(shape, -1, np.int32)
        grid[tuple(codes)] = np.arange(len(index))
        return cls(grid, len(index)) if np.count_nonzero(grid >= 0) == len(index) else None

    def among(self, live: Indices) -> "Windows":
        """Keep only these nodes, and number them by their places in `live`."""
        numbers = np.full(self.n_nodes + 1, -1, np.int32)
        numbers[live] = np.arange(len(live))
        return Windows(numbers[self.grid], len(live))

    def __len__(self) -> int:
        return math.prod(map(len, self._spans))

    @property
    def most_members(self) -> int:
        return math.prod(max(len(wide) for _, wide in spans) for spans in self._spans)

    def own(self, window: int) -> Indices:
        return np.sort(self._nodes(window, 0))

    def members(self, chosen: Sequence[int]) -> Indices:
        if len(chosen) == 1:
            return np.sort(self._members(chosen[0]))
        return union([self._members(window) for window in chosen], self.n_nodes)

    def _members(self, window: int) -> Indices:
        own, nodes = self._nodes(window, 0), self._nodes(window, 1)
        if not len(own):
            return own
        if len(nodes) > CANDIDATES:
            return nodes
        # A lake has too few cells to fill a patch.
        others = np.arange(own[0] - CANDIDATES, own[0] + CANDIDATES + 1) % self.n_nodes
        return np.union1d(nodes, others)

    def _nodes(self, window: int, with_margin: int) -> Indices:
        place = np.unravel_index(window, [len(spans) for spans in self._spans])
        box = (spans[at][with_margin] for spans, at in zip(self._spans, place, strict=True))
        nodes = self.grid[np.ix_(*box)]
        return nodes[nodes >= 0].astype(np.intp)

    @functools.cached_property
    def _spans(self) -> list[list[tuple[Indices, Indices]]]:
        """Along each axis, every window's own places, and those with the margins."""
        spans, cells, left = dict[int, list](), float(OWN_CELLS), self.grid.ndim
        for size in sorted(self.grid.shape):  # a short axis leaves more cells to the others
            side = max(round(cells ** (1 / left)), 1)
            margin = math.ceil(MARGIN * side)
            count = 1 if size <= side + 2 * margin else math.ceil(size / side)
            cuts = itertools.pairwise(size * np.arange(count + 1) // count)
            own = [
                (np.arange(start, stop), np.unique(np.arange(start - margin, stop + margin) % size))
                for start, stop in cuts
            ]
            spans.setdefault(size, own)
            cells, left = cells / (size if count == 1 else side), left - 1
        return [spans[size] for size in self.grid.shape]
