"""Classic NetCDF files that were cut short or altered either open or are refused.

The run takes a second. For a longer one, set DASKGRAPH_FUZZ_SECONDS, and pass -s to see the counts.
"""

import collections
import faulthandler
import io
import itertools
import os
import time

import netCDF4
import numpy as np
import pytest
import xarray as xr

import daskgraph as dg
from daskgraph.sources.netcdf.classic import read_header
from daskgraph.sources.netcdf.remote_classic import ClassicStore
from daskgraph.sources.opening import open_source
from daskgraph.storage.location import Location
from daskgraph.storage.ranges import RemoteFile

FORMATS = ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA")
EXTREMES = [0, 1, 2, 3, 7, 10, 11, 12, 13, 255, 2**16, 2**31 - 1, 2**31, 2**32 - 1]
HANG_SECONDS = 120


def sound_file(path, form, records):
    """Return a file's bytes, and the length of its header."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "sound"
        file.createDimension("time", None if records else 6)
        file.createDimension("x", 3)
        times = file.createVariable("time", "f8", ("time",))
        times.units, times[:] = "days since 2001-01-01", np.arange(6)
        file.createVariable("x", "i4", ("x",))[:] = [1, 2, 3]
        values = file.createVariable("v", "i2", ("time", "x"), fill_value=-999)
        values.setncatts({"scale_factor": 0.5, "valid_range": np.array([0, 99], "i2")})
        values[:] = np.arange(18).reshape(6, 3)
    content = path.read_bytes()
    layouts = read_header(io.BytesIO(content), Location(str(path)))[1]
    return content, min(layout.offset for layout in layouts.values())


def altered(content, header, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, word = rng.integers(4, header), 4 * rng.integers(1, header // 4)
        match rng.integers(6):
            case 0:
                content[at : at + 1] = rng.bytes(1)
            case 1 | 2:
                content[word : word + 4] = int(rng.choice(EXTREMES)).to_bytes(4, "big")
            case 3:
                content[word:word] = rng.bytes(4) if rng.integers(2) else bytes(4)
            case 4:
                del content[word : word + 4]
            case 5:
                del content[rng.integers(4, len(content) + 1) :]
    return bytes(content)


def outcome(content, path):
    location = Location(str(path))
    try:
        read_header(io.BytesIO(content), location)
    except dg.DaskGraphError:
        return "header refused"
    path.unlink(missing_ok=True)  # the netCDF library may still hold the last one open
    path.write_bytes(content)
    # A header that is accepted must describe bytes that are there, as a URL's reader relies on.
    for variable in ClassicStore(RemoteFile(location)).get_variables().values():
        assert variable.values.nbytes <= len(content)
    try:
        source = open_source(path, variable="v", sample_dims="time")
        source.values[tuple(slice(0, size) for size in source.shape)]
    except dg.DaskGraphError:
        return "file refused"
    return "read"


@pytest.mark.filterwarnings("ignore")
def test_altered_headers_open_or_are_refused(tmp_path):
    kinds = itertools.product(FORMATS, (False, True))
    sound = [sound_file(tmp_path / f"{form}{records}.nc", form, records) for form, records in kinds]
    assert {outcome(content, tmp_path / "a.nc") for content, _ in sound} == {"read"}
    end = time.monotonic() + float(os.environ.get("DASKGRAPH_FUZZ_SECONDS", 1))
    counts = collections.Counter()
    try:
        with xr.set_options(file_cache_maxsize=1):
            for seed in itertools.takewhile(
                lambda seed: seed < 100 or time.monotonic() < end, itertools.count()
            ):
                faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=2)
                content = altered(*sound[seed % len(sound)], np.random.default_rng(seed))
                counts[outcome(content, tmp_path / "a.nc")] += 1
    finally:
        faulthandler.cancel_dump_traceback_later()
        print(f"{counts.total():,} inputs, from seed 0: {dict(counts)}")
    assert counts["header refused"]
    assert counts["read"]
