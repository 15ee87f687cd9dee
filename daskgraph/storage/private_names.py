"""Every private name of xarray, Zarr and Dask that daskgraph relies on.

None is here for speed. They find the store under a lazy array, and keep its reads behind the check
for lost chunks. Each has a test in `test_private_names.py` that fails if its meaning changes.
"""

import copy
from typing import Any, Self

import xarray as xr
from zarr.abc.store import Store
from zarr.storage import WrapperStore


class FunnelStore(WrapperStore[Store]):
    """A wrapper in which every read of a value goes through `get`."""

    # Newer Zarr would pass these two routes straight to the wrapped store.
    _supports_sync_io = False

    def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        return getattr(Store, "get_ranges")(self, *arguments, **options)  # noqa: B009

    def _with_store(self, store: Store) -> Self:
        twin = copy.copy(self)
        twin._store = store
        return twin

    @property
    def inner(self) -> Store:
        return self._store


def is_in_memory(variable: xr.Variable) -> bool:
    return variable._in_memory


def _inner_name(layer: Any) -> str | None:
    """Return the attribute through which xarray's variables, decoders and indexers nest."""
    if isinstance(layer, xr.Variable):
        return "_data"
    names = ("array", "_array") if type(layer).__module__.startswith("xarray") else ()
    return next((name for name in names if hasattr(layer, name)), None)


def innermost(array: Any) -> Any:
    """Return what a lazy xarray variable reads from: a Zarr array, or a file's `BackendArray`."""
    name = _inner_name(array)
    return innermost(getattr(array, name)) if name else array


def with_innermost(array: Any, stored: Any) -> Any:
    """Return a copy of a lazy variable that reads from `stored` instead."""
    if not (name := _inner_name(array)):
        return stored
    outer = copy.copy(array)
    setattr(outer, name, with_innermost(getattr(array, name), stored))
    return outer


def lazy_indices(array: Any) -> list[Any]:
    """Return the indices of the selections that a lazy variable has still to make."""
    name = _inner_name(array)
    own = getattr(getattr(array, "key", None), "tuple", ())
    return [*own, *lazy_indices(getattr(array, name))] if name else []


def backend_path(stored: Any) -> Any:
    """Return the path of the NetCDF file behind a `BackendArray`, if it has one."""
    return getattr(getattr(stored, "datastore", None), "_filename", None)


def holder_key(array_name: str) -> str:
    """Return the key under which `dask.array.from_array` keeps the array that it slices."""
    return f"original-{array_name}"
