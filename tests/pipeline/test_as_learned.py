"""Analyses see the data as their graphs saw them."""

import numpy as np
import pytest
import xarray as xr
from truth import grid_data

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

DATA = grid_data(240, 4, 3).assign_coords(shift=("time", np.arange(240) % 2))
HOW = {"sample_dims": "time", "stack": {"cell": ("lat", "lon")}, "method": "log"}


def test_the_regions_of_a_group_are_those_of_its_own_samples():
    tide = np.random.default_rng(0).normal(size=240)
    data = DATA + xr.DataArray(9 * np.sin(np.arange(240) * np.pi / 6) + 5 * tide, dims="time")
    graphs = dg.learn_groups(data, "shift", periods="12D", regressors=tide, **HOW)[1]
    alone = dg.learn(data[1::2], periods="12D", regressors=tide[1::2], **HOW)
    of_group, expected = dg.find_regions(data, graphs, 3), dg.find_regions(data[1::2], alone, 3)
    xr.testing.assert_allclose(of_group.series, expected.series)
    assert of_group.series.sizes["time"] == 120


def test_an_analysis_may_share_the_checkpoint_of_its_graphs(tmp_path):
    graphs = dg.learn(DATA, checkpoint=tmp_path, **HOW)
    first = dg.find_regions(DATA, graphs, 3, checkpoint=tmp_path)
    pieces = {piece: piece.stat().st_mtime_ns for piece in tmp_path.rglob("*.npz")}
    xr.testing.assert_equal(
        dg.find_regions(DATA, graphs, 3, checkpoint=tmp_path).series, first.series
    )
    dg.learn(DATA, checkpoint=tmp_path, **HOW)
    assert {piece: piece.stat().st_mtime_ns for piece in tmp_path.rglob("*.npz")} == pieces


def long_table():
    cells = DATA.isel(lon=0, drop=True).drop_vars("shift").assign_coords(lat=list("abcd"))
    return cells.to_dataframe("t").reset_index().rename(columns={"lat": "site"})


def test_the_recorded_variable_is_used_though_the_table_has_others():
    table = long_table()
    wider = table.assign(humidity=np.random.default_rng(0).normal(size=len(table)))
    graphs = dg.learn(wider, sample_dims="time", variable="t", method="log")
    series = (dg.find_regions(each, graphs, 2).series for each in (wider, table))
    np.testing.assert_allclose(*series)


def test_the_recorded_columns_of_a_wide_table_are_used():
    wide = long_table().pivot(index="time", columns="site", values="t")
    graphs = dg.learn(wide, sample_dims="time", variable=["a", "b", "c"], method="log")
    assert dg.find_regions(wide, graphs, 2).labels.size == 3


def test_a_season_is_picked_out_by_its_dates():
    spring = dg.learn_groups(DATA, "time.season", **HOW)["MAM"]
    assert set(dg.find_regions(DATA, spring, 3).series.time.dt.month.values) == {3, 4, 5}


def test_a_group_of_subjects_is_picked_out_of_a_long_table():
    table = long_table()
    subject = table["time"].dt.day_of_year.sub(1) // 60
    table = table.assign(subject=subject, ill=subject % 2, time=table["time"].dt.day_of_year % 60)
    how = {"sample_dims": ["subject", "time"], "variable": "t", "method": "log"}
    graphs = dg.learn_groups(table, "ill", **how)[1]
    assert dg.find_regions(table, graphs, 2).series.subject.values.tolist() == [1, 3]
