"""`data.daskgraph`, which lets a DataArray's or Dataset's method chain end in a graph."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from daskgraph import api
from daskgraph.results.factor_graphs import FactorGraphs


@xr.register_dataarray_accessor("daskgraph")
@xr.register_dataset_accessor("daskgraph")
class Accessor:
    """The functions of the same names, with this object as their source."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def learn(self, **options: Any) -> Any:
        """Learn one graph for each mode. See `daskgraph.learn`."""
        return api.learn(self._data, **options)

    def learn_groups(
        self, by: Hashable | xr.DataArray, **options: Any
    ) -> dict[Hashable, FactorGraphs]:
        """Learn the graphs for each value of a coordinate. See `daskgraph.learn_groups`."""
        return api.learn_groups(self._data, by, **options)

    def mode_covariances(self, **options: Any) -> Any:
        """Stream the data into one covariance for each mode. See `daskgraph.mode_covariances`."""
        return api.mode_covariances(self._data, **options)
