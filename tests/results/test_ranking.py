"""Scores for every pair, and graphs cut from them."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm
from scipy.stats import wishart
from truth import grid_data

import daskgraph as dg
from daskgraph.solvers import METHODS

TRUTH = dg.synthetic.erdos_renyi(12, 0.3, seed=1)
OPPOSED = tuple(np.argwhere(np.triu(TRUTH == 0, 1))[5])


def learned(weights=TRUTH, **options):
    covariance = wishart.rvs(50_000, expm(weights / 2), random_state=0)
    return dg.learn_graph(covariance, n_samples=50_000, **options)


@pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_scores_every_pair_and_its_edges_rank_first(method):
    graph = learned(method=method)
    scores = graph.scores.values
    assert graph.scores.dims == graph.adjacency.dims
    np.testing.assert_array_equal(scores, scores.T)
    np.testing.assert_array_equal(scores == 0, np.eye(12, dtype=bool))
    np.testing.assert_allclose(graph.strongest(graph.n_edges).adjacency, graph.adjacency)


@pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
@pytest.mark.parametrize("method", METHODS)
def test_opposed_nodes_have_the_lowest_score(method):
    weights = TRUTH.copy()
    weights[OPPOSED] = weights[OPPOSED[::-1]] = -1
    scores = learned(weights, method=method).scores.values
    assert scores[OPPOSED] == scores.min() < 0


def test_the_strongest_are_the_highest_scores():
    graph = learned()
    few, many = graph.strongest(5), graph.strongest(graph.n_edges * 3 // 2 + 1)
    fifth = np.sort(graph.scores.values[np.triu_indices(12, 1)])[-5]
    np.testing.assert_array_equal(few.adjacency > 0, graph.scores >= fifth)
    assert (few.adjacency.max(), few.diagnostics.trusted) == (1, True)
    assert (many.diagnostics.trusted, many.diagnostics.flaws) == (False, ("too dense",))
    assert graph.strongest(0).n_edges == 0
    with pytest.warns(dg.DaskGraphWarning, match="positive score"):
        assert graph.strongest(1000).n_edges == (graph.scores > 0).sum() // 2


@pytest.mark.parametrize("n", [-1, 2.5, "ten", True])
def test_a_bad_number_of_edges_is_refused(n):
    with pytest.raises(dg.DaskGraphError, match="number of edges"):
        learned().strongest(n)


def test_a_resumed_solve_has_its_scores(tmp_path):
    first, again = (
        dg.learn(grid_data(), sample_dims="time", method="log", checkpoint=tmp_path)["lat"]
        for _ in range(2)
    )
    xr.testing.assert_identical(again.scores, first.scores)
    assert again.diagnostics == first.diagnostics


def test_format_1_has_none_of_the_new_fields():
    graph = dg.load(Path(__file__).parents[1] / "saved" / "graphs-1.zarr")["lat"]
    found = graph.diagnostics
    assert (graph.scores, found.reproducibility, found.flaws) == (None, None, None)
    with pytest.raises(dg.DaskGraphError, match="Learn it again"):
        graph.strongest(3)


def test_the_picture_of_scores_keeps_their_signs():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    graph = learned()
    graph = dataclasses.replace(graph, scores=-graph.scores)
    image = graph.plot_scores().images[0]
    np.testing.assert_allclose(image.get_array().filled(0), graph.scores)
    assert image.get_clim() == (-1, 1)
    pyplot.close("all")
