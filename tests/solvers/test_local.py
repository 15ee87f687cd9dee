"""The local solve on a covariance in memory, against brute force and known graphs."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import daskgraph as dg
from daskgraph.solvers import solve_factor
from daskgraph.solvers.local import edges, patches, screening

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
    assert_array_equal(screening.patches_of(found, range(150)), np.c_[np.arange(150), expected])


def test_a_patch_gives_its_row_of_the_logarithm():
    rows = signals()[:, :9].T.astype("f4")
    patch, sums = np.array([[4, 0, 2, 7]]), np.zeros((1, 10))
    for part in np.array_split(rows, 3, axis=1):
        patches.add_products(sums, part, patch)
    unit = rows[patch[0]].astype(float)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    expected = np.c_[scipy.linalg.logm(unit @ unit.T)[0], unit @ unit[0]][1:]
    assert_allclose(patches.score(sums)[0, :, :2], expected, atol=1e-5)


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


PATH = np.asarray(dg.synthetic.path(100))
ON_PATH = signals(PATH, n_samples=500)
ONE_MORE = {
    "copy": ON_PATH[:, 10],
    "scaled copy": 3 * ON_PATH[:, 10] + 1,
    "near copy": ON_PATH[:, 10] + np.random.default_rng(1).normal(0, 0.02, 500),
    "negated copy": -2 * ON_PATH[:, 10],
    "sum": ON_PATH[:, 10] + ON_PATH[:, 60],
}


@pytest.mark.parametrize("kind", ONE_MORE)
def test_a_node_made_from_others_is_noted_and_leaves_the_other_weights_alone(kind):
    x = np.c_[ONE_MORE[kind], ON_PATH]
    solution, alone = solve(x, "local"), solve(ON_PATH, "local")
    weights = solution.adjacency[1:, 1:]
    assert_array_equal(weights > 0, PATH > 0)
    assert np.median(weights[PATH > 0]) == pytest.approx(np.median(alone.adjacency[PATH > 0]), 0.2)
    assert (solution.diagnostics.trusted, solution.diagnostics.singular) == (True, True)
    if kind == "negated copy":
        assert not solution.adjacency[0].any()
        assert "identical up to scale" in solution.diagnostics.warnings[0]
    else:
        assert solution.diagnostics.warnings == solve(x, "auto").diagnostics.warnings


def test_an_average_reference_leaves_the_graph_whole():
    assert_array_equal(solve(ON_PATH - ON_PATH.mean(1, keepdims=True), "local").adjacency > 0, PATH)


def test_a_grid_that_was_upsampled_is_not_trusted():
    assert solve(np.repeat(ON_PATH[:, :20], 12, axis=1), "local").diagnostics.flaws == ("copies",)
    halfway = (ON_PATH[:, 1:] + ON_PATH[:, :-1]) / 2
    assert solve(np.c_[ON_PATH, halfway], "local").diagnostics.flaws == ("singular",)


def test_a_field_that_is_only_smooth_has_no_copies_and_no_sums():
    white = np.random.default_rng(0).normal(size=(500, 400))
    assert not solve(gaussian_filter1d(white, 5, mode="wrap"), "local").diagnostics.singular


def test_second_neighbours_of_a_random_walk_are_dropped_as_echoes():
    walk = 0.9 ** np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    faint = [[1, 0.1], [0.1, 1]]  # an edge that brings the cut below the second neighbours
    solution = solve_factor(scipy.linalg.block_diag(walk, faint), n_samples=1e4, method="local")
    assert solution.adjacency[100, 101] > 0
    assert dg.metrics.f1(PATH, solution.adjacency[:100, :100]) > 0.98


def test_a_light_pair_is_no_edge_unless_noise_cannot_give_it():
    first, second = np.r_[np.arange(99), 0, 20], np.r_[np.arange(1, 100), 50, 70]
    scores = np.r_[np.full(99, 0.5), 0.2, 0.15]
    # The two light pairs are 4 and 3 standard errors from zero. The last is heavy at its ends.
    pairs = edges.Pairs(np.r_[first, 200], np.r_[second, 201], *[np.r_[scores, 0.14]] * 2)
    assert edges.select(pairs, 202, 430).chosen[-3:].tolist() == [True, False, True]


def test_very_few_samples_give_the_heavy_edges_and_no_trust():
    graph = dg.synthetic.sparse_graph("geometric", 1200, 3, seed=0)
    solution = solve(signals(graph, n_samples=16), "local")
    assert dg.metrics.f1(graph, solution.adjacency) > 0.41
    assert "too few samples" in solution.diagnostics.flaws


def test_a_small_graph_has_no_common_signal_to_set_aside():
    graph = dg.synthetic.sparse_graph("random", 80, 3, seed=0)
    assert "set aside" not in solve(signals(graph, n_samples=2000), "local").diagnostics.reason
