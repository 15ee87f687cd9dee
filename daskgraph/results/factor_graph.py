"""The graph of one mode."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

from daskgraph.errors import InputError
from daskgraph.labels import labels_along
from daskgraph.plotting import heat_map, network, notebook
from daskgraph.plotting.names_and_edges import count_edges
from daskgraph.results import export, nearness, ranking
from daskgraph.solvers import Diagnostics
from daskgraph.solvers.trust.diagnostics import describe_halves
from daskgraph.sparse_matrices import as_sparse
from daskgraph.storage.atomic import write_output
from daskgraph.storage.location import Location, PathLike

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class FactorGraph:
    """The learned graph of one mode, labelled with the data's coordinates.

    A mode is a dimension of the data, such as "station". Each position along it is a node.

    Attributes
    ----------
    adjacency : xarray.DataArray
        The weight of the edge between each pair of nodes. It is symmetric and non-negative, with
        a zero diagonal. The heaviest edge is 1, and a pair without an edge is exactly 0.
    diagnostics : Diagnostics
        How the graph was found, and how far it can be trusted.
    stability : xarray.DataArray or None
        If it was asked for, the share of resamples of the data in which each edge appears. It is
        0 for a pair without an edge.
    scores : xarray.DataArray or None
        A score for every pair of nodes, before any cut. The edges are among the highest, and a
        negative score means that the two nodes vary oppositely. It is None only in graphs that
        were saved without it.
    strengths : xarray.DataArray or None
        The logarithm of the correlation matrix, with a zero diagonal. It is signed, uncut and
        unscaled, so it can be compared between graphs. Neither `refine` nor `strongest` changes
        it. A constant node has zeros. If the matrix is singular, its least eigenvalue that is not
        zero is first added to all. It is None in graphs that were saved without it, or learned
        from templates.

    Notes
    -----
    A large graph from the local solve is stored sparse. Its matrices are then lazy: select from
    them freely, but take the whole with `to_sparse`. Only each node's candidates have a score and
    a strength, which is taken within their patches. Any other pair has 0.
    """

    adjacency: xr.DataArray
    diagnostics: Diagnostics
    stability: xr.DataArray | None = None
    scores: xr.DataArray | None = None
    strengths: xr.DataArray | None = None

    @property
    def mode(self) -> Hashable:
        """The name of the dimension that this graph belongs to."""
        return self.adjacency.dims[0]

    @property
    def n_nodes(self) -> int:
        """The number of nodes, which is the length of the mode."""
        return len(self.adjacency)

    @property
    def n_edges(self) -> int:
        """The number of pairs of nodes that are joined."""
        return count_edges(self.adjacency)

    @cached_property
    def by_distance(self) -> float | None:
        """The share of the edges that distance alone would give, if the nodes have positions.

        An edge counts if it joins a node with k edges to one of its k nearest nodes, or if no
        other node is nearer to both its ends than they are to each other. Of more than 5,000
        edges, a fixed sample is examined. It is None without positions, or without edges.
        """
        return nearness.share_by_distance(self.adjacency)

    def to_sparse(self) -> scipy.sparse.csr_array:
        """Give the adjacency as a sparse matrix, whatever the graph's size.

        Returns
        -------
        scipy.sparse.csr_array
            A copy, with the nodes in the order of `adjacency`.
        """
        return as_sparse(self.adjacency).copy()

    def degrees(self, *, weighted: bool = True) -> xr.DataArray:
        """Give each node's degree: the total weight of its edges.

        Parameters
        ----------
        weighted : bool, default True
            False counts the edges instead.

        Returns
        -------
        xarray.DataArray
            One value per node. If the mode was stacked, `.unstack()` makes a map of it.
        """
        weights = as_sparse(self.adjacency)
        totals = (weights if weighted else weights != 0).sum(axis=1)
        labels = labels_along(self.adjacency.coords, self.mode)
        return xr.DataArray(totals, labels, [self.mode], name="degree")

    def strongest(self, n: int) -> "FactorGraph":
        """Keep the `n` pairs with the highest scores, to choose the graph's density yourself.

        Parameters
        ----------
        n : int
            The number of edges. A pair needs a positive score to be an edge, so a warning says if
            there are fewer.

        Returns
        -------
        FactorGraph
            Its weights are those scores, scaled so that the heaviest is 1. Its diagnostics were
            measured on this graph, and it is not trusted if it has many more edges than this one.
        """
        adjacency = ranking.highest(self._known_scores(), n)
        found = ranking.recut(self.diagnostics, count_edges(adjacency), self.n_edges)
        return FactorGraph(adjacency, found, scores=self.scores, strengths=self.strengths)

    def _known_scores(self) -> xr.DataArray:
        if self.scores is None:
            raise InputError("This graph was saved without scores. Learn it again to get them.")
        return self.scores

    def plot(self, *, ax: "Axes | None" = None, colorbar: bool = True) -> "Axes":
        """Draw the adjacency as a labelled heat map, blank where there is no edge.

        If the graph has more nodes than the picture has room for, neighbouring rows and columns
        are merged, and each square shows the heaviest edge among them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colorbar : bool, default True
            Whether to add a colour bar.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return heat_map.heat_map(self.adjacency, self.diagnostics, ax, colorbar)

    def plot_scores(self, *, ax: "Axes | None" = None, colorbar: bool = True) -> "Axes":
        """Draw the scores as a labelled heat map: blue where positive, and red where negative.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colorbar : bool, default True
            Whether to add a colour bar.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return heat_map.score_map(self._known_scores(), self.diagnostics, ax, colorbar)

    def plot_network(
        self,
        x: str | ArrayLike | None = None,
        y: str | ArrayLike | None = None,
        *,
        labels: bool | None = None,
        ax: "Axes | None" = None,
        colorbar: bool = True,
    ) -> "Axes":
        """Draw the nodes as points, and the edges as lines between them.

        An edge's width shows its weight. Its colour shows its stability if that is known, and
        otherwise its weight.

        Parameters
        ----------
        x, y : str or array-like, optional
            The nodes' positions: the names of coordinates, such as "lon" and "lat", or a number
            for each node. A Series or DataArray that has the nodes' labels is matched by them.
            A node whose position is missing is left out, with a note in the picture.
            By default, the cells of a stacked map are drawn at their coordinates, and other
            nodes are placed by the graph itself, so that heavy edges are short. On cartopy's
            axes, any nodes are drawn at their longitudes and latitudes.
        labels : bool, optional
            Whether to write each node's name. By default they are named if there are at most 80.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made. On cartopy's axes, in any projection,
            edges follow great circles. There `x` and `y` are degrees, or the projection's own
            coordinates if they are too large for degrees.
        colorbar : bool, default True
            Whether to add a colour bar.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        graph = (self.adjacency, self.stability, self.diagnostics)
        return network.draw(*graph, x=x, y=y, labels=labels, ax=ax, colorbar=colorbar)

    def to_pandas(self, *, positions: bool = False) -> pd.DataFrame:
        """List the edges in a table.

        A node without edges has no row. `to_networkx` and `to_graphml` keep such nodes.

        Parameters
        ----------
        positions : bool, default False
            Whether to add each end's coordinates, as `source_lon`, `target_lon` and so on, and
            their `distance`. That is in km along the globe for longitudes and latitudes, and
            otherwise in the coordinates' own unit.

        Returns
        -------
        pandas.DataFrame
            One row per edge, with the columns `source`, `target` and `weight`, and `stability` if
            it is known. If labels repeat or are missing, `source_position` and `target_position`
            tell the nodes apart.
        """
        return export.edge_list(self.adjacency, self.stability, positions)

    def to_networkx(self) -> "nx.Graph":
        """Convert to a NetworkX graph. This needs the `networkx` extra.

        Returns
        -------
        networkx.Graph
            Its nodes are the labels, or the positions if labels repeat or are missing. The mode's
            coordinates are node attributes.
        """
        return export.networkx_graph(self.adjacency, self._edges())

    def to_csv(
        self,
        path: PathLike,
        *,
        positions: bool = False,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the table of `to_pandas` as a CSV file, in UTF-8.

        A label that a spreadsheet would run as a formula is written after an apostrophe.

        Parameters
        ----------
        path : str or path-like
            The file to write, as a local path or a URL.
        positions : bool, default False
            Whether to add each end's coordinates and their distance, as `to_pandas` does.
        overwrite : bool, default False
            Whether to replace what is already at `path`.
        storage_options : mapping, optional
            Settings for a remote file system, such as credentials, as fsspec takes them.
        """
        content = export.csv_bytes(self.adjacency, self._edges(), positions)
        write_output(Location.parse(path, storage_options), content, overwrite)

    def to_graphml(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the graph of `to_networkx` as GraphML, for Gephi, igraph and the like.

        This needs no extra.

        Parameters
        ----------
        path : str or path-like
            The file to write, as a local path or a URL.
        overwrite : bool, default False
            Whether to replace what is already at `path`.
        storage_options : mapping, optional
            Settings for a remote file system, such as credentials, as fsspec takes them.
        """
        content = export.graphml_bytes(self.adjacency, self._edges())
        write_output(Location.parse(path, storage_options), content, overwrite)

    def _edges(self) -> pd.DataFrame:
        return export.edge_table(self.adjacency, self.stability)

    def _counts(self) -> str:
        found, nodes, edges = self.diagnostics, self.n_nodes, self.n_edges
        stage = "" if found.stage == found.method else f" ({found.stage})"
        agreement = describe_halves(found.reproducibility)
        return (
            f"{nodes:,} node{'s' * (nodes != 1)}, {edges:,} edge{'s' * (edges != 1)}, "
            f"by {found.method}{stage}, {agreement}, {'not ' * (not found.trusted)}trusted"
        )

    def _summary(self, indent: str) -> str:
        warnings = [f"warning: {message}" for message in self.diagnostics.warnings]
        return f"\n{indent}".join([self._counts(), *nearness.in_words(self.by_distance), *warnings])

    def _card(self) -> str:
        notes = nearness.in_words(self.by_distance)
        return notebook.card(self.adjacency, self.diagnostics, self._counts(), notes)

    def __repr__(self) -> str:
        return f"FactorGraph of {self.mode}: {self._summary('  ')}"

    def _repr_html_(self) -> str:
        return notebook.page("FactorGraph", "", [self._card()])
