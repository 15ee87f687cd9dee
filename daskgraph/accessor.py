"""`data.daskgraph`, which lets a DataArray's or Dataset's method chain end in a graph."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import xarray as xr

from daskgraph import api

Function = TypeVar("Function", bound=Callable[..., Any])


def _as_method(function: Function) -> Function:
    """Keep the function's signature and docstring, with the accessor in the place of `source`."""

    @functools.wraps(function)
    def method(self: "Accessor", *arguments: Any, **options: Any) -> Any:
        return function(self._data, *arguments, **options)

    return cast(Function, method)


@xr.register_dataarray_accessor("daskgraph")
@xr.register_dataset_accessor("daskgraph")
@xr.register_datatree_accessor("daskgraph")
class Accessor:
    """The functions of the same names, with this object as their source."""

    def __init__(self, data: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._data = data

    find_leads = _as_method(api.find_leads)
    find_regions = _as_method(api.find_regions)
    fit_model = _as_method(api.fit_model)
    learn = _as_method(api.learn)
    learn_groups = _as_method(api.learn_groups)
    mode_covariances = _as_method(api.mode_covariances)
    plan = _as_method(api.plan)
