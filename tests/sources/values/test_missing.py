"""What a file marks as missing is missing, however the file is opened."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from stations import GAPPY, OUTAGE, STATIONS, VALUES, check, no_warnings, refused
from truth import write_zarr

import daskgraph as dg

pytestmark = [no_warnings, pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")]
PACKED = {"scale_factor": 0.01, "add_offset": 10.0}
RAW = np.round((VALUES - 10) * 100)


def write_netcdf(path, stored, dtype, attrs, form="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("station", 5)
        variable = file.createVariable("v", dtype, ("time", "station"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored.astype(dtype)
    return path


def ways_to_open(path):
    yield path
    yield xr.open_dataset(path)
    yield xr.open_dataset(path, chunks={"time": 50}).v[::-1]
    yield xr.load_dataset(path).v
    yield xr.open_dataset(path, mask_and_scale=False)


@pytest.mark.parametrize(
    ("values", "mark", "dtype", "attrs"),
    [
        (VALUES, -99, "f4", {"valid_range": np.array([-50, 60], "f4")}),
        (VALUES, -99, "f8", {"valid_min": VALUES.min()}),
        (VALUES, 99, "f4", {"valid_max": VALUES.max()}),
        (VALUES, -99.9, "f4", {"missing_value": -99.9}),
        (VALUES, -99.9, "f8", {"missing_value": np.float32(-99.9)}),
        (VALUES, -99.9, "f4", {"missing_value": "-99.9"}),
        (VALUES, 1e20, "f4", {"missing_value": [-99.9, 1e20]}),
        (VALUES, netCDF4.default_fillvals["f4"], "f4", {}),
        (RAW, -32767, "i2", PACKED),
        (RAW, -2147483647, "i4", PACKED),
        (-RAW, 30000, "i2", PACKED | {"scale_factor": -0.01, "valid_max": np.int16(-RAW.min())}),
        (RAW, 30000, "i2", PACKED | {"valid_range": np.array([RAW.min(), RAW.max()], "i2")}),
        (RAW, 30000, "i2", PACKED | {"valid_range": [VALUES.min(), VALUES.max()]}),
        (RAW, -9999, "i2", PACKED | {"missing_value": -9999.0}),
        (
            RAW + 40000 - 65536,
            -2,
            "i2",
            PACKED | {"_Unsigned": "true", "valid_range": np.array([0, -6], "i2")},
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else None,
)
def test_netcdf(tmp_path, values, mark, dtype, attrs):
    path = write_netcdf(tmp_path / "x.nc", np.where(OUTAGE, mark, values), dtype, attrs)
    for source in ways_to_open(path):
        check(source, GAPPY, rtol=1e-6)


def test_bytes_have_no_default_fill(tmp_path):
    values = np.where(OUTAGE, 255, VALUES.round())
    check(write_netcdf(tmp_path / "x.nc", values, "u1", {}), values)


def test_each_file_has_its_own_marks(tmp_path):
    for half, scale in zip((slice(60), slice(60, None)), (0.01, 0.002), strict=True):
        stored = np.where(OUTAGE, -32767, np.round(VALUES / scale))[half]
        write_netcdf(tmp_path / f"{half.start or 0}.nc", stored, "i2", {"scale_factor": scale})
    check(tmp_path / "*.nc", GAPPY)
    joined = xr.open_mfdataset(f"{tmp_path}/*.nc", combine="nested", concat_dim="time")
    refused("different scale factors.*Pass their paths", joined)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("dtype", "fill"), [("f8", -99), ("i2", -9999)])
def test_what_was_never_written_to_zarr(tmp_path, zarr_format, dtype, fill):
    names = {"dimension_names": ["time", "station"]}
    if zarr_format == 2:
        names = {"attributes": {"_ARRAY_DIMENSIONS": ["time", "station"]}}
    group = zarr.open_group(path := tmp_path / "x.zarr", zarr_format=zarr_format)
    array = group.create_array(
        "v", shape=RAW.shape, chunks=(40, 2), dtype=dtype, fill_value=fill, **names
    )
    array[:70], array[70:, :2] = RAW[:70], RAW[70:, :2]
    wanted = RAW.copy()
    wanted[70:, 2:] = np.nan
    for source in (path, array, da.from_zarr(array), xr.open_zarr(path, consolidated=False)):
        check(source, wanted, sample_dims=0)
    with pytest.warns(dg.DaskGraphWarning, match=f"holds {fill} where nothing was written"):
        check(da.from_zarr(array) + 1, array[:], sample_dims=0)


def test_a_fill_value_of_zero_is_data_and_a_small_one_is_pointed_out(tmp_path):
    counts = STATIONS.astype("i2") % 3
    check(write_zarr(counts, tmp_path / "zero.zarr", fill_value=0), counts)
    path = write_zarr(counts, tmp_path / "one.zarr", fill_value=1)
    with pytest.warns(dg.DaskGraphWarning, match="every 1 is read as missing.*drop_encoding"):
        check(path, counts.where(counts != 1))
    check(xr.open_zarr(path, consolidated=False).drop_encoding(), counts)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_what_xarray_wrote_needs_no_xarray_to_read(tmp_path, zarr_format):
    path = write_zarr(
        STATIONS.copy(data=GAPPY), tmp_path / "x.zarr", None, zarr_format, _FillValue=-999.0
    )
    for source in (zarr.open(path / "v"), xr.open_zarr(path, consolidated=False, decode_cf=False)):
        check(source, GAPPY, sample_dims=0)


def test_bare_arrays_are_unpacked(tmp_path):
    stored, attrs = np.where(OUTAGE, -1e4, RAW).astype("i2"), PACKED | {"valid_min": -5000}
    zarr.create_array(tmp_path / "x.zarr", data=stored, attributes=attrs)
    check(tmp_path / "x.zarr", GAPPY, sample_dims=0)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("v", data=stored).attrs.update(attrs)
        check(file["v"], GAPPY, sample_dims=0)


def test_a_range_is_not_applied_to_what_was_computed(tmp_path):
    path = write_netcdf(tmp_path / "x.nc", VALUES + 273, "f8", {"valid_range": [250.0, 330.0]})
    for options in ({}, {"chunks": {}}):
        data = xr.open_dataset(path, **options).v
        shifted = (data - 35).assign_attrs(data.attrs)
        data -= 35  # which keeps the encoding
        for source in (shifted, data):
            with pytest.warns(dg.DaskGraphWarning, match="valid_range"):
                # Nothing shows that values in memory were changed in place.
                check(source, data.where(data >= 250) if source is data and not options else VALUES)
    check(STATIONS.assign_attrs(valid_range=[-50, 60]))


def test_the_callers_values_are_left_alone(tmp_path):
    stored = np.where(OUTAGE, -99, VALUES)
    data = xr.load_dataset(write_netcdf(tmp_path / "x.nc", stored, "f8", {"valid_min": -50.0}))
    check(data, GAPPY)
    np.testing.assert_array_equal(data.v, stored)
