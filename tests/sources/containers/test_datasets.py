"""Several variables, trees and groups."""

import pytest
import xarray as xr
import zarr
from stations import NAMES, STATIONS, VALUES, check, covariances, no_warnings, refused, saved
from truth import assert_covariances, grid_data

import daskgraph as dg
from daskgraph.cli import main

pytestmark = no_warnings
U, V = grid_data(30, 4, 3), grid_data(30, 4, 3, seed=1)
WIND, BOTH = xr.Dataset({"u": U, "v": V, "w": U * V}), xr.concat([V, U], "variable")


def test_one_variable_for_each_sensor(tmp_path):
    sensors = STATIONS.to_dataset("station").assign(crs=0, flag=("time", ["ok"] * 120))
    for source in (sensors, sensors.chunk(time=50), saved(tmp_path, [sensors])):
        check(source, labels=NAMES)


def test_several_variables_become_a_dimension(tmp_path):
    apart = saved(
        tmp_path, [WIND[[n]].isel(time=t) for n in "uv" for t in (slice(9), slice(9, None))]
    )
    mixed = WIND.assign(v=WIND.v.chunk(time=7))
    for source in (WIND, WIND.chunk(time=7), mixed, apart, xr.DataTree(WIND)):
        found = covariances(source, variable=["v", "u"])
        assert found["variable"]["variable"].values.tolist() == ["v", "u"]
        assert_covariances(found, BOTH)
    found = covariances(WIND, ["time", "variable"], variable=("v", "u"))
    assert_covariances(found, BOTH, ["time", "variable"])
    refused("no variable 'z'", apart, variable=["u", "z"])
    refused("differ in dimensions", WIND.assign(v=V[:, 0].drop_vars("lat")), variable=["u", "v"])


def test_several_variables_on_the_command_line(tmp_path):
    first, second = map(
        str, saved(tmp_path, [WIND.isel(time=slice(9)), WIND.isel(time=slice(9, None))])
    )
    output = ["-o", out := str(tmp_path / "out.zarr"), "--overwrite"]
    assert (
        main(["covariances", first, "--variable", "v", "u", "--sample-dims", "time", *output]) == 0
    )
    assert main(["covariances", second, "--add-to", out, *output]) == 0
    assert_covariances(dg.load(out), BOTH)
    assert (
        main(["covariances", "--variable", "u", first, second, "--sample-dims", "time", *output])
        == 0
    )
    assert_covariances(dg.load(out), U)


def test_mixed_units_are_pointed_out_and_compared():
    def wind(u, v):
        return xr.Dataset({"u": U.assign_attrs(units=u), "v": V.assign_attrs(units=v)})

    assert covariances(wind("m s-1", "m/s"), variable=["u", "v"]).provenance["units"] == "m s-1"
    with pytest.warns(dg.DaskGraphWarning, match="'u' in 'm/s', 'v' in 'K'.*standardize=True"):
        covariances(wind("m/s", "K"), variable=["u", "v"])
    how = {"variable": ["u", "v"], "standardize": True}
    first = covariances(wind("m/s", "K").isel(time=slice(9)), **how)
    for units in [("km/h", "K"), ("m/s", "m/s")]:
        refused("units", wind(*units).isel(time=slice(9, None)), add_to=first, **how)


def test_trees_and_files_with_only_groups(tmp_path):
    values = STATIONS.drop_vars("station").to_dataset()
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"station": NAMES}), "a/b": values})
    check(tree, labels=NAMES)
    check(tree["a/b"], labels=NAMES)
    tree["c"] = 2 * values
    check(tree, 2 * VALUES, variable="c/v")
    assert list(tree.daskgraph.mode_covariances(sample_dims="time", variable="/c/v")) == ["station"]
    tree.to_netcdf(path := tmp_path / "x.nc")
    for source in (tree, path):
        for variable in (None, "v", "b/v"):
            message = refused("'a/b/v'", source, variable=variable)
            assert "'c/v'" in message


@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_one_level_of_a_pyramid(tmp_path, consolidated):
    group, levels = zarr.open_group(path := tmp_path / "x.zarr"), [U, U[:, ::2, ::2]]
    for name, level in enumerate(levels):
        group.create_array(str(name), data=level.values.copy(), dimension_names=U.dims)
    if consolidated:
        zarr.consolidate_metadata(path)
    for name, level in enumerate(levels):
        assert_covariances(covariances(path, variable=str(name)), level)
        assert_covariances(covariances(path / str(name)), level)
    refused("'0', '1'", path)
