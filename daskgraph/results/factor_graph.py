"""The graph of one mode."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskgraph.plotting import heat_map, network, notebook
from daskgraph.results import export
from daskgraph.solvers import Diagnostics
from daskgraph.storage.location import Location, PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class FactorGraph:
    """A learned graph, labelled with the data's coordinates.

    `adjacency` is symmetric and non-negative, with a zero diagonal, a heaviest edge of 1 and exact
    zeros for non-edges. `stability`, if it was asked for, is the share of resamples in which each
    of its edges appears, and zero for non-edges.
    """

    adjacency: xr.DataArray
    diagnostics: Diagnostics
    stability: xr.DataArray | None = None

    @property
    def mode(self) -> Hashable:
        return self.adjacency.dims[0]

    @property
    def n_nodes(self) -> int:
        return len(self.adjacency)

    @property
    def n_edges(self) -> int:
        return int(np.count_nonzero(self.adjacency.values)) // 2

    def plot(self, *, ax: "Axes | None" = None, colorbar: bool = True) -> "Axes":
        """Draw the adjacency as a labelled heat map, blank where there is no edge.

        In a large graph, each cell shows the heaviest edge between two runs of nodes.
        """
        return heat_map.heat_map(self.adjacency, self.diagnostics.trusted, ax, colorbar)

    def plot_network(
        self,
        x: str | ArrayLike | None = None,
        y: str | ArrayLike | None = None,
        *,
        labels: bool | None = None,
        ax: "Axes | None" = None,
        colorbar: bool = True,
    ) -> "Axes":
        """Draw the nodes at `x` and `y`, or else around a circle, and the edges between them.

        `x` and `y` name coordinates, such as "lon" and "lat", or give a number for each node. An
        edge's width shows its weight, and its colour its stability if that is known. `labels`
        names the nodes, by default if there are few.
        """
        graph = (self.adjacency, self.stability, self.diagnostics.trusted)
        return network.draw(*graph, x=x, y=y, labels=labels, ax=ax, colorbar=colorbar)

    def to_pandas(self) -> pd.DataFrame:
        """One row for each edge: `source`, `target`, `weight`, and `stability` if it is known.

        If labels repeat or are missing, `source_position` and `target_position` tell the nodes
        apart. A node without edges has no row; `to_networkx` and `to_graphml` keep it.
        """
        return export.edge_list(self.adjacency, self.stability)

    def to_networkx(self) -> Any:
        """A `networkx.Graph`, with the mode's coordinates as node attributes.

        The nodes are the labels, or the positions if labels repeat or are missing.
        """
        return export.networkx_graph(self.adjacency, self.stability)

    def to_csv(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the table of `to_pandas`, in UTF-8.

        A label that a spreadsheet would run as a formula is written after an apostrophe.
        """
        content = export.csv_bytes(self.adjacency, self.stability)
        export.write(Location.parse(path, storage_options), content, overwrite)

    def to_graphml(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the graph of `to_networkx` for Gephi, igraph and the like. Needs no extra."""
        content = export.graphml_bytes(self.adjacency, self.stability)
        export.write(Location.parse(path, storage_options), content, overwrite)

    def _counts(self) -> str:
        found, nodes, edges = self.diagnostics, self.n_nodes, self.n_edges
        stage = "" if found.stage == found.method else f" ({found.stage})"
        return (
            f"{nodes:,} node{'s' * (nodes != 1)}, {edges:,} edge{'s' * (edges != 1)}, "
            f"by {found.method}{stage}"
        )

    def _summary(self, indent: str) -> str:
        warnings = [f"warning: {message}" for message in self.diagnostics.warnings]
        return f"\n{indent}".join([self._counts(), *warnings])

    def _card(self) -> str:
        return notebook.card(self.adjacency, self.diagnostics, self._counts())

    def __repr__(self) -> str:
        return f"FactorGraph of {self.mode}: {self._summary('  ')}"

    def _repr_html_(self) -> str:
        return notebook.page("FactorGraph", "", [self._card()])
