"""Open a dataset lazily, with its values decoded as xarray does."""

from typing import Any

import xarray as xr


def open_dataset(target: Any, **options: Any) -> xr.Dataset:
    options |= {"chunks": None, "cache": False, "decode_timedelta": False}
    try:
        return xr.open_dataset(target, **options)
    except (ValueError, OverflowError, ImportError):
        # Times are only labels here, so those that will not decode stay numbers.
        return xr.open_dataset(target, decode_times=False, **options)
