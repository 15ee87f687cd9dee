"""The graphs of all modes."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import xarray as xr

from daskgraph.errors import InputError, listing, unknown_name
from daskgraph.plotting import heat_map, notebook
from daskgraph.product.graph import ProductGraph
from daskgraph.product.kinds import Kind, ProductKind
from daskgraph.results import graph_format
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.reading import preparation_lines
from daskgraph.sources.lazy_array import Dims, as_names
from daskgraph.sparse_matrices import lazy_dense, stored_sparse
from daskgraph.storage.envelope import write_tree
from daskgraph.storage.location import Location, PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FactorGraphs(Mapping[Hashable, FactorGraph]):
    """The learned graphs of all modes, as `learn` returns them.

    This is a read-only mapping from each mode's name to its `FactorGraph`, in the order of the
    data's dimensions: `graphs["station"]` is the graph of the stations.
    """

    def __init__(
        self,
        graphs: Iterable[FactorGraph],
        provenance: Mapping[str, Any],
        _regressors: xr.Variable | None = None,
    ) -> None:
        self._regressors = _regressors
        self._graphs = {graph.mode: graph for graph in graphs}
        self._provenance = dict(provenance)

    def __getitem__(self, mode: Hashable) -> FactorGraph:
        if mode not in self._graphs:
            raise unknown_name("mode", mode, self)
        return self._graphs[mode]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._graphs)

    def __len__(self) -> int:
        return len(self._graphs)

    @property
    def provenance(self) -> dict[str, Any]:
        """The sources, variable, options and sample counts that the graphs were learned from."""
        return copy.deepcopy(self._provenance)

    @property
    def sample_dims(self) -> tuple[Hashable, ...]:
        """The dimensions along which the data repeat, or `()` if the data were one sample."""
        return tuple(self._provenance.get("sample_dims", ()))

    def product(self, kind: Kind | ProductKind, modes: Dims = None) -> ProductGraph:
        """Join the graphs into one graph over all combinations of their nodes.

        Nothing is computed until the product is used.

        Parameters
        ----------
        kind : {"cartesian", "kronecker", "strong"} or ProductKind
            Which combinations are joined. In a Cartesian product an edge is a step along one mode,
            in a Kronecker product a step along every mode at once, and in a strong product a step
            along one or more modes. Given the answer of `identify_product`, the product is of the
            kind that it found, and each graph's weights are multiplied by the scale that it found.
        modes : str or sequence of str, optional
            The modes to include. By default, all of them.

        Returns
        -------
        ProductGraph
            Its nodes are in the order of `x.reshape(-1)`, with the modes in the data's order.
        """
        chosen = {self[mode].mode for mode in (self if modes is None else as_names(modes))}
        graphs = [graph for graph in self.values() if graph.mode in chosen]
        if not isinstance(kind, ProductKind):
            return ProductGraph({graph.mode: graph.adjacency for graph in graphs}, kind)
        if kind.kind is None:
            raise InputError(
                f"identify_product found no kind of product. {kind.reason} To choose one yourself, "
                'pass its name, such as "cartesian".'
            )
        if unscaled := [g.mode for g in graphs if g.n_edges and g.mode not in kind.scales]:
            raise InputError(
                f"identify_product found scales for {listing(kind.scales)}, but none for "
                f"{listing(unscaled)}. Give it these graphs too, or leave them out of modes."
            )
        factors = {g.mode: _scaled(g.adjacency, kind.scales.get(g.mode, 1)) for g in graphs}
        return ProductGraph(factors, cast(Kind, kind.kind))

    def plot(self) -> "Figure":
        """Draw every mode's adjacency as a labelled heat map, side by side.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with one panel per mode.
        """
        return heat_map.heat_maps([(g.adjacency, g.diagnostics) for g in self.values()])

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save as a Zarr store, which both `daskgraph.load` and xarray can open.

        A save that fails leaves no partial result.

        Parameters
        ----------
        path : str or path-like
            The store to write, as a local path or a URL.
        overwrite : bool, default False
            Whether to replace what is already at `path`.
        storage_options : mapping, optional
            Settings for a remote file system, such as credentials, as fsspec takes them.
        """
        attrs, groups = graph_format.encode(list(self.values()), self._provenance)
        groups |= graph_format.regressors_group(self._regressors)
        write_tree(Location.parse(path, storage_options), "graphs", attrs, groups, overwrite)

    def _subject(self) -> str:
        group = self._provenance.get("group")
        return f"of {self._provenance.get('variable') or 'data'}" + (f", {group}" if group else "")

    def __repr__(self) -> str:
        lines = [f"  {mode}: {graph._summary('    ')}" for mode, graph in self.items()]
        lines += [f"  {line}" for line in preparation_lines(self._provenance)]
        return "\n".join([f"FactorGraphs {self._subject()}", *lines])

    def _repr_html_(self) -> str:
        cards, notes = [g._card() for g in self.values()], preparation_lines(self._provenance)
        return notebook.page("FactorGraphs", self._subject(), cards, notes)


def _scaled(adjacency: xr.DataArray, scale: float) -> xr.DataArray:
    sparse = stored_sparse(adjacency)
    weights = adjacency.data * scale if sparse is None else lazy_dense(sparse * scale)
    return adjacency.copy(data=weights)
