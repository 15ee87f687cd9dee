"""Pick the variables to use from a Dataset or a DataTree, with what labels them."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import xarray as xr

from daskgraph.errors import InputError, listing, unknown_name
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.containers.stations import LINKS, ragged_link
from daskgraph.sources.joining.nodes import is_position
from daskgraph.sources.joining.samples import are_dates


def pick_variables(
    dataset: xr.Dataset, name: Hashable, choice: Choice
) -> tuple[xr.Dataset, list[Hashable]]:
    """Return the dataset with all its labels as coordinates, and the names of the values.

    They are the one given, or else the only one that fits, or one for each sensor.
    """
    if name is not None and name not in dataset.variables:
        raise unknown_name("variable", name, dataset.data_vars)
    if ragged := ragged_link(dataset):
        choice = replace(choice, samples=[ragged[1]])
    names = [name] if name is not None else fitting_variables(dataset, choice)
    if len(names) != 1 and (ragged or not _are_sensors(dataset, names, choice)):
        raise InputError(
            f"Name the variable to use with variable=, one of: {listing(names or dataset, 20)}."
            + " A list of several makes them a dimension." * (len(names) > 1)
        )
    labels = [each for each in _labelling(dataset, choice) if each not in names]
    return dataset.set_coords(labels), names


def fitting_variables(dataset: xr.Dataset, choice: Choice) -> list[Hashable]:
    """Return the variables that could hold the values: no bounds, grid mappings or labels."""
    bounds = {
        described.get(key)
        for item in dataset.variables.values()
        for described in (item.attrs, item.encoding)
        for key in ("bounds", "climatology")
    }
    fitting = [
        name
        for name, item in dataset.data_vars.items()
        if item.ndim and name not in bounds and not str(name).endswith(("_bnds", "_bounds"))
        if not any(key in item.attrs for key in LINKS)
    ]
    needed = _sample_dims(dataset, choice)
    numeric = [name for name in fitting if dataset[name].dtype.kind in "biufc"]
    fields = [name for name in numeric if needed < set(dataset[name].dims)]
    series = [name for name in numeric if needed == set(dataset[name].dims)]
    found = fields or series or numeric or fitting
    return [name for name in found if name not in choice.labelling] or found


def _sample_dims(dataset: xr.Dataset, choice: Choice) -> set[Hashable]:
    """The samples may be named by `time(station, obs)`, which stands for its last dimension."""
    named = [name for name in choice.samples if name in dataset.dims or name in dataset.variables]
    return {dim for name in named for dim in dataset[name].dims[-1:]}


def _are_sensors(dataset: xr.Dataset, names: list[Hashable], choice: Choice) -> bool:
    return bool(names) and all(set(dataset[name].dims) <= set(choice.samples) for name in names)


def _labelling(dataset: xr.Dataset, choice: Choice) -> Iterable[Hashable]:
    """Yield the variables that label nodes or samples, though the file does not mark them so."""
    grouping = {*choice.labelling, *(str(name).partition(".")[0] for name in choice.labelling)}
    samples = _sample_dims(dataset, choice)
    for name, item in dataset.data_vars.items():
        is_fixed = bool(samples) and samples.isdisjoint(item.dims)
        is_text = item.dtype.kind in "OSUTM" and item.ndim <= 1
        # Text along the samples may be their dates. Along the nodes it is ids, if none repeats.
        if (
            name in grouping
            or "cf_role" in item.attrs
            or (name == "time" and are_dates(dataset[name]))
            or (is_text and (not is_fixed or len(set(item.values.flat)) == item.size))
            or (is_fixed and item.ndim <= 2 and is_position(name, item.variable))
        ):
            yield name


def dataset_in_tree(
    tree: xr.DataTree, name: Hashable, choice: Choice
) -> tuple[xr.Dataset, Hashable]:
    """Return the group that a name such as "run/t2m" is in, or else the only one with values."""
    groups = {node.relative_to(tree): node.to_dataset() for node in tree.subtree}
    paths = {
        f"{path}/{each}".removeprefix("./"): (dataset, each)
        for path, dataset in groups.items()
        for each in (fitting_variables(dataset, choice) if name is None else dataset.data_vars)
    }
    if name is not None:
        if (found := paths.get(str(name).strip("/"))) is None:
            raise unknown_name("variable", name, paths)
        return found
    holders = {id(dataset): dataset for dataset, _ in paths.values()}
    if len(holders) != 1:
        raise InputError(f"Name the variable to use with variable=, one of: {listing(paths, 20)}.")
    return holders.popitem()[1], None
