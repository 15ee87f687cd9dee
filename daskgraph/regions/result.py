"""What `find_regions` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.labels import in_utc, unused_name
from daskgraph.plotting import regions as picture
from daskgraph.streaming.batches import Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED = 5


@dataclass(frozen=True, repr=False, eq=False)
class Regions:
    """Connected regions of nodes that vary together, and the links between distant ones.

    Attributes
    ----------
    labels : xarray.DataArray
        Each node's region, from 0. It is NaN for a node that is constant, missing throughout or of
        weight 0. If the mode was stacked, `.unstack()` makes a map of it.
    series : xarray.DataArray
        Each region's weighted mean of the data, centred and cleaned as the graphs saw them. It has
        the sample dimensions, any other modes, and "region". Gaps are left out of a mean.
    links : pandas.DataFrame
        The linked pairs among the regions that do not touch, strongest first: `source`, `target`,
        `strength`, `correlation` and `p_value`. The strength is the pair's entry in the logarithm
        of the series' correlation matrix. The p-value allows for memory and the number of pairs.
    variance_kept : float
        The share of the weighted variance that is left if each node is given its region's series.
    weights : xarray.DataArray
        How much each node counted.
    notes : tuple of str
        What the warnings said.
    """

    labels: xr.DataArray
    series: xr.DataArray
    links: pd.DataFrame
    variance_kept: float
    weights: xr.DataArray
    notes: tuple[str, ...]
    _edges: Indices
    _weighted_by: str | None
    _n_tested: int
    _level: float

    @property
    def mode(self) -> Hashable:
        """The name of the dimension whose nodes were merged."""
        return self.labels.dims[0]

    def to_dataset(self) -> xr.Dataset:
        """Give everything as one Dataset, which `to_zarr` and `to_netcdf` can write.

        Returns
        -------
        xarray.Dataset
            It has `labels`, `weights` and `series`, and the columns of `links` along "link", as
            `link_source` and so on. A stacked mode is a plain dimension, with its coordinates.
            Times with a zone become UTC.
        """
        arrays = {"labels": self.labels, "weights": self.weights, "series": self.series}
        taken = {name for each in arrays.values() for name in (*each.dims, *each.coords)}

        def free(name: str) -> str:
            return unused_name(name, taken) if name in taken else name

        dataset = xr.Dataset({free(name): values for name, values in arrays.items()})
        for name, column in self.links.items():
            dataset[free(f"link_{name}")] = free("link"), column.to_numpy()
        for name, labels in list(dataset.coords.items()):
            if isinstance(labels.dtype, pd.DatetimeTZDtype):
                dataset.coords[name] = in_utc(labels.variable)
        stacked = [dim for dim in dataset.dims if dataset.get_index(dim).nlevels > 1]
        return dataset.reset_index(stacked).assign_attrs(variance_kept=self.variance_kept)

    def plot(
        self, x: Any = None, y: Any = None, *, most_links: int = 20, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the numbered regions, and the strongest links between them.

        Parameters
        ----------
        x, y : str or array, optional
            Where the nodes are, as for `FactorGraph.plot_network`.
        most_links : int, default 20
            How many links to draw at most.
        ax : matplotlib.axes.Axes, optional
            Where to draw, which may be cartopy's axes. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        shown = self.links.head(most_links)
        title = f"{self.series.shape[-1]:,} regions keep {self.variance_kept:.0%} of the variance"
        title += f"\n{len(shown):,} of {len(self.links):,} far links"
        return picture.draw(self.labels, self._edges, shown, title, x=x, y=y, ax=ax)

    def __repr__(self) -> str:
        sizes = np.unique(self.labels.dropna(self.mode), return_counts=True)[1]
        weighted = f", weighted by {self._weighted_by}" if self._weighted_by else ""
        outside = self.labels.size - sizes.sum()
        lines = [
            f"{self.mode}: {len(sizes):,} regions of {sizes.min():,} to {sizes.max():,} nodes keep "
            f"{self.variance_kept:.0%} of the variance{weighted}.",
            *([f"Nodes in no region: {outside:,}."] if outside else []),
            f"Far links: {len(self.links):,} of the {self._n_tested:,} pairs that do not touch, at "
            f"p <= {self._level:g} for all together.",
            *(
                f"  {link.source} and {link.target}: strength {link.strength:+.2f}, "
                f"correlation {link.correlation:+.2f}, p = {link.p_value:.1g}"
                for link in self.links.head(_MOST_LISTED).itertuples()
            ),
            *(["  The others are in links."] if len(self.links) > _MOST_LISTED else []),
            *self.notes,
        ]
        return "\n".join(lines)
