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
