"""Which of the first and the refined graph is kept."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import daskgraph as dg
from daskgraph.refinement.graph_fit import Candidate, objection

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

TRUTH = dg.synthetic.erdos_renyi(10, 0.3, seed=0)
ROWS, COLS = np.nonzero(np.triu(TRUTH))
LESS_AN_EDGE = TRUTH.copy()
LESS_AN_EDGE[ROWS[0], COLS[0]] = LESS_AN_EDGE[COLS[0], ROWS[0]] = 0


def candidate(mixing, n_samples, adjacency=None):
    """Signals mixed by this matrix, with the graph learned from them or else the one given."""
    values = np.random.default_rng(n_samples).normal(size=(n_samples, 10)) @ mixing
    data = xr.DataArray(values, dims=("sample", "node"))
    covariances = dg.mode_covariances(data, sample_dims="sample")
    graph = dg.learn(covariances)["node"]
    if adjacency is not None:
        graph = replace(graph, adjacency=graph.adjacency.copy(data=adjacency))
    return Candidate(covariances._statistics, graph)


def test_the_true_graph_wins_whether_it_came_first_or_second():
    true, wrong = (candidate(expm(TRUTH / 8), 1000, graph) for graph in (TRUTH, LESS_AN_EDGE))
    assert objection(true, wrong, False) is None
    assert "at least as well" in objection(wrong, true, False)


def test_a_graph_from_much_clearer_data_is_kept_though_the_second_fits_its_own():
    first = candidate(expm(TRUTH / 8), 20_000)
    second = candidate(expm(LESS_AN_EDGE / 8), 1000)
    assert dg.metrics.f1(TRUTH, first.graph) == 1 > dg.metrics.f1(TRUTH, second.graph)
    assert second.lead_over(first) > 0
    assert "at least as well" in objection(second, first, False)


def test_a_second_graph_of_noise_or_of_no_filter_is_refused():
    first = candidate(expm(TRUTH / 8), 1000)
    assert "no significant edge" in objection(candidate(np.eye(10), 1000), first, False)
    mixing = np.random.default_rng(0).normal(size=(10, 10))
    assert "no filter" in objection(candidate(mixing, 5000), first, False)
