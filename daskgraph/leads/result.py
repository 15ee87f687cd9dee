"""What `find_leads` returns for one mode."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskgraph.errors import InputError
from daskgraph.labels import labels_along
from daskgraph.leads.flow import flow_vectors
from daskgraph.plotting import arrows
from daskgraph.plotting.names_and_edges import edge_ends, short_names
from daskgraph.positions import find_positions
from daskgraph.results import export
from daskgraph.storage.atomic import write_output
from daskgraph.storage.location import Location, PathLike

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

LEVEL = 0.05
_EDGES_SHOWN = 5
_COMPASS = (
    "east",
    "north-east",
    "north",
    "north-west",
    "west",
    "south-west",
    "south",
    "south-east",
)
_CAUTION = "A lead is not a cause: a third thing may reach one end first, or a sensor may be slow."


class Leads:
    """Which end of each edge of one mode changes first. Print it for a summary.

    An edge has a direction if its p-value is at most `level`, which each method takes. At 0.05,
    the chance is 5% that any of the mode's edges gets a direction that it does not have.

    Attributes
    ----------
    notes : tuple of str
        What the test rests on, or why there was none, and what was done to the data.
    """

    def __init__(
        self,
        adjacency: xr.DataArray,
        delays: np.ndarray,
        p_values: np.ndarray,
        notes: Sequence[str],
    ) -> None:
        first, second = edge_ends(adjacency)
        sources, targets = np.where(delays > 0, (first, second), (second, first))
        edges = {"source": sources, "target": targets, "delay": np.abs(delays), "p_value": p_values}
        self._adjacency, self._edges, self.notes = adjacency, pd.DataFrame(edges), tuple(notes)

    @property
    def mode(self) -> Hashable:
        """The name of the dimension whose edges these are."""
        return self._adjacency.dims[0]

    def to_pandas(self, level: float = LEVEL, *, positions: bool = False) -> pd.DataFrame:
        """List the edges that have a direction, in the order of their nodes.

        Parameters
        ----------
        level : float, default 0.05
            The largest p-value to list. 1 also lists directions that may be chance.
        positions : bool, default False
            Whether to add each end's coordinates and their distance, as a graph's table does.

        Returns
        -------
        pandas.DataFrame
            One row per edge. `source` changes first, and `target` follows `delay` samples later.
            `p_value` is corrected for the number of edges. If labels repeat or are missing,
            `source_position` and `target_position` tell the nodes apart.
        """
        return export.with_labels(self._adjacency, self._directed(level), positions)

    def flow(self, level: float = LEVEL) -> xr.Dataset:
        """Give the way that changes travel at each node. The nodes must have positions.

        Parameters
        ----------
        level : float, default 0.05
            The largest p-value of an edge that counts.

        Returns
        -------
        xarray.Dataset
            `u` is eastward or along x, `v` northward or along y, and `w`, if there is one, along
            z. The vector is a direction, not a speed. Its length is 1 if all of a node's leads
            point one way, and 0 if it has none. A node without a position has NaN. If the mode
            was stacked, `.unstack()` makes a map.
        """
        labels = labels_along(self._adjacency.coords, self.mode)
        positions = find_positions(labels, self.mode)
        if positions is None:
            raise InputError(
                f"The nodes of {self.mode!r} have no positions. Give the data coordinates along "
                "it, such as lon and lat or x and y, or stack a map's dimensions into one mode."
            )
        if taken := [name for name in "uvw"[: len(positions.names)] if name in labels]:
            raise InputError(f"The flow's {taken[0]!r} would hide a coordinate. Rename that one.")
        vectors = flow_vectors(positions, *self._arrows(level))
        ways = ["east", "north"] if positions.geographic else positions.names
        components = {
            name: (self.mode, values, {"long_name": f"direction of travel, towards {way}"})
            for name, values, way in zip("uvw", vectors.T, ways, strict=False)
        }
        return xr.Dataset(components, labels)

    def plot(
        self,
        x: str | ArrayLike | None = None,
        y: str | ArrayLike | None = None,
        *,
        level: float = LEVEL,
        labels: bool | None = None,
        ax: "Axes | None" = None,
        colorbar: bool = True,
    ) -> "Axes":
        """Draw an arrow from each source to its target, coloured by delay. Other edges are grey.

        Parameters
        ----------
        x, y, labels, ax, colorbar
            See `FactorGraph.plot_network`.
        level : float, default 0.05
            The largest p-value of an arrow.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        sources, targets, delays = self._arrows(level)
        placing = {"x": x, "y": y, "labels": labels, "ax": ax}
        return arrows.draw(self._adjacency, (sources, targets), delays, colorbar, **placing)

    def to_networkx(self, level: float = LEVEL) -> "nx.DiGraph":
        """Convert to a directed NetworkX graph. This needs the `networkx` extra.

        Parameters
        ----------
        level : float, default 0.05
            The largest p-value of an edge.

        Returns
        -------
        networkx.DiGraph
            It has every node, as `FactorGraph.to_networkx` does, and the edges of `to_pandas`.
        """
        return export.networkx_graph(self._adjacency, self._directed(level), directed=True)

    def to_csv(
        self,
        path: PathLike,
        *,
        level: float = LEVEL,
        positions: bool = False,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the table of `to_pandas` as a CSV file, in UTF-8.

        Parameters
        ----------
        path, positions, overwrite, storage_options
            See `FactorGraph.to_csv`.
        level : float, default 0.05
            The largest p-value to list.
        """
        content = export.csv_bytes(self._adjacency, self._directed(level), positions)
        write_output(Location.parse(path, storage_options), content, overwrite)

    def to_graphml(
        self,
        path: PathLike,
        *,
        level: float = LEVEL,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the directed graph of `to_networkx` as GraphML. This needs no extra.

        Parameters
        ----------
        path, overwrite, storage_options
            See `FactorGraph.to_graphml`.
        level : float, default 0.05
            The largest p-value of an edge.
        """
        write_output(Location.parse(path, storage_options), self._graphml(level), overwrite)

    def _graphml(self, level: float) -> bytes:
        return export.graphml_bytes(self._adjacency, self._directed(level), directed=True)

    def _directed(self, level: float) -> pd.DataFrame:
        """The edges that have a direction, with positions for labels."""
        if not 0 <= level <= 1:
            raise InputError(f"level={level!r} must be a p-value from 0 to 1, such as 0.05.")
        edges = self._edges
        return edges[(edges["p_value"] <= level) & (edges["delay"] > 0)].reset_index(drop=True)

    def _arrows(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        edges = self._directed(level)
        return edges["source"].to_numpy(), edges["target"].to_numpy(), edges["delay"].to_numpy()

    @property
    def _n_tested(self) -> int:
        return int(self._edges["p_value"].count())

    def _answer(self, lister: str, level: float) -> list[str]:
        edges = self._directed(level)
        if not self._n_tested:
            return ["Not tested."]
        if edges.empty:
            return [f"No direction was found on any of {self._n_tested:,} edges."]
        lines = [
            f"One end changes first on {len(edges):,} of {self._n_tested:,} edges, typically by "
            f"{edges['delay'].median():.2g} samples. The surest:"
        ]
        names = short_names(self._adjacency, 40)
        for source, target, delay, p in edges.nsmallest(_EDGES_SHOWN, "p_value").itertuples(False):
            lines.append(f"  {names[source]} -> {names[target]}: {delay:.2g} later (p = {p:.2g})")
        lines += [f"  {lister} lists them all."] * (len(edges) > _EDGES_SHOWN)
        return [*lines, *self._heading(level), _CAUTION]

    def _heading(self, level: float) -> list[str]:
        """Name the way that changes travel over the globe, if most of the nodes agree on one."""
        positions = find_positions(self._adjacency.coords, self.mode)
        if positions is None or not positions.geographic:
            return []
        vectors = flow_vectors(positions, *self._arrows(level))
        vectors = vectors[np.hypot(*vectors.T) > 0]
        east, north = vectors.sum(axis=0)
        if np.hypot(east, north) <= len(vectors) / 2:
            return []
        way = _COMPASS[round(np.arctan2(north, east) / (np.pi / 4)) % 8]
        return [f"Changes travel mostly towards the {way}."]

    def _summary(self, lister: str, level: float, reword: Callable[[str], str] = str) -> str:
        lines = [f"Leads of {self.mode}", *self._answer(lister, level), *map(reword, self.notes)]
        return "\n  ".join(lines)

    def __repr__(self) -> str:
        return self._summary("to_pandas()", LEVEL)
