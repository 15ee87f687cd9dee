"""Data as people store it gives the same result as clean data."""

import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from truth import assert_covariances, assert_grid, grid_data, write_zarr

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
DATA = grid_data(121)


def check(source, truth=DATA, **options):
    found = dg.mode_covariances(source, sample_dims="time", **options)
    assert list(found) == ["lat", "lon"]
    assert_covariances(found, truth)
    np.testing.assert_array_equal(found["lat"].lat, truth.lat)
    return found


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_in_a_folder_a_group_or_a_zip(tmp_path, zarr_format, consolidated):
    options = {"zarr_format": zarr_format, "consolidated": consolidated}
    path = write_zarr(DATA, tmp_path / "x.zarr", (40, 4, 5), **options)  # ends with one sample
    check(path)
    check(path / "x")
    check(f"file://{path}")
    check(shutil.make_archive(tmp_path / "x", "zip", path))
    DATA.to_dataset().to_zarr(nested := tmp_path / "nested.zarr", group="run/daily", **options)
    check(nested / "run/daily")
    check(nested, variable="run/daily/x")
    check(shutil.make_archive(tmp_path / "nested", "zip", nested), variable="run/daily/x")
    with pytest.raises(ValueError, match="'run/daily/x'"):
        check(nested)


def test_shards_and_dimension_order(tmp_path):
    turned = DATA.transpose("lat", "time", "lon")
    check(write_zarr(turned, tmp_path / "x.zarr", (3, 10, 5), shards=(6, 40, 5)))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_bare_arrays_have_numbered_dimensions(tmp_path, zarr_format):
    array = zarr.create_array(tmp_path / "a.zarr", data=DATA.values, zarr_format=zarr_format)
    zarr.open_group(tmp_path / "g.zarr", zarr_format=zarr_format).create_array(
        "v", data=DATA.values
    )
    bare = [
        DATA.values,
        da.from_array(DATA.values, 50),
        array,
        tmp_path / "a.zarr",
        tmp_path / "g.zarr",
    ]
    for source in bare:
        for sample_dims in (0, -3, "dim_0", [0]):
            found = dg.mode_covariances(source, sample_dims=sample_dims)
            assert_covariances(found, xr.DataArray(DATA.values), "dim_0")


def test_an_array_without_names_does_not_spoil_its_group(tmp_path):
    path = write_zarr(DATA, tmp_path / "x.zarr")
    zarr.open_group(path).create_array("stray", data=np.arange(3))
    check(path)


def test_masked_arrays(tmp_path):
    mask = np.random.default_rng(0).random(DATA.shape) < 0.1
    masked = np.ma.masked_array(np.where(mask, -999, 100 * DATA).astype("i2"), mask)
    for source in (masked, da.from_array(masked, 40, asarray=False)):
        found = dg.mode_covariances(source, sample_dims=0)
        assert_covariances(found, xr.DataArray(masked.astype(float).filled(np.nan)), "dim_0")


@pytest.mark.parametrize(
    "options",
    [
        {"format": "NETCDF3_CLASSIC"},
        {"format": "NETCDF3_64BIT_DATA", "engine": "netcdf4"},
        {"format": "NETCDF4", "encoding": {"x": {"zlib": True, "chunksizes": (7, 3, 5)}}},
    ],
)
def test_netcdf_files_and_globs_with_many_threads(tmp_path, options):
    DATA.to_netcdf(tmp_path / "whole.nc", **options)
    check(tmp_path / "whole.nc")
    for month, part in DATA.groupby("time.month"):
        part.to_netcdf(tmp_path / f"month{13 - month}.nc", **options)
    with dask.config.set(num_workers=16):
        found = check(tmp_path / "month*.nc", memory_limit="100kB")
        check(sorted(tmp_path.glob("month*.nc")))
        check(xr.open_mfdataset(f"{tmp_path}/month*.nc"))
        check(xr.open_dataset(tmp_path / "whole.nc").x[::-1], memory_limit="100kB")
    assert found["lat"].attrs == check(DATA)["lat"].attrs  # so the files were put in order


def test_files_of_one_sample_or_of_some_nodes(tmp_path):
    for step in range(5):
        DATA[step].to_netcdf(tmp_path / f"step{step}.nc")
    check(tmp_path / "step*.nc", DATA[:5])
    check([write_zarr(DATA[:, s : s + 3], tmp_path / f"{s}.zarr") for s in (3, 0)])


def test_files_that_overlap_or_disagree_are_refused(tmp_path):
    first = write_zarr(DATA[:50], tmp_path / "a.zarr")
    with pytest.raises(ValueError, match="both hold time = 2020-02-19"):
        check([first, write_zarr(DATA[49:], tmp_path / "b.zarr")])
    with pytest.raises(ValueError, match="differ in 'lat'"):
        check([first, write_zarr(DATA[50:, ::-1], tmp_path / "c.zarr")])


@pytest.mark.parametrize("dtype", [">f4", ">i2", "u1", "i1", "?", "f2", "u8"])
def test_any_real_dtype(tmp_path, dtype):
    data = DATA > 0 if dtype == "?" else (abs(DATA) * 30).clip(0, 127).astype(dtype)
    check(data, data)
    check(write_zarr(data, tmp_path / "x.zarr", zarr_format=2), data)


