"""Stations are paired by time, and those that share no time are never trusted."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskgraph as dg

NAMES = list("abcdef")
TIMES = pd.date_range("2001", periods=600, freq="h", name="time")
VALUES = dg.synthetic.diffused_signals({"x": dg.synthetic.path(6)}, n_samples=600, seed=0).values
WIDE = xr.DataArray(VALUES, {"time": TIMES, "station": NAMES}, ("time", "station"), "v")
STARTS = [0, 3, 0, 5, 1, 0]
LATE = WIDE.where(np.arange(600)[:, None] >= STARTS)
IDS = {"name": ("station", NAMES, {"cf_role": "timeseries_id"}), "lat": ("station", np.arange(6.0))}


def padded():
    series = [LATE[start:, at].drop_vars("station") for at, start in enumerate(STARTS)]
    rows = [
        s.rename(time="obs").assign_coords(time=("obs", s.time.values), obs=range(len(s)))
        for s in series
    ]
    return (
        xr.concat(rows, "station", coords="all", join="outer")
        .drop_vars("obs")
        .to_dataset()
        .assign(IDS)
    )


def ragged(indexed):
    stations, times = np.nonzero(LATE.notnull().values.T)
    link = ("station", np.bincount(stations), {"sample_dimension": "obs"})
    if indexed:
        order = np.random.default_rng(0).permutation(len(times))
        stations, times = stations[order], times[order]
        link = ("obs", stations, {"instance_dimension": "station"})
    return xr.Dataset(
        {"v": ("obs", VALUES[times, stations]), "time": ("obs", TIMES[times]), "link": link} | IDS
    )


@pytest.mark.parametrize("samples", ["obs", "time"])
@pytest.mark.parametrize("make", [padded, lambda: ragged(False), lambda: ragged(True)])
def test_stations_are_paired_by_time(tmp_path, make, samples):
    make().to_netcdf(tmp_path / "a.nc")
    expected = dg.mode_covariances(LATE, sample_dims="time")["station"]
    for source in (tmp_path / "a.nc", make().chunk()):
        covariances = dg.mode_covariances(source, sample_dims=samples)
        np.testing.assert_allclose(covariances["station"], expected)
        assert list(covariances["station"]["name"].values) == NAMES
        assert "paired by 'time': 600 samples" in repr(covariances)


def test_stations_that_cannot_be_paired_are_refused():
    data = ragged(False)
    for source, options, words in [
        (data.drop_vars("time"), {}, "is ragged"),
        (data.assign(time=data.time.dt.floor("2h")), {}, "two values at time"),
        (data.assign(link=data.link.copy(data=data.link + 1)), {}, "counts 3,597"),
        (data, {"memory_limit": "10kB"}, "Raise memory_limit"),
    ]:
        with pytest.raises(dg.DaskGraphError, match=words):
            dg.plan(source, sample_dims="obs", **options)


def test_the_valid_times_of_forecasts_move_nothing():
    valid = WIDE.time + xr.DataArray(pd.to_timedelta(range(6), "h"), dims="station")
    covariance = dg.mode_covariances(WIDE.assign_coords(valid=valid), sample_dims="time")["station"]
    np.testing.assert_allclose(covariance, np.cov(VALUES.T, bias=True))


@pytest.mark.parametrize("clean", [False, True])
@pytest.mark.parametrize("seconds", [[0, 60] * 3, range(6), [0, 0, 0, 0, 0, 1]])
def test_loggers_whose_clocks_differ_are_never_trusted(tmp_path, seconds, clean):
    for at, late in enumerate(seconds):
        own = WIDE[:, at].assign_coords(time=TIMES + pd.Timedelta(seconds=late))
        own.to_netcdf(tmp_path / f"{at}.nc")
    with warnings.catch_warnings(action="ignore"):
        graph = dg.learn(tmp_path / "*.nc", sample_dims="time", clean=clean)["station"]
    assert "unshared samples" in graph.diagnostics.flaws
    assert not graph.diagnostics.trusted
    with pytest.warns(dg.DaskGraphWarning, match="'f'.*round|every node.*round"):
        dg.mode_covariances(tmp_path / "*.nc", sample_dims="time")


def test_scattered_gaps_and_masks_leave_samples_shared():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((500, 6, 6))
    values[rng.random(values.shape) < 0.7] = np.nan
    values[:, :3, :3] = values[:, 3:, 3:] = np.nan
    with warnings.catch_warnings(action="error"):
        dg.mode_covariances(values, sample_dims=0)


def test_members_in_two_calendars_are_pointed_out(tmp_path):
    for calendar in ("standard", "noleap"):
        times = (
            "time",
            365.0 * np.arange(600),
            {"units": "days since 1700-07-02", "calendar": calendar},
        )
        WIDE.assign_coords(time=times)[:100].to_netcdf(tmp_path / f"{calendar}.nc")
    with pytest.warns(dg.DaskGraphWarning, match="calendars 'noleap', 'standard'"):
        dg.plan(tmp_path / "*.nc", sample_dims=["time", "file"])
