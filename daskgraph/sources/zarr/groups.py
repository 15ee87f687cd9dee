"""Find an array in a Zarr store, with its coordinates."""

import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from daskgraph.errors import InputError, listing, unknown_name
from daskgraph.sources.decoding import open_dataset
from daskgraph.storage.guarded_store import GuardedStore, open_store
from daskgraph.storage.location import Location

Opened = xr.Dataset | zarr.Array


def open_zarr(
    location: Location, group: str, variable: Hashable | None
) -> tuple[Opened, Hashable | None]:
    store = open_store(location)
    node = _open_node(store, "")
    if node is None:
        store.check_not_refused()
        if not location.is_local:
            raise location.missing()
        inside = listing(sorted(entry.name for entry in Path(location.url).glob("*")))
        raise InputError(
            f"{location} is not a Zarr store. It holds: {inside}. "
            "Name a store, a file, or a glob such as 'folder/*.nc'."
        )
    if isinstance(node, zarr.Array):
        return _open_in_parent(location, node)
    if group:
        if group not in node:
            raise unknown_name("group", group, node.group_keys())
        node = node.get(group)
    assert isinstance(node, zarr.Group)
    arrays = _arrays(node, location, variable)
    named = [name for name, array in arrays.items() if dimension_names(array)]
    if variable is None and not named and len(arrays) == 1:
        variable = next(iter(arrays))
    if not arrays or (variable is None and not named):
        raise _no_variable(node, location)
    if variable is not None and variable not in named:
        if variable not in arrays:
            raise unknown_name("variable", variable, arrays)
        return arrays[str(variable)], variable
    # xarray refuses a group in which any array lacks dimension names, or in which a dimension has
    # several lengths, as in the levels of a pyramid. So it is shown the rest.
    fitting = _of_one_size({name: arrays[name] for name in named}, variable)
    if variable is None and any(arrays[name].ndim > 1 for name in set(named) - set(fitting)):
        raise _no_variable(node, location)
    named = fitting
    consolidated = node.metadata.consolidated_metadata is not None and len(named) == len(arrays)
    dataset = open_dataset(
        GuardedStore(store.inner, location, named),
        engine="zarr",
        group=group or None,
        consolidated=consolidated,
        zarr_format=node.metadata.zarr_format,
    )
    return dataset, variable


def _of_one_size(arrays: dict[str, zarr.Array], variable: Hashable | None) -> list[str]:
    """Return the arrays that agree with the variable on the length of each dimension."""
    sizes: dict[str, int] = {}
    fitting = set()
    for name in sorted(arrays, key=lambda name: (name != variable, -arrays[name].ndim)):
        own = dict(zip(dimension_names(arrays[name]), arrays[name].shape, strict=True))
        if all(sizes.get(dim, size) == size for dim, size in own.items()):
            sizes |= own
            fitting.add(name)
    return [name for name in arrays if name in fitting]


def _open_node(store: GuardedStore, path: str) -> Any:
    try:
        return zarr.open(store, path=path, mode="r")
    except FileNotFoundError:
        return None


def _open_in_parent(location: Location, array: zarr.Array) -> tuple[Opened, Hashable | None]:
    """A path to one variable: its coordinates are beside it, if it has a parent group."""
    folder, _, name = location.url.removesuffix(location.archive).rpartition("/")
    parent = Location(folder + location.archive, location.options)
    if dimension_names(array) and isinstance(_open_node(open_store(parent), ""), zarr.Group):
        return open_zarr(parent, "", name)
    return array, None


def _arrays(
    group: zarr.Group, location: Location, variable: Hashable | None
) -> dict[str, zarr.Array]:
    unlisted = location.is_http and group.metadata.consolidated_metadata is None
    if unlisted and isinstance(array := group.get(str(variable)), zarr.Array):
        # Web servers need not list directories, but a variable names its own coordinates.
        coordinates = str(array.attrs.get("coordinates", "")).split()
        found = {name: group.get(name) for name in [*dimension_names(array), *coordinates]}
        found[str(variable)] = array
        return {name: node for name, node in found.items() if isinstance(node, zarr.Array)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        return dict(group.arrays())


def _no_variable(group: zarr.Group, location: Location) -> InputError:
    members = group.members(max_depth=None)
    paths = listing(sorted(name for name, node in members if isinstance(node, zarr.Array)))
    return InputError(
        f"Name the array to use in {location} with variable=, as 'name' or 'group/name'. "
        f"The arrays that could be listed are: {paths}."
    )


def dimension_names(array: zarr.Array) -> list[str]:
    """Return the names that either Zarr format gives to an array's dimensions, if any."""
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS", ())
    return list(names) if all(names) else []