@pytest.mark.parametrize("name", ["x.nc", "x.zarr"])
def test_packed_integers_and_their_saved_results(tmp_path, name):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    encoding = {"x": packing, "lat": packing | {"scale_factor": 1.0}}
    data = (280 + DATA.where(DATA < 3)).round(2).to_dataset()
    if name == "x.nc":
        data.to_netcdf(tmp_path / name, encoding=encoding)
    else:
        data.to_zarr(tmp_path / name, encoding=encoding, zarr_format=2)
    found = check(tmp_path / name, data.x)
    graphs = dg.learn(found, method="log")
    graphs.save(tmp_path / "saved.zarr")
    saved = xr.open_zarr(tmp_path / "saved.zarr", group="lat")
    assert saved.adjacency.encoding["dtype"] == saved.lat.encoding["dtype"] == "f8"
    xr.testing.assert_identical(
        dg.load(tmp_path / "saved.zarr")["lat"].adjacency, graphs["lat"].adjacency
    )


def test_float32_with_a_large_offset():
    values = (101325 + np.random.default_rng(0).standard_normal((1_000_000, 3))).astype("f4")
    data = xr.DataArray(values, dims=("time", "station"))
    assert_covariances(dg.mode_covariances(data.chunk(time=70_000), sample_dims="time"), data)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_no_tolerance_is_absolute(scale):
    data = grid_data()
    check(data * scale, data * scale)
    found, plain = (dg.learn(x, sample_dims="time") for x in (data * scale, data))
    assert_grid(found)
    xr.testing.assert_allclose(found["lat"].adjacency, plain["lat"].adjacency, atol=1e-6)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "days since 2001-01-01", "calendar": "noleap"},
        {"units": "months since 1960-01-01"},
        {"units": "days since the start"},
    ],
)
def test_odd_calendars_and_times_that_will_not_decode(tmp_path, attrs):
    DATA.assign_coords(time=("time", np.arange(121), attrs)).to_netcdf(tmp_path / "x.nc")
    check(tmp_path / "x.nc").save(tmp_path / "c.zarr")
    with pytest.raises(ValueError, match="121 samples are in both"):
        check(tmp_path / "x.nc", add_to=dg.load(tmp_path / "c.zarr"))


def test_the_one_real_variable_is_found(tmp_path):
    dataset = DATA.to_dataset().assign(
        time_bnds=(("time", "nv"), np.zeros((121, 2))),
        edges=(("lat", "nv"), np.zeros((6, 2))),
        area=(("lat", "lon"), np.ones((6, 5))),
        crs=0,
    )
    dataset["lat"].attrs["bounds"] = "edges"
    dataset.to_netcdf(tmp_path / "x.nc")
    check(dataset)
    check(tmp_path / "x.nc")
    with pytest.raises(ValueError, match="variable=, one of: 'x', 'y'"):
        check(dataset.assign(y=DATA))


def test_chunks_that_were_never_written_are_missing_data(tmp_path):
    data = DATA.copy()
    data[:, :3] = np.nan
    path = write_zarr(data, tmp_path / "x.zarr", (50, 3, 5), fill_value=np.nan)
    (path / "x/c/0/0/0").unlink(missing_ok=True)
    check(path, data)


def test_a_fill_value_of_zero_is_pointed_out(tmp_path):
    counts = abs(DATA).astype("i4")
    path = write_zarr(counts, tmp_path / "x.zarr", zarr_format=2, _FillValue=0)
    for source in (path, xr.open_zarr(path, consolidated=False)):
        with pytest.warns(dg.DaskGraphWarning, match=r"fill_value of 0.*mask_and_scale=False"):
            check(source, counts.where(counts != 0))
    check(xr.open_zarr(path, consolidated=False, mask_and_scale=False), counts)


def test_files_whose_stations_are_in_another_order_are_refused(tmp_path):
    data = DATA.drop_vars("lat").assign_coords(name=("lat", list("abcdef")))
    data[:60].assign_coords(version=1).to_netcdf(tmp_path / "1.nc")
    data[60:].to_netcdf(tmp_path / "2.nc")
    assert_covariances(dg.mode_covariances(tmp_path / "*.nc", sample_dims="time"), DATA)
    data[60:, ::-1].to_netcdf(tmp_path / "3.nc")
    with pytest.raises(ValueError, match="differ in 'lat'"):
        check([tmp_path / "1.nc", tmp_path / "3.nc"])


@pytest.mark.parametrize("name", ["x.zarr", "x.nc"])
def test_a_group_inherits_coordinates_and_keeps_its_name(tmp_path, name):
    groups = {"/": DATA.coords.to_dataset(), "run": DATA.drop_vars(DATA.coords).to_dataset()}
    tree = xr.DataTree.from_dict(groups)
    (tree.to_zarr if name == "x.zarr" else tree.to_netcdf)(tmp_path / name)
    assert check(tmp_path / name, variable="run/x").provenance["variable"] == "run/x"


def test_netcdfs_default_fill_outside_netcdf_is_pointed_out():
    with pytest.warns(dg.DaskGraphWarning, match="nothing was written"):
        dg.mode_covariances(DATA.where(DATA < 3, 9.96921e36), sample_dims=0)
