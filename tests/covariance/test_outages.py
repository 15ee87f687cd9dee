"""Outages, as the finished sums show them."""

import numpy as np
import pytest
from truth import grid_data

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")


@pytest.mark.parametrize("clean", [False, ["trend"], ["outages"]])
def test_saved_covariances_know_whether_their_outages_were_mended(clean, tmp_path):
    data = grid_data(600)
    data[:300, [1, 4]] = np.nan
    covariances = dg.mode_covariances(data, sample_dims="time", modes="lat", clean=clean)
    covariances.save(tmp_path / "sums.zarr")
    for each in (covariances, dg.load(tmp_path / "sums.zarr")):
        flaws = dg.learn(each, method="log")["lat"].diagnostics.flaws
        assert ("outages" in flaws) == (clean != ["outages"])
