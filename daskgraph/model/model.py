"""The model that `fit_model` returns."""

import copy
import functools
import html
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError
from daskgraph.labels import decode_labels, labelled_group, storage_name
from daskgraph.model import applying, picture, saved, summary
from daskgraph.model.fitted import Fitted
from daskgraph.model.training import Trained
from daskgraph.model.validation import as_table
from daskgraph.model.windows import Runs
from daskgraph.pipeline.as_learned import open_as_learned
from daskgraph.pipeline.options import OpeningOptions, Options, takes
from daskgraph.pipeline.request import Request
from daskgraph.product.alignment import node_order
from daskgraph.runtime.scheduler import warn
from daskgraph.storage.envelope import write_tree
from daskgraph.storage.location import Location, PathLike
from daskgraph.streaming.batches import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARRAYS = "~model"  # no mode's stored name can be this
_SAME_STEP = 0.1  # months of different years differ by less than this share


class Model:
    """A covariance of all the cells, built from each mode's templates, that fills gaps.

    Its methods take the data that it was fitted to, or any others with the same nodes. They return
    DataArrays with the data's labels, which are lazy unless the data were in memory.
    """

    def __init__(
        self, trained: Trained, axes: Sequence[xr.DataArray], provenance: Mapping[str, Any]
    ) -> None:
        self._trained, self._axes, self._provenance = trained, list(axes), dict(provenance)

    @property
    def validation(self) -> pd.DataFrame:
        """The error on withheld values, beside that of interpolation in time and of the mean.

        `rmse` and `mae` are in the data's units. `coverage` is the share of those values that the
        90% intervals hold. They played no part in choosing the model or in sizing its intervals.
        """
        return as_table(self._trained.scores)

    @property
    def provenance(self) -> dict[str, Any]:
        """The source, variable and samples that the model was fitted to."""
        return copy.deepcopy(self._provenance)

    @takes(OpeningOptions)
    def fill(self, data: object, **options: Unpack[OpeningOptions]) -> xr.DataArray:
        """Fill the gaps with the values that the rest of the data make most likely.

        Parameters
        ----------
        data
            Any data that `learn` takes, with the model's nodes in any order.
        variable, missing, independent, memory_limit, storage_options
            See `learn`. By default, as in `fit_model`.

        Returns
        -------
        xarray.DataArray
            Observed values are untouched. Cells that the model never saw a value of, such as land
            in a map of the sea, stay missing.
        """
        return self._apply(Fitted.fill, 1, data, Options.of(Model.fill, options))[0]

    @takes(OpeningOptions)
    def interval(
        self, data: object, level: float = 0.9, **options: Unpack[OpeningOptions]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Bound each filled value. This takes about nine times as long as `fill`.

        Parameters
        ----------
        data, variable, missing, independent, memory_limit, storage_options
            See `fill`.
        level : float
            The share of the true values that the intervals are to hold.

        Returns
        -------
        low, high : xarray.DataArray
            Both are equal to the value wherever that was observed.
        """
        low, high, _ = self._bounds_and_fill(data, level, Options.of(Model.interval, options))
        return low, high

    @takes(OpeningOptions)
    def surprise(self, data: object, **options: Unpack[OpeningOptions]) -> xr.DataArray:
        """Give each value less what its sample's other cells predict, in standard deviations.

        Parameters
        ----------
        data, variable, missing, independent, memory_limit, storage_options
            See `fill`.

        Returns
        -------
        xarray.DataArray
            It is missing where the value is. A faulty sensor shows as a run of large sizes.
        """
        (surprise,) = self._apply(Fitted.surprise, 1, data, Options.of(Model.surprise, options))
        return surprise.drop_attrs(deep=False).rename("surprise")

    def plot(self) -> "Figure":
        """Draw the fill of some withheld values: a map if there are two modes, or else a stretch.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        return picture.draw(self._trained.example, self._axes, self._provenance)

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save as a Zarr store, which `daskgraph.load` opens. A failed save leaves nothing.

        Parameters
        ----------
        path : str or path-like
            The store to write, as a local path or a URL.
        overwrite : bool, default False
            Whether to replace what is already at `path`.
        storage_options : mapping, optional
            Settings for a remote file system, such as credentials, as fsspec takes them.
        """
        facts, arrays = saved.encode(self._trained)
        groups = {
            storage_name(a.dims[0]): labelled_group(a.coords, a.dims[0], []) for a in self._axes
        }
        variables = {k: ([f"{k}_axis_{n}" for n in range(v.ndim)], v) for k, v in arrays.items()}
        groups[_ARRAYS] = xr.Dataset(variables, attrs=facts)
        write_tree(
            Location.parse(path, storage_options), "model", self._provenance, groups, overwrite
        )

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> "Model":
        arrays = {str(name): item.values for name, item in tree[_ARRAYS].data_vars.items()}
        trained = saved.decode(tree[_ARRAYS].attrs, arrays)
        axes = [
            xr.DataArray(
                np.arange(size), decode_labels(tree[storage_name(mode)].to_dataset(), mode), [mode]
            )
            for mode, size in zip(tree.attrs["modes"], arrays["observed"].shape, strict=True)
        ]
        envelope = ("daskgraph_format", "format_version")
        return cls(trained, axes, {str(k): v for k, v in tree.attrs.items() if k not in envelope})

    def _bounds_and_fill(self, data: object, level: float, options: Options) -> list[xr.DataArray]:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.9.")
        return self._apply(functools.partial(Fitted.interval, level=level), 3, data, options)

    def _apply(
        self, method: Callable[..., list[Array]], outputs: int, data: object, options: Options
    ) -> list[xr.DataArray]:
        modes = [axis.dims[0] for axis in self._axes]
        is_inherited = options.independent is None
        source, options = open_as_learned(data, self._provenance, options)
        labelled = xr.DataArray(np.broadcast_to(0, source.shape), source.coords, source.dims)
        nodes = {axis.dims[0]: node_order(labelled, axis) for axis in self._axes}
        samples = [dim for dim in source.dims if dim not in modes]
        options, are_apart = replace(options, sample_dims=samples, center=False), False
        if is_inherited and options.independent is not None:  # a selection may have undone them
            members = np.unique(labelled[options.independent]).size
            are_apart = members == math.prod(source.sizes[dim] for dim in samples)
            options = replace(options, independent=None) if are_apart or members == 1 else options
        request = Request.open(source, options, "prepared data", self._provenance.get("time_dim"))
        fitted, runs = self._trained.fitted, Runs.of(request.stream.timeline)
        if fitted.covariance.is_timed and (are_apart or not self._has_its_time(request, runs)):
            fitted = fitted.without_time()
        arrays = applying.apply(
            functools.partial(method, fitted), outputs, request.stream, runs, nodes
        )
        if request.stream.stored_order is not None:
            axis = source.dims.index(request.stream.sample_dims[request.stream.timeline.order[-1]])
            arrays = [
                dask.array.take(each, np.argsort(request.stream.stored_order), axis)
                for each in arrays
            ]
        if source.in_memory:
            arrays = list(dask.compute(*arrays, scheduler="threads"))
        name = source.name if isinstance(source.name, str) else None
        results = [
            xr.DataArray(each, source.coords, source.dims, attrs=dict(source.attrs)).rename(name)
            for each in arrays
        ]
        if not isinstance(data, xr.DataArray) or not set(data.dims) <= set(source.dims):
            return results
        added = [dim for dim in source.dims if dim not in data.dims]  # from scalar coordinates
        return [
            xr.DataArray(each.squeeze(added).variable.transpose(*data.dims), data.coords).rename(
                data.name
            )
            for each in results
        ]

    def _has_its_time(self, request: Request, runs: Runs) -> bool:
        """What the model knows of neighbours holds only along time, and at the same step."""
        timeline, dims, fitted = (
            request.stream.timeline,
            request.stream.sample_dims,
            self._provenance,
        )
        time = str(dims[timeline.order[-1]]) if dims else None
        if time in fitted["sample_dims"] and time != fitted.get("time_dim", time):
            return False
        step = fitted.get("step_seconds" if timeline.is_dated else "step")
        is_other = (
            step and timeline.labels is not None and abs(timeline.unit / step - 1) > _SAME_STEP
        )
        if is_other or not runs.is_even:
            warn([
                "These samples are not spaced as those that the model was fitted to, so each is "
                "filled by itself, and less well. To use their times, fit a model to them."
            ])  # fmt: skip
        return runs.is_even and not is_other

    def __repr__(self) -> str:
        return summary.describe(self._trained, self._provenance)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
