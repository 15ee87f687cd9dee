"""Files that are joined and covariances that merge agree on the same nodes, units and samples."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stations import NAMES, STATIONS, TIME, VALUES, covariances, no_warnings, saved
from truth import assert_covariances, grid_data

import daskgraph as dg

pytestmark = [no_warnings, pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")]
NUMBERED = STATIONS.assign_coords(station=range(5))
LAT = np.linspace(10.1, 50.7, 5)
GRID = grid_data(120, 4, 3).drop_vars(["lat", "lon"])
CURVED = GRID.assign_coords(nav=(("lat", "lon"), np.arange(12).reshape(4, 3) / 7))


@pytest.fixture(params=["files", "merge"])
def join(request, tmp_path):
    def as_files(*parts):
        return covariances(saved(tmp_path, parts))

    def by_merging(*parts):
        total = covariances(parts[0])
        for part in parts[1:]:
            total.save(tmp_path / "sum.zarr", overwrite=True)
            total = covariances(part, add_to=dg.load(tmp_path / "sum.zarr"))
        return total

    return as_files if request.param == "files" else by_merging


def along(data, name, first, second, **attrs):
    halves = zip((data[:60], data[60:]), (first, second), strict=True)
    return [half.assign_coords({name: ("station", own, attrs)}) for half, own in halves]


@pytest.mark.parametrize(
    "halves",
    [
        along(STATIONS, "station", LAT, LAT + 1e-13),
        along(STATIONS, "station", LAT, LAT.astype("f4")),
        along(STATIONS, "station", LAT * 1e-12, (LAT * 1e-12).astype("f4").astype("f8")),
        along(STATIONS, "station", np.arange(5), np.arange(5.0)),
        along(STATIONS, "station", list("abcde"), np.array(list("abcde"), "S")),
        along(STATIONS, "quality", LAT, LAT[::-1]),
        [
            half.to_dataset().reset_coords("status")
            for half in along(NUMBERED, "status", list("aabbb"), list("abbbb"))
        ],
        along(NUMBERED, "is_bad", LAT > 20, LAT > 40),
        [STATIONS[:60].assign_attrs(units="m s**-1"), STATIONS[60:].assign_attrs(units="m/s")],
    ],
)
def test_the_same_nodes_are_joined(join, halves):
    assert_covariances(join(*halves), STATIONS)


@pytest.mark.parametrize(
    ("halves", "pattern"),
    [
        (along(NUMBERED, "id", NAMES, NAMES[::-1]), "'id' differs at 4 of 5.*another order"),
        (along(STATIONS, "lat", LAT, LAT + 1e-3), "'lat' differs.*by up to 0.001"),
        (along(STATIONS, "station", LAT * 1e-12, LAT * 2e-12), "'station' differs"),
        (along(STATIONS, "station", 1e9 + np.arange(5), 1e9 + np.arange(1, 6)), "by up to 1"),
        (
            [
                half.to_dataset().reset_coords("wmo")
                for half in along(
                    NUMBERED, "wmo", range(5), [1, 0, 2, 3, 4], cf_role="timeseries_id"
                )
            ],
            "'wmo' differs",
        ),
        (
            [
                half.to_dataset().reset_coords("name")
                for half in along(NUMBERED, "name", NAMES, NAMES[::-1])
            ],
            "'name' differs",
        ),
        ([CURVED[:60], CURVED[60:].roll(lon=1, roll_coords=True)], "'nav' differs at 12 of 12"),
        (
            [STATIONS[:60].assign_attrs(units="m"), STATIONS[60:].assign_attrs(Units="mm")],
            "'m' and 'mm'",
        ),
        (
            [
                STATIONS[40 * n : 40 * n + 40].assign_attrs(units=u)
                for n, u in enumerate(["", "K", "degC"])
            ],
            "'K' and 'degC'",
        ),
    ],
)
def test_other_nodes_and_units_are_refused(join, halves, pattern):
    with pytest.raises(dg.DaskGraphError, match=pattern):
        join(*halves)


def counted_from(units, numbers, **attrs):
    return {"time": ("time", numbers, {"units": units, **attrs})}


DAYS = np.arange(120.0)
STAMPS = np.array(TIME.strftime("%Y-%m-%d_%H:%M:%S"), "S19")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"time": TIME}, {"time": TIME + pd.Timedelta("3us")}),
        ({"time": DAYS / 7}, {"time": (DAYS / 7 + 1e-9)}),
        ({"Times": ("time", STAMPS)},) * 2,
        (
            {"time": range(120), "at": ("time", TIME)},
            {"time": range(500, 620), "at": ("time", TIME)},
        ),
        ({"time": TIME}, counted_from("hours since 2019-12-31", 24 * DAYS + 24)),
        (
            counted_from("months since 1960-01-01", DAYS + 12),
            counted_from("months since 1961-01-01", DAYS),
        ),
        (
            counted_from("days since 2001-01-01", DAYS + 360, calendar="360_day"),
            counted_from("days since 2002-01-01", DAYS, calendar="360_day"),
        ),
    ],
)
def test_overlaps_are_found_however_time_is_stored(join, first, second):
    first, second = (STATIONS.drop_vars("time").assign_coords(each) for each in (first, second))
    assert_covariances(join(first[:60], second[60:]), STATIONS)
    with pytest.raises(dg.DaskGraphError, match="count twice"):
        join(first[:70], second[60:])


def test_the_same_instants_in_two_time_zones_overlap():
    utc = STATIONS.assign_coords(time=TIME.tz_localize("UTC"))
    tokyo = STATIONS.assign_coords(time=TIME.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    with pytest.raises(dg.DaskGraphError, match="10 samples are in both"):
        covariances(utc[:70]).merge(covariances(tokyo[60:]))


def test_samples_that_are_only_close_do_not_overlap():
    times = np.sort(np.random.default_rng(0).random(120))
    times[61] = times[60] + 1e-9
    data = xr.DataArray(VALUES, {"time": times}, STATIONS.dims)
    assert_covariances(covariances(data[::2]).merge(covariances(data[1::2])), STATIONS)
