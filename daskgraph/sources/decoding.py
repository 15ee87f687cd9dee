"""Open a dataset lazily, with its values decoded as xarray does."""

from typing import Any

import xarray as xr

from daskgraph.runtime.limits import check_fits


def open_dataset(target: Any, **options: Any) -> xr.Dataset:
    options |= {"chunks": None, "cache": False, "decode_timedelta": False}
    options["create_default_indexes"] = False
    try:
        return _indexed(xr.open_dataset(target, **options))
    except (ValueError, OverflowError, ImportError):
        # Times are only labels here, so those that will not decode stay numbers.
        return _indexed(xr.open_dataset(target, decode_times=False, **options))


def _indexed(dataset: xr.Dataset) -> xr.Dataset:
    """Load the labels of each dimension, as xarray would have, once they are known to fit."""
    labels = {name: item for name, item in dataset.variables.items() if item.dims == (name,)}
    for name, item in labels.items():
        fix = "Pass xarray.open_dataset(path, drop_variables=[...]), without that coordinate."
        check_fits(f"The {item.size:,} labels of {name!r}", item.nbytes, fix)
    return dataset.assign_coords(xr.Coordinates(labels))
