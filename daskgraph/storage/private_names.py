"""Every private name of xarray, Zarr and Dask that daskgraph relies on.

None is here for speed. They find the store under a lazy array, and keep its reads behind the check
for lost chunks. Each has a test in `test_private_names.py` that fails if its meaning changes.
"""

import copy
import operator
from collections.abc import Callable
from typing import Any, Self

import xarray as xr
from dask.array.core import getter, getter_nofancy
from dask.blockwise import Blockwise
from dask.task_spec import DataNode, Task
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


def unwrapped(store: Store) -> Store:
    """Return the store inside any number of wrappers, such as a guard, a log or a cache."""
    return unwrapped(store._store) if isinstance(store, WrapperStore) else store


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


def lazy_decoders(array: Any) -> list[dict[str, Any]]:
    """Return the settings of each step, such as a mask, that a lazy variable has still to apply."""
    if not (name := _inner_name(array)):
        return []
    settings = getattr(getattr(array, "func", None), "keywords", None)
    return ([settings] if settings else []) + lazy_decoders(getattr(array, name))


def stored_axes(array: Any) -> list[int | None]:
    """Return the stored axis behind each axis of a lazy variable, whatever it is now called."""
    if not (name := _inner_name(array)):
        return list(range(len(array.shape)))
    axes = stored_axes(getattr(array, name))
    if (key := getattr(array, "key", None)) is None:
        return axes
    pairs = list(zip(axes, key.tuple, strict=True))
    if type(key).__name__ == "VectorizedIndexer":  # as after a transpose
        along = [[axis for axis, index in pairs if index.shape[k] > 1] for k in range(array.ndim)]
        return [found[0] if len(found) == 1 else None for found in along]
    return [axis for axis, index in pairs if not isinstance(index, int)]


def backend_path(stored: Any) -> Any:
    """Return the path of the NetCDF file behind a `BackendArray`, if it has one."""
    return getattr(getattr(stored, "datastore", None), "_filename", None)


def holder_key(array_name: str) -> str:
    """Return the key under which `dask.array.from_array` keeps the array that it slices."""
    return f"original-{array_name}"


def plain_slicing(layer: Any) -> dict[str, Any] | None:
    """Return the options, such as `lock`, of a `from_array` layer that only slices."""
    plain = isinstance(layer, Blockwise) and layer.task.func in (getter, getter_nofancy)
    return dict(layer.task.kwargs) if plain else None


def with_literals(node: Any, exchange: Callable[[Any], Any]) -> Any:
    """Pass each literal in a Dask layer or task through `exchange`. Copy only what changes."""
    if isinstance(node, Blockwise | Task | DataNode):
        name = next(name for name in ("indices", "args", "value") if hasattr(node, name))
        if (new := with_literals(getattr(node, name), exchange)) is not getattr(node, name):
            node = copy.copy(node)
            setattr(node, name, new)
            getattr(node, "__dict__", {}).pop("_cached_dict", None)  # a Blockwise's finished tasks
        return node
    if type(node) not in (tuple, list, dict):
        return exchange(node)
    old = list(node.values()) if type(node) is dict else node
    new = [with_literals(item, exchange) for item in old]
    if all(map(operator.is_, old, new)):
        return node
    return dict(zip(node, new, strict=True)) if type(node) is dict else type(node)(new)
