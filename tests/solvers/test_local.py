"""The local solve on a covariance in memory, against brute force and known graphs."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import daskgraph as dg
from daskgraph.solvers import solve_factor
from daskgraph.solvers.local import patches, screening

GRAPH = dg.synthetic.sparse_graph("random", 400, 3, seed=0)
RNG = np.random.default_rng(0)


def signals(graph=GRAPH, response="heat", n_samples=300):
    how = {"n_samples": n_samples, "response": response, "snr_db": 10, "seed": 0}
    return dg.synthetic.diffused_signals([graph], **how).values


def solve(x, method="auto"):
    halves = [(np.cov(half.T), 0.5) for half in np.array_split(x, 2)]
    return solve_factor(np.cov(x.T), n_samples=len(x), method=method, halves=halves)


@pytest.mark.parametrize("ordered", [False, True], ids=["noise", "a smooth chain"])
def test_screening_in_tiles_finds_the_strongest_correlations(ordered, monkeypatch):
    monkeypatch.setattr(screening, "TILE", 32)
    rows = np.random.default_rng(0).integers(-99, 99, (150, 20))  # whose products are exact
    rows = (rows.cumsum(axis=0) // 8 if ordered else rows).astype("f4")
    strengths = np.abs(rows @ rows.T) - np.diag(np.full(150, np.inf))
    expected = np.sort(np.argsort(strengths, axis=1, kind="stable")[:, -5:], axis=1)
    between = screening.screen_between(rows[:147], rows[147:], (0, 147), 5)
    within = screening.screen_within(rows[:147], 0, 5), screening.screen_within(rows[147:], 147, 5)
    found = np.vstack(list(map(screening.strongest, within, between)))
    assert_array_equal(screening.patches_of(found), np.c_[np.arange(150), expected])


def test_a_patch_gives_its_row_of_the_logarithm():
    rows = signals()[:, :9].T.astype("f4")
    patch, sums = np.array([[4, 0, 2, 7]]), np.zeros((1, 10))
    for part in np.array_split(rows, 3, axis=1):
        patches.add_products(sums, part, patch)
    unit = rows[patch[0]].astype(float)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    expected = np.c_[scipy.linalg.logm(unit @ unit.T)[0], unit @ unit[0]][1:]
    assert_allclose(patches.score(sums)[0], expected, atol=1e-5)


@pytest.mark.parametrize("flaw", ["none", "gains", "common signals", "constant nodes"])
def test_auto_recovers_a_graph_with_more_nodes_than_samples(flaw):
    x, truth = signals(), GRAPH.toarray()
    if flaw == "gains":
        x = x * RNG.lognormal(0, 2, 400)
    elif flaw == "common signals":
        x = x + 2 * x.std() * RNG.normal(size=(300, 2)) @ RNG.normal(size=(2, 400))
    elif flaw == "constant nodes":
        x, truth = np.c_[np.ones((300, 7)), x], np.pad(truth, (7, 0))
    found = solve(x)
    assert (found.diagnostics.stage, found.diagnostics.trusted) == ("local", True)
    assert dg.metrics.f1(truth, found.adjacency) > 0.97
    assert found.adjacency.max() == 1
    assert_array_equal(found.scores[found.adjacency > 0], found.adjacency[found.adjacency > 0])


def test_light_edges_are_kept_where_they_are_no_echo():
    truth = dg.synthetic.weighted(GRAPH, 0.3, seed=0)
    found = solve(signals(truth, n_samples=4000), "local")
    assert dg.metrics.f1(truth, found.adjacency) > 0.96


@pytest.mark.parametrize("memory", [0, 0.9, 1])
def test_independent_series_get_hardly_an_edge_and_no_trust(memory):
    x = lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=(300, 400)), axis=0)
    found = solve(x, "local")
    assert np.count_nonzero(found.adjacency) // 2 < 10
    assert not found.diagnostics.trusted


def test_neighbours_that_vary_oppositely_are_named_as_the_cause():
    assert "negative dependence" in solve(signals(response="highpass"), "local").diagnostics.flaws


def test_a_small_mode_is_left_to_auto_and_a_matrix_that_is_no_covariance_is_refused():
    assert solve(signals(dg.synthetic.ring(9)), "local").diagnostics.method == "auto"
    with pytest.raises(ValueError, match="semi-definite"):
        dg.learn_graph(np.eye(400) + GRAPH.toarray(), method="local")
