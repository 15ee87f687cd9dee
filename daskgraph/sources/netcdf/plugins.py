"""Lend h5py the compressors that come with netCDF4, such as Zstandard."""

import functools
import importlib
import importlib.util
import os
from pathlib import Path


@functools.cache
def share_plugins() -> None:
    """Call this in each process that may read a remote file, which only h5py can."""
    netcdf = importlib.util.find_spec("netCDF4")
    if netcdf and netcdf.origin and importlib.util.find_spec("h5py"):
        folder = Path(netcdf.origin).with_name("plugins")
        if folder.is_dir():
            # First, since HDF5 gives up at a folder that does not exist, as its default may not.
            importlib.import_module("h5py").h5pl.prepend(os.fsencode(folder))
