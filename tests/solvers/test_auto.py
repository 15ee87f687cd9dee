"""The default method and the matrix logarithm, against the graphs that made the data."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm, logm, toeplitz
from scipy.signal import lfilter
from scipy.stats import wishart

from daskgraph import synthetic
from daskgraph.solvers import ModeInput, solve_bytes, solve_factor, solve_modes


def laplacian(graph):
    return np.diag(graph.sum(axis=1)) - graph


def squared(matrix):
    return matrix @ matrix


def identity(graph):
    return np.eye(len(graph))


def unit(graph):
    return graph / np.linalg.eigvalsh(graph)[-1]


COVARIANCES = {
    "heat": lambda w: expm(3 * unit(w)),
    "markov field": lambda w: np.linalg.inv(identity(w) - 0.9 * unit(w)),
    "linear": lambda w: squared(identity(w) + w / 2),
    "high-pass": lambda w: squared(identity(w) - 0.8 * unit(w)),
    "even": lambda w: identity(w) + squared(w) / 4,
    "laplacian heat": lambda w: expm(-0.6 * laplacian(w)),
    "laplacian inverse": lambda w: squared(np.linalg.inv(identity(w) + laplacian(w))),
}
GRAPHS = {
    "random": synthetic.erdos_renyi(30, 0.2, seed=0),
    "hubs": synthetic.hubs(25, seed=0),
    "tree": synthetic.tree(20, seed=0),
    "geometric": synthetic.geometric(25, seed=0),
    "dense": synthetic.erdos_renyi(8, 0.6, seed=0),
    "ring": synthetic.ring(12),
}
BIPARTITE = ("tree", "ring")


def sampled(exact, n, seed=0):
    """A sample covariance of n signals, with white noise at 10 dB."""
    noisy = exact + np.diag(exact).mean() / 10 * identity(exact)
    return wishart.rvs(int(n), noisy / n, random_state=seed)


def f1(truth, adjacency):
    true, found = truth > 0, adjacency > 0
    return 2 * (true & found).sum() / (true.sum() + found.sum())


@pytest.mark.parametrize(
    ("shape", "response"),
    [(g, c) for g in GRAPHS for c in COVARIANCES if not (g in BIPARTITE and c == "even")],
)
def test_recovers_graphs_under_any_filter(shape, response):
    graph = GRAPHS[shape]
    solution = solve_factor(sampled(COVARIANCES[response](graph), 2e5), n_samples=2e5)
    assert f1(graph, solution.adjacency) >= 0.98
    assert solution.diagnostics.stage == "filter"
    assert solution.diagnostics.warnings == ()


@pytest.mark.parametrize("response", COVARIANCES)
def test_exact_covariances_give_the_weights(response):
    graph = synthetic.weighted(synthetic.erdos_renyi(14, seed=1), seed=1)
    solution = solve_factor(COVARIANCES[response](graph), n_samples=None)
    np.testing.assert_array_equal(solution.adjacency > 0, graph > 0)
    np.testing.assert_allclose(solution.adjacency, graph / graph.max(), atol=0.01)
    assert solution.diagnostics.trusted


@pytest.mark.parametrize("response", ["linear", "even"])
def test_the_number_of_samples_may_be_unknown(response):
    graph = GRAPHS["random"]
    solution = solve_factor(sampled(COVARIANCES[response](graph), 2e5), n_samples=None)
    assert f1(graph, solution.adjacency) == 1


@pytest.mark.parametrize("response", [lambda s: np.exp(-0.3 * s), lambda s: 1 / (1 + s)])
def test_laplacian_filters_on_a_cartesian_product(response):
    graphs = [synthetic.erdos_renyi(size, 0.2, seed=size) for size in (30, 20)]
    (rows, u), (cols, v) = (np.linalg.eigh(laplacian(graph)) for graph in graphs)
    rng, power = np.random.default_rng(0), response(np.add.outer(rows, cols)) ** 2
    x = u @ (rng.standard_normal((10_000, 30, 20)) * np.sqrt(power + power.mean() / 10)) @ v.T
    for axis, graph in enumerate(graphs, start=1):
        fibres = np.moveaxis(x, axis, 0).reshape(len(graph), -1)
        solution = solve_factor(fibres @ fibres.T, n_samples=fibres.shape[1])
        assert f1(graph, solution.adjacency) >= 0.98


def test_dependent_samples_do_not_spoil_a_good_fit():
    graph = GRAPHS["random"]
    covariance = sampled(COVARIANCES["linear"](graph), 5e4)
    solution = solve_factor(covariance, n_samples=1e6, n_effective=5e4)
    assert f1(graph, solution.adjacency) == 1
    assert solution.diagnostics.stationary
    assert solution.diagnostics.misfit == pytest.approx(20, rel=0.25)


def test_prefers_a_regular_graph_to_its_square():
    graph = synthetic.ring(14)
    for i, j in [(0, 4), (1, 8), (2, 11), (3, 7), (5, 12), (6, 10), (9, 13)]:
        graph[i, j] = graph[j, i] = 1
    solution = solve_factor(COVARIANCES["even"](graph), n_samples=None)
    assert f1(graph, solution.adjacency) == 1


@pytest.mark.parametrize("method", ["auto", "log"])
def test_light_edges_are_kept_and_noise_is_not(method):
    graph = synthetic.weighted(synthetic.erdos_renyi(25, 0.2, seed=2), lightest=0.1, seed=2)
    covariance = wishart.rvs(10**6, expm(graph / 2), random_state=0)
    assert f1(graph, solve_factor(covariance, n_samples=1e6, method=method).adjacency) == 1


@pytest.mark.parametrize("method", ["auto", "log"])
@pytest.mark.parametrize("n", [10**4, 10**6])
@pytest.mark.parametrize(
    "exact",
    [
        np.minimum.outer(np.arange(1, 31), np.arange(1, 31)),
        toeplitz(0.5 ** np.arange(30)),
        toeplitz(0.9 ** np.arange(8)),
    ],
    ids=["random walk", "short memory", "long memory"],
)
def test_a_markov_chain_gives_a_path_though_its_ends_fit_no_filter(method, n, exact):
    solution = solve_factor(wishart.rvs(n, exact, random_state=0), n_samples=n, method=method)
    # Near the ends, log C has a few entries too many.
    assert f1(synthetic.path(len(exact)), solution.adjacency) >= (1 if method == "auto" else 0.85)


@pytest.mark.parametrize("memory", [0.3, 0.7, 0.95])
@pytest.mark.parametrize("size", [6, 9, 14])
def test_windows_of_an_autoregression_give_a_path(memory, size):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=10_000 + size - 1))
    windows = np.lib.stride_tricks.sliding_window_view(series, size)
    solution = solve_factor(np.cov(windows.T), n_samples=10_000)
    assert f1(synthetic.path(size), solution.adjacency) == 1
    assert solution.diagnostics.trusted


@pytest.mark.parametrize("n", [None, 1e5])
def test_a_markov_tree_is_found_whatever_the_variances(n):
    graph, gains = GRAPHS["tree"], np.geomspace(1, 5, 20)
    exact = np.linalg.inv(laplacian(graph) + identity(graph) / 2) * np.outer(gains, gains)
    solution = solve_factor(wishart.rvs(n, exact, random_state=0) if n else exact, n_samples=n)
    assert f1(graph, solution.adjacency) == 1
    assert (solution.diagnostics.stage, solution.diagnostics.trusted) == ("markov", True)


@pytest.mark.parametrize("memory", [0.5, 0.7])
def test_a_zigzag_filter_does_not_fold_a_path_onto_its_mirror_image(memory):
    # Noise on top of the chain leaves it no longer Markov.
    solution = solve_factor(sampled(toeplitz(memory ** np.arange(9)), 1e6), n_samples=1e6)
    assert f1(synthetic.path(9), solution.adjacency) == 1
    assert solution.diagnostics.trusted


def test_noisy_squares_are_solved_or_else_doubted():
    scores = []
    for seed in range(12):
        graph = synthetic.erdos_renyi(12, seed=seed)
        covariance = sampled(identity(graph) + squared(graph) / 25, 1e4, seed)
        solution = solve_factor(covariance, n_samples=1e4)
        scores.append(f1(graph, solution.adjacency))
        assert scores[-1] >= 0.6 or not solution.diagnostics.trusted
    assert np.mean(scores) >= 0.8


def test_falls_back_on_the_logarithm_when_no_filter_fits():
    rng = np.random.default_rng(0)
    points, gains = rng.random((25, 2)), rng.uniform(0.5, 2, 25)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    covariance = sampled(np.exp(-3 * distances) * np.outer(gains, gains), 1e6)
    auto = solve_factor(covariance, n_samples=1e6)
    assert (auto.diagnostics.stage, auto.diagnostics.stationary) == ("log", False)
    assert "No stationary model fits" in auto.diagnostics.reason
    deviations = np.sqrt(np.diag(covariance))
    entries = logm(covariance / np.outer(deviations, deviations))[auto.adjacency > 0]
    np.testing.assert_allclose(
        auto.adjacency[auto.adjacency > 0], entries / entries.max(), atol=0.01
    )


@pytest.mark.parametrize("response", ["linear", "even", "laplacian inverse"])
@pytest.mark.parametrize(("size", "n"), [(12, 300), (12, 1e5), (24, 1e5)])
def test_blind_to_scale_and_to_the_order_of_nodes(response, size, n):
    covariance = sampled(COVARIANCES[response](synthetic.erdos_renyi(size, seed=4)), n)
    expected = solve_factor(covariance, n_samples=n).adjacency
    np.testing.assert_array_equal(solve_factor(covariance, n_samples=n).adjacency, expected)
    order = np.ix_(*[np.random.default_rng(0).permutation(size)] * 2)
    for scale in (1e-24, 1e24):
        adjacency = solve_factor(scale * covariance[order], n_samples=n).adjacency
        np.testing.assert_array_equal(adjacency > 0, expected[order] > 0)
        np.testing.assert_allclose(adjacency, expected[order], atol=1e-5)


@pytest.mark.parametrize(("method", "response"), [("auto", "even"), ("log", "heat")])
def test_a_large_factor_is_solved_in_the_memory_promised(method, response):
    graph = synthetic.erdos_renyi(200, 0.05, seed=0)
    covariance = wishart.rvs(10**7, COVARIANCES[response](graph), random_state=0)
    tracemalloc.start()
    try:
        solution = solve_factor(covariance, n_samples=1e7, method=method)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert f1(graph, solution.adjacency) >= 0.98
    assert peak <= solve_bytes(method, 200) <= 3 * peak


def test_a_large_search_stops_once_its_edges_are_settled():
    graph, spent = synthetic.geometric(200, seed=0), []
    mode = ModeInput(sampled(COVARIANCES["heat"](graph), 2000), 2000)
    (solution,) = solve_modes([mode], report=spent.append)
    assert f1(graph, solution.adjacency) >= 0.99
    assert (solution.diagnostics.stationary, solution.diagnostics.cut_short) == (True, False)
    assert 0 < spent[-1] < 0.3


def test_a_search_that_finds_no_filter_is_bounded_and_says_so():
    graph, spent = synthetic.erdos_renyi(200, 0.04, seed=0), []
    mode = ModeInput(sampled(COVARIANCES["even"](graph), 2000), 2000)
    (solution,) = solve_modes([mode], report=spent.append)
    assert solution.diagnostics.cut_short
    assert "limit of work" in solution.diagnostics.reason
    assert spent == sorted(spent)


def test_a_large_square_is_rooted_before_the_work_runs_out():
    graph = synthetic.geometric(200, seed=0)
    solution = solve_factor(sampled(COVARIANCES["even"](graph), 2e6), n_samples=2e6)
    assert f1(graph, solution.adjacency) >= 0.99


def test_the_halves_of_a_large_square_agree_though_their_work_runs_out():
    exact = COVARIANCES["even"](synthetic.erdos_renyi(200, 0.04, seed=0))
    first, second = (sampled(exact, 1e6, seed) for seed in (0, 1))
    solution = solve_factor(
        (first + second) / 2, n_samples=2e6, halves=[(first, 0.5), (second, 0.5)]
    )
    assert solution.diagnostics.reproducibility >= 0.95


def with_gains(covariance, spread, seed):
    gains = np.random.default_rng(seed).lognormal(0, spread, len(covariance))
    return covariance * np.outer(gains, gains)


def solved_with_work(covariance, n, **known):
    """The solution, and the share of its limit of work that the search spent."""
    spent = [0]
    (solution,) = solve_modes([ModeInput(covariance, n, **known)], report=spent.append)
    return solution, max(spent)


def test_a_clear_fit_is_accepted_without_a_count_of_samples():
    graph = synthetic.erdos_renyi(8, 0.3, seed=101)
    solution = solve_factor(sampled(COVARIANCES["even"](graph), 5000, 101), n_samples=None)
    assert f1(graph, solution.adjacency) == 1


@pytest.mark.parametrize("response", ["high-pass", "even"])
def test_a_rough_fit_overrules_a_logarithm_that_misleads(response):
    graph = synthetic.erdos_renyi(16, 0.3, seed=101)
    covariance = sampled(with_gains(COVARIANCES[response](graph), 0.05, 0), 1e5)
    solution = solve_factor(covariance, n_samples=1e5)
    assert f1(graph, solution.adjacency) == 1
    assert solution.diagnostics.stationary is False


def test_a_rough_fit_that_only_imitates_gains_does_not_overrule_it():
    graph = synthetic.geometric(12, seed=3)
    covariance = sampled(with_gains(COVARIANCES["heat"](graph), 0.3, 3), 2000, 3)
    assert f1(graph, solve_factor(covariance, n_samples=2000).adjacency) == 1


def test_different_graphs_that_fit_about_as_badly_are_ambiguous():
    graph = synthetic.erdos_renyi(16, 0.3, seed=1)
    covariance = sampled(with_gains(COVARIANCES["even"](graph), 0.3, 1), 500, 1)
    assert solve_factor(covariance, n_samples=500).diagnostics.ambiguous


@pytest.mark.parametrize(
    ("seed", "least"), [(6, 1), (11, 0.7)], ids=["every start is tried", "annealing is handicapped"]
)
def test_a_weak_signal_on_few_nodes(seed, least):
    graph = synthetic.erdos_renyi(9, 0.3, seed=seed)
    covariance = sampled(squared(identity(graph) + graph) + 25 * identity(graph), 1e4, seed)
    assert f1(graph, solve_factor(covariance, n_samples=1e4).adjacency) >= least


def unit_heat(graph):
    return COVARIANCES["heat"](graph) / COVARIANCES["heat"](graph).diagonal().mean()


def test_a_reference_that_is_not_quite_the_mean_leaves_the_edges():
    graph, reference = synthetic.geometric(30, seed=0), np.eye(30) - 0.9 / 30
    covariance = sampled(reference @ unit_heat(graph) @ reference, 2e4)
    assert f1(graph, solve_factor(covariance, n_samples=2e4).adjacency) >= 0.95


def test_a_driver_that_changes_no_edge_is_no_flaw():
    graph, loadings = synthetic.geometric(30, seed=0), np.random.default_rng(0).uniform(1, 2, 30)
    covariance = sampled(unit_heat(graph) + np.outer(loadings, loadings), 1e5)
    solution = solve_factor(covariance, n_samples=1e5)
    np.testing.assert_array_equal(solution.adjacency > 0, graph > 0)
    assert solution.diagnostics.flaws == ()


def test_scores_make_up_for_the_noise_at_a_node():
    graph = synthetic.ring(24)
    covariance = expm(graph / 2) + np.diag(1.0 * (np.arange(24) < 6))
    solution = solve_factor(covariance, n_samples=1e6, n_effective=20)
    noisy, clean = (2, 3), (14, 15)
    assert solution.adjacency[noisy] < 0.6 * solution.adjacency[clean]
    assert solution.scores[noisy] > 0.9 * solution.scores[clean]


def test_the_smooth_part_of_a_field_is_not_taken_for_copies():
    steps = np.r_[np.full(8, 0.02) * 1.5 ** np.arange(8), np.full(22, 2.0)]
    positions = steps.cumsum()
    covariance = np.exp(-np.abs(np.subtract.outer(positions, positions)) / 3)
    solution = solve_factor(covariance, n_samples=1e6)
    assert not solution.diagnostics.singular
    assert f1(synthetic.path(30), solution.adjacency) == 1


@pytest.mark.parametrize("cause", ["noise", "dependent samples", "units"])
def test_no_filter_is_sought_where_none_could_be_tested(cause):
    exact = np.eye(25) if cause == "noise" else COVARIANCES["heat"](GRAPHS["geometric"])
    units = np.r_[1e6 if cause == "units" else 1, np.ones(24)]
    covariance = sampled(exact, 1e4) * np.outer(units, units)
    effective = 20 if cause == "dependent samples" else None
    solution, work = solved_with_work(covariance, 1e4, n_effective=effective)
    assert (solution.diagnostics.stage, work) == ("log", 0)


def test_the_test_of_fit_allows_for_hardly_more_samples_than_nodes():
    covariance = sampled(COVARIANCES["heat"](synthetic.geometric(120, seed=0)), 135)
    assert solve_factor(covariance, n_samples=135).diagnostics.stationary


@pytest.mark.parametrize(
    ("size", "response", "gains", "n", "most"),
    [
        pytest.param(25, "heat", 0, 2e5, 0.06, id="no annealing after a clear fit"),
        pytest.param(120, "heat", 0, 1200, 0.06, id="one sign of the logarithm, and no polishing"),
        pytest.param(120, "even", 0, 1200, 0.42, id="no restart for a few light edges"),
        pytest.param(110, "heat", 0.7, 1e4, 0.8, id="hopeless climbs are given up"),
    ],
)
def test_the_search_skips_work_that_cannot_help(size, response, gains, n, most):
    covariance = sampled(COVARIANCES[response](synthetic.geometric(size, seed=0)), n)
    assert solved_with_work(with_gains(covariance, gains, 0), n)[1] < most
