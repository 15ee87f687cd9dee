"""`by=` takes xarray's groupers, and the groups' graphs make one Dataset."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.groupers import BinGrouper, SeasonGrouper, SeasonResampler, TimeResampler, UniqueGrouper

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
HOW = {"sample_dims": "time", "method": "log"}


def record(calendar="standard", **sizes):
    sizes, rng = {"time": 150, **(sizes or {"node": 4})}, np.random.default_rng(0)
    time = xr.date_range("2001-01-01", periods=150, freq="5D", calendar=calendar)
    coords = {"time": time, "wind": ("time", rng.random(150)), "shift": ("time", [*"abc"] * 50)}
    return xr.DataArray(rng.standard_normal(tuple(sizes.values())), coords, tuple(sizes))


def assert_learned_from(graphs, part):
    expected = dg.learn_graph(np.cov(part.T), method="log").strengths
    np.testing.assert_allclose(graphs["node"].strengths, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("calendar", "by"),
    [
        ("standard", {"time": TimeResampler("10MS")}),
        ("360_day", {"time": TimeResampler("10MS")}),
        ("noleap", {"time": SeasonGrouper(["JJAS", "DJFM"])}),
        ("standard", {"time": SeasonResampler(["MJJASO", "NDJFMA"])}),
        ("standard", {"wind": BinGrouper([0.2, 0.6, 1])}),
        ("standard", {"time.month": BinGrouper(2)}),
        ("standard", {"shift": UniqueGrouper()}),
    ],
)
def test_the_groups_are_those_of_groupby_in_any_stored_order(calendar, by):
    data = record(calendar)
    groups = dg.learn_groups(data[np.random.default_rng(0).permutation(150)], by, **HOW)
    expected = dict(iter(data.groupby(by)))
    assert list(groups) == pd.Index(list(expected)).tolist()
    for graphs, part in zip(groups.values(), expected.values(), strict=True):
        assert_learned_from(graphs, part)
    assert list(groups.to_dataset()["trusted"].to_series().index) == list(groups)


def test_several_groupers_of_a_store_with_a_checkpoint(tmp_path):
    data = record()
    data.rename("x").reset_coords("wind").drop_vars("shift").to_zarr(tmp_path / "x", zarr_format=2)
    by = {"time": SeasonGrouper(["JJAS"]), "wind": BinGrouper([-1, 0, 0.5, 1], labels=[*"xlh"])}
    groups = dg.learn_groups(tmp_path / "x", by, checkpoint=tmp_path / "work", **HOW)
    assert list(groups) == [("JJAS", "l"), ("JJAS", "h")]
    chosen = data["time.month"].isin([6, 7, 8, 9]) & (data["wind"] > 0.5)
    assert_learned_from(groups["JJAS", "h"], data[chosen])
    assert groups.to_dataset().sizes["season_wind_bins"] == 2


def test_windows_start_at_local_midnight():
    time = pd.date_range("2001-01-01", periods=48, freq="h", tz="Asia/Tokyo", name="time")
    table = pd.DataFrame(record().values[:48], time)
    groups = dg.learn_groups(table, {"time": TimeResampler("D")}, **HOW)
    assert groups.to_dataset()["n_samples"].values.tolist() == [24, 24]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ({"time": SeasonGrouper(["DJFM", "MAM"])}, "overlap"),
        ({"time": "5YS"}, "xarray.groupers"),
        (TimeResampler("5YS"), "Name the grouper's coordinate"),
        ({"wind": TimeResampler("5YS")}, "TimeResampler cannot group by 'wind'"),
        ({"shift": UniqueGrouper(labels=["z"])}, "No sample"),
        ({"tide": UniqueGrouper()}, "tide"),
    ],
)
def test_unusable_groupers_are_refused(by, message):
    with pytest.raises(dg.DaskGraphError, match=message):
        dg.learn_groups(record(), by, **HOW)


def test_the_dict_pickles_and_makes_a_dataset_of_several_modes():
    data = record(depth=3, y=2, x=2)
    groups = dg.learn_groups(data, "shift", stack={"cell": ("y", "x")}, **HOW)
    groups = pickle.loads(pickle.dumps(groups))
    assert isinstance(groups, dict)
    dataset = groups.to_dataset()
    for label, graphs in groups.items():
        own = dataset.sel(shift=label, drop=True)
        for mode, graph in graphs.items():
            xr.testing.assert_equal(own[f"{mode}_adjacency"], graph.adjacency)
            xr.testing.assert_equal(own[f"{mode}_strengths"], graph.strengths)
            assert own[f"{mode}_trusted"] == graph.diagnostics.trusted
    assert groups.to_dataset("depth")["strengths"].dims == ("shift", "depth", "depth_2")


def test_sparse_graphs_stay_lazy():
    groups = dg.learn_groups(record(node=70), "time.year", sample_dims="time", method="local")
    strengths = groups.to_dataset()["strengths"]
    assert strengths.chunks
    np.testing.assert_array_equal(strengths.sel(year=2002), groups[2002]["node"].strengths)
