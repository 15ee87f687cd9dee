"""The one way in: whatever the user passed becomes a checked Source."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
import zarr

from daskgraph.errors import InputError, InputTypeError, UnknownNameError, listing, unknown_name
from daskgraph.runtime.scheduler import memory_per_task, warn
from daskgraph.sources.containers import archives, stations
from daskgraph.sources.containers.choice import Choice, Missing, Variables, marks_in
from daskgraph.sources.containers.datasets import dataset_in_tree, pick_variables
from daskgraph.sources.files import Kind, kind_of, open_file
from daskgraph.sources.joining.combine import combine, stack_variables
from daskgraph.sources.lazy_array import Dims, Source, as_names
from daskgraph.sources.netcdf.classic import check_whole
from daskgraph.sources.tables.arranging import from_table
from daskgraph.sources.tables.parquet import open_parquet
from daskgraph.sources.tables.table import Table, find_column
from daskgraph.sources.tables.text import read_text
from daskgraph.sources.values import foreign
from daskgraph.sources.values.declared import without_marks
from daskgraph.sources.values.from_array import from_bare, from_dataarray, is_array, own_dims
from daskgraph.sources.values.unwritten import unwritten_zeros
from daskgraph.sources.values.views import with_new_dim
from daskgraph.storage.location import Location


def open_source(
    source: Any,
    *,
    variable: Variables = None,
    sample_dims: Dims = None,
    storage_options: Mapping[str, Any] | None = None,
    labelling: Sequence[Any] = (),
    budget: int | None = None,
    missing: Missing = None,
    joins_dates: bool = True,
) -> Source:
    """Open any source. Only tables and CF's station layouts are read, if they fit the `budget`.

    `sample_dims` helps to find the variable, and the dimension along which files follow on.
    Variables or columns that `labelling` names become coordinates.
    """
    if isinstance(source, Source):
        return source
    names = [name for name in labelling if name is not None and isinstance(name, Hashable)]
    variable = _checked(variable, source)
    budget = budget or memory_per_task()
    choice = Choice(variable, as_names(sample_dims), names, budget, marks_in(missing))
    opened = _open(source, replace(choice, joins_dates=joins_dates), storage_options)
    is_list = isinstance(variable, list)
    return replace(opened, name=list(map(str, choice.variables))) if is_list else opened


def _open(source: Any, choice: Choice, storage_options: Mapping[str, Any] | None) -> Source:
    variable = choice.variable
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(paths, list | tuple) and all(isinstance(p, str | os.PathLike) for p in paths):
        locations = [found for p in paths for found in Location.parse(p, storage_options).expand()]
        if not locations:
            raise InputError("The list of sources is empty. Give at least one path.")
        return _from_files(locations, choice)
    if isinstance(source, pd.DataFrame | pd.Series):
        return _masked(from_table(Table.of(source), choice), choice)
    if isinstance(source, xr.Dataset | xr.DataTree):
        found = [_from_group(source, name, choice, None) for name in choice.variables or [None]]
        return _as_chosen(found, choice)
    if variable is not None and variable != getattr(source, "name", None):
        raise InputError(f"variable={variable!r} selects from a Dataset or a store. Leave it out.")
    if isinstance(source, xr.DataArray):
        return _from_labelled(source, choice, None)
    if is_array(source):
        # Axes that are given by number, or as dim_0, stay numbered in the result.
        is_named = any(isinstance(n, str) and not n.startswith("dim_") for n in choice.samples)
        return _masked(from_bare(source, own_dims(source) if is_named else ()), choice)
    raise _unreadable(source)


def _checked(variable: Any, source: Any) -> Variables:
    if not pd.api.types.is_list_like(variable):
        return variable
    with suppress(AttributeError, TypeError):  # a tuple may be one name
        if isinstance(variable, tuple) and variable in source.keys():  # noqa: SIM118
            return variable
    names = list(variable)
    if not names or not all(isinstance(n, Hashable) for n in names) or len(set(names)) < len(names):
        raise InputTypeError(f"variable={variable!r} must be a name, or a list of different names.")
    return names


def _unreadable(source: Any) -> InputTypeError:
    kind = f"{type(source).__module__.partition('.')[0]}.{type(source).__name__}"
    fix = (
        "Pass a DataArray, a Dataset, a DataFrame, a NumPy, Dask or Zarr array, or the path, URL, "
        "glob or list of Zarr stores, NetCDF files or tables."
    )
    if isinstance(source, zarr.Group) or foreign.is_hdf5(source):
        fix = f"Pass one of its arrays, as in group[name]. It holds: {listing(source, 20)}."
    elif hasattr(source, "to_pandas"):
        fix = "Pass data.to_pandas()."
    elif hasattr(source, "to_parquet"):
        fix = "Save it with data.to_parquet(path), and pass the path."
    return InputTypeError(f"Cannot read data from a {kind.removeprefix('builtins.')}. {fix}")


def _as_chosen(variables: Sequence[Source], choice: Choice) -> Source:
    if not isinstance(choice.variable, list):
        return variables[0]
    return stack_variables(variables, choice.samples)


def _from_files(locations: list[Location], choice: Choice) -> Source:
    kinds = [(location, kind_of(location)) for location in locations]
    files = [found for each in kinds for found in archives.unpack(*each)]
    in_archive = files != kinds
    try:
        if any(kind in (Kind.TEXT, Kind.PARQUET) for _, kind in files):
            parts, left = [], choice.budget
            for file in files:
                own = replace(choice, budget=left, among_files=len(files) > 1)
                parts.append(_from_file(*file, choice.variable, own))
                left = max(left - parts[-1].nbytes * parts[-1].in_memory, 0)
            _check_all_held(parts, choice)
            return combine(parts, choice.samples, in_archive)
        variables = []
        for name in choice.variables or [None]:
            may_lack = name is not None and (in_archive or isinstance(choice.variable, list))
            parts = list(_holding(files, name, choice, may_lack))
            variables.append(combine(parts, choice.samples, in_archive))
        return _as_chosen(variables, choice)
    except InputError as error:
        if not in_archive or len(files) == len(kinds):
            raise
        raise type(error)(f"{error} {archives.contents([each for each, _ in files])}") from None


def _check_all_held(tables: Sequence[Source], choice: Choice) -> None:
    """Where each table gave one of the variables, none may be left over."""
    names = [table.name for table in tables]
    for name in choice.variables if all(names) else ():
        if find_column(name, list(map(str, names))) is None:
            raise unknown_name("column", name, names)


def _holding(
    files: list[tuple[Location, Kind]], name: Hashable, choice: Choice, may_lack: bool
) -> Iterator[Source]:
    """Open a variable in each file. With `may_lack`, other variables have files of their own."""
    errors = []
    for file in files:
        try:
            yield _from_file(*file, name, choice)
        except UnknownNameError as error:
            errors.append(error)
            if not may_lack or len(errors) == len(files):
                raise errors[0] from None


def _from_file(location: Location, kind: Kind, variable: Variables, choice: Choice) -> Source:
    if kind in (Kind.TEXT, Kind.PARQUET):
        with location.faults("read", "Check that it is whole, or pass it as a DataFrame."):
            if kind is Kind.PARQUET:
                return _masked(open_parquet(location, choice), choice)
            return _masked(from_table(read_text(location, choice), choice), choice)
    assert not isinstance(variable, list)
    opened, name = open_file(location, kind, variable, choice)
    if isinstance(opened, zarr.Array):
        source = _masked(from_bare(opened, own_dims(opened)), choice)
    else:
        source = _from_group(opened, name, choice, location)
    asked = variable or name or source.name  # with its group
    return replace(source, origin=str(location), name=None if asked is None else str(asked))


def _from_group(
    group: xr.Dataset | xr.DataTree, name: Hashable, choice: Choice, location: Location | None
) -> Source:
    if isinstance(group, xr.DataTree):
        dataset, within = dataset_in_tree(group, name, choice)
        source = _from_group(dataset, within, choice, location)
        return replace(source, name=str(name)) if name else source
    group, names = pick_variables(group, name, choice)
    parts = [_from_labelled(group[each], choice, location) for each in names]
    parts = [stations.from_ragged(part, group, choice) for part in parts]
    return parts[0] if len(parts) == 1 else stack_variables(parts, choice.samples)


def _masked(source: Source, choice: Choice) -> Source:
    """Each part is masked before any are joined, while its own type and packing are known."""
    warn(unwritten_zeros(source, choice.missing))
    return without_marks(source, choice.missing)


def _from_labelled(data: xr.DataArray, choice: Choice, location: Location | None) -> Source:
    path = data.encoding.get("source")
    source = from_dataarray(data, location or (Location(path) if isinstance(path, str) else None))
    for reader in () if location else source.stored_in:  # the caller opened it, and did not check
        if reader.exclusive and reader.location and Path(reader.location.url).is_file():
            check_whole(reader.location)
    source = stations.from_padded(_masked(source, choice), choice)
    # A file of one map has its time as a scalar.
    scalars = [name for name, item in source.coords.items() if not item.ndim]
    dim = next((name for name in scalars if name in choice.samples), None)
    return source if dim is None else with_new_dim(source, dim, 0)
