"""The halves of the samples, which give a graph's reproducibility."""

import numpy as np
import pytest
import xarray as xr
from truth import counted, grid_data, path_graph

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

ORDER = [0, 1, 2, 3, 5, 4]
# The second half swaps two nodes, so that four of each half's five edges are in the other.
CHANGING = xr.DataArray(
    np.concatenate([grid_data(1200), grid_data(1200, seed=1)[:, ORDER]]),
    dims=("time", "lat", "lon"),
)


def reproducibility(source, **options):
    return dg.learn(source, modes="lat", method="log", **options)["lat"].diagnostics.reproducibility


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"stability": 2}, {"center": False}]
)
def test_it_is_the_f1_between_the_halves_in_the_same_reads(options):
    lazy, reads = counted(CHANGING, (500, 6, 5))
    expected = dg.metrics.f1(path_graph(6), path_graph(6)[np.ix_(ORDER, ORDER)])
    assert reproducibility(lazy, sample_dims="time", **options) == pytest.approx(expected)
    assert set(reads.values()) == {2 if "standardize" in options else 1}


@pytest.mark.parametrize("cuts", [[1200], [600, 1200, 1800], range(800, 2400, 100)])
def test_it_survives_merging_and_saving(cuts, tmp_path):
    total = None
    for part in np.split(np.arange(2400), cuts):
        total = dg.mode_covariances(CHANGING[part], sample_dims="time", add_to=total)
    total.save(tmp_path / "c.zarr")
    assert 0.7 < reproducibility(tmp_path / "c.zarr") == reproducibility(total) < 1


@pytest.mark.parametrize("gaps", [0, 0.01])
def test_a_difference_of_the_halves_means_is_no_agreement(gaps):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2000, 30)) + (np.arange(2000) < 1000)[:, None] * rng.normal(size=30)
    data = xr.DataArray(
        np.where(rng.random(values.shape) < gaps, np.nan, values), dims=["t", "lat"]
    )
    assert reproducibility(data, sample_dims="t") < 0.4


def test_a_single_tensor_has_no_halves():
    assert reproducibility(CHANGING, sample_dims=None) is None
    assert not dg.plan(CHANGING, sample_dims=None).checks
