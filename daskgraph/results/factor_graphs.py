"""The graphs of all modes."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from daskgraph.errors import unknown_name
from daskgraph.plotting import heat_map, notebook
from daskgraph.product.graph import ProductGraph
from daskgraph.results import graph_format
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.sources.lazy_array import Dims, as_names
from daskgraph.storage.envelope import write_tree
from daskgraph.storage.location import Location, PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FactorGraphs(Mapping[Hashable, FactorGraph]):
    """A read-only mapping from each mode to its graph, in the data's order."""

    def __init__(self, graphs: Iterable[FactorGraph], provenance: Mapping[str, Any]) -> None:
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
        """The sample dimensions of the data, which are none for a single tensor."""
        return tuple(self._provenance.get("sample_dims", ()))

    def product(self, kind: str, modes: Dims = None) -> ProductGraph:
        """Return the "cartesian", "kronecker" or "strong" product, without computing anything.

        Its nodes are in the order of `x.reshape(-1)`, with the modes in the data's order.
        """
        chosen = {self[mode].mode for mode in (self if modes is None else as_names(modes))}
        return ProductGraph({mode: self[mode].adjacency for mode in self if mode in chosen}, kind)

    def plot(self) -> "Figure":
        """Draw every mode's adjacency as a labelled heat map, side by side."""
        return heat_map.heat_maps([(g.adjacency, g.diagnostics.trusted) for g in self.values()])

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save as Zarr, whole or not at all. `daskgraph.load` and xarray both open it."""
        attrs, groups = graph_format.encode(list(self.values()), self._provenance)
        write_tree(Location.parse(path, storage_options), "graphs", attrs, groups, overwrite)

    def _subject(self) -> str:
        group = self._provenance.get("group")
        return f"of {self._provenance.get('variable') or 'data'}" + (f", {group}" if group else "")

    def __repr__(self) -> str:
        lines = [f"  {mode}: {graph._summary('    ')}" for mode, graph in self.items()]
        return "\n".join([f"FactorGraphs {self._subject()}", *lines])

    def _repr_html_(self) -> str:
        return notebook.page("FactorGraphs", self._subject(), [g._card() for g in self.values()])
