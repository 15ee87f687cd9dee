"""The graphs of all groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError
from daskgraph.labels import unused_name
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.sources.lazy_array import Dims, as_names

_MATRICES = ("adjacency", "strengths", "scores", "stability")
_MEASURES = ("reproducibility", "n_samples", "n_effective")


class GroupedGraphs(dict[Hashable, FactorGraphs]):
    """The graphs of each group, as `learn_groups` returns them.

    This is a dict from each group's label to its `FactorGraphs`.
    """

    def __init__(self, groups: Any = (), by: Hashable = "group") -> None:
        super().__init__(groups)
        self._by = by

    def to_dataset(self, modes: Dims = None) -> xr.Dataset:
        """Put the groups' graphs in one Dataset, along a dimension named after `by`.

        Parameters
        ----------
        modes : str or sequence of str, optional
            The modes to include. By default, all of them.

        Returns
        -------
        xarray.Dataset
            It has a matrix for each group in `adjacency`, `strengths`, `scores` and, if it was
            asked for, `stability`. They are lazy if the graphs are sparse. It has a value for each
            group in `trusted`, `n_edges`, `reproducibility`, `n_samples` and `n_effective`. With
            several modes, each name starts with its mode's, as in `station_strengths`.
        """
        if not self:
            raise InputError("There are no groups left to put in a Dataset.")
        first = next(iter(self.values()))
        chosen = list(first) if modes is None else as_names(modes)
        matrices = [first[mode].adjacency for mode in chosen]
        taken = {name for matrix in matrices for name in (*matrix.dims, *matrix.coords)}
        names = {*taken, *_MATRICES, *_MEASURES, "trusted", "n_edges"}
        dim = unused_name(self._by, names) if self._by in names else self._by
        variables = {}
        for mode in chosen:
            for name, values in _along(dim, [graphs[mode] for graphs in self.values()]).items():
                name = f"{mode}_{name}" if len(chosen) > 1 else name
                variables[unused_name(name, taken) if name in taken else name] = values
        return xr.Dataset(variables, {dim: pd.Index(list(self), tupleize_cols=False)})


def _along(dim: Hashable, graphs: Sequence[FactorGraph]) -> Mapping[str, Any]:
    """The variables of one mode. A matrix is left out unless every group has it."""
    variables: dict[str, Any] = {}
    for name in _MATRICES:
        matrices = [getattr(graph, name) for graph in graphs]
        if all(matrix is not None for matrix in matrices):
            variables[name] = xr.concat(
                matrices, dim, coords="minimal", compat="override", join="exact"
            )
    variables["trusted"] = dim, [graph.diagnostics.trusted for graph in graphs]
    variables["n_edges"] = dim, [graph.n_edges for graph in graphs]
    for name in _MEASURES:  # None becomes NaN
        variables[name] = dim, np.array([getattr(g.diagnostics, name) for g in graphs], float)
    return variables
