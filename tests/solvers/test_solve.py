"""What every method does with awkward covariances, and what it says about its result."""

import dataclasses
import json
import typing

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.signal import lfilter
from scipy.stats import wishart

from daskgraph import synthetic
from daskgraph.errors import InputError, InputTypeError, UnknownNameError
from daskgraph.solvers import (
    METHODS,
    Method,
    ModeInput,
    check_method,
    solve_factor,
    solve_modes,
    solve_templates,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_method = pytest.mark.parametrize("method", METHODS)

GRAPH = synthetic.erdos_renyi(10, seed=0)
N = 20_000
HEAT = wishart.rvs(N, expm(GRAPH / 2) / N, random_state=0)
LABELS = list("abcdefghijk")


def said(solution):
    return " ".join(solution.diagnostics.warnings)


def assert_well_formed(solution):
    adjacency = solution.adjacency
    assert adjacency.dtype == np.float64
    np.testing.assert_array_equal(adjacency, adjacency.T)
    assert not adjacency.diagonal().any()
    assert adjacency.min() == 0
    assert adjacency.max() in (0, 1)
    json.dumps(dataclasses.asdict(solution.diagnostics), allow_nan=False)


def solve_series(series, **arguments):
    anomalies = series - series.mean(axis=0)
    return solve_factor(anomalies.T @ anomalies, n_samples=len(series), **arguments)


@every_method
def test_good_data_are_trusted_at_any_scale(method):
    expected = solve_factor(HEAT, n_samples=N, method=method)
    assert_well_formed(expected)
    found = expected.diagnostics
    assert (found.significant, found.trusted, found.warnings) == (True, True, ())
    for scale in (1e-24, 1e24):
        adjacency = solve_factor(HEAT * scale, n_samples=N, method=method).adjacency
        np.testing.assert_allclose(adjacency, expected.adjacency, atol=1e-6)


def test_a_model_that_holds_has_a_misfit_near_one():
    found = solve_factor(HEAT, n_samples=N).diagnostics
    assert found.stationary
    assert found.stationarity > 0.99
    assert 0.5 < found.misfit < 2


@every_method
def test_a_dead_node_is_named_and_changes_nothing(method):
    def with_dead_node(matrix):
        return np.insert(np.insert(matrix, 3, 0, axis=0), 3, 0, axis=1)

    solution = solve_factor(with_dead_node(HEAT), n_samples=N, method=method, labels=LABELS)
    expected = solve_factor(HEAT, n_samples=N, method=method).adjacency
    np.testing.assert_array_equal(solution.adjacency, with_dead_node(expected))
    assert "'d'" in said(solution)


@every_method
@pytest.mark.parametrize(
    ("covariance", "expected"),
    [([[2]], [[0]]), ([[2, 1], [1, 2]], [[0, 1], [1, 0]]), (np.zeros((3, 3)), np.zeros((3, 3)))],
)
def test_fewer_than_three_live_nodes_give_the_trivial_graph(method, covariance, expected):
    solution = solve_factor(covariance, n_samples=N, method=method)
    np.testing.assert_array_equal(solution.adjacency, expected)
    assert "trivial" in said(solution)


@every_method
@pytest.mark.parametrize(
    ("covariance", "n", "cause"),
    [
        (HEAT[np.ix_(*[[*range(10), 2]] * 2)], N, "'c', 'k'"),
        ((np.eye(10) - 0.1) @ HEAT @ (np.eye(10) - 0.1), N, "sum to zero"),
        (np.cov(np.random.default_rng(0).random((10, 6))), 6, "more samples than nodes"),
        (np.cov(np.random.default_rng(0).random((10, 6))).astype("f4"), 6, "more samples"),
        (np.ones((4, 4)), N, "identical"),
    ],
)
def test_a_singular_covariance_gives_a_graph_and_the_cause(method, covariance, n, cause):
    labels = LABELS[: len(covariance)]
    solution = solve_factor(covariance, n_samples=n, method=method, labels=labels)
    assert_well_formed(solution)
    assert solution.diagnostics.singular
    assert "singular" in said(solution)
    assert cause in said(solution)


def test_a_copied_node_leaves_the_other_edges_in_place():
    adjacency = solve_factor(HEAT[np.ix_(*[[*range(10), 2]] * 2)], n_samples=N).adjacency
    others = np.ix_(*[np.delete(np.arange(10), 2)] * 2)
    np.testing.assert_array_equal(adjacency[others] > 0, GRAPH[others] > 0)


@every_method
def test_mixed_units_suggest_standardizing(method):
    units = np.r_[1e4, np.ones(9)]
    covariance = HEAT * np.outer(units, units)
    solution = solve_factor(covariance, n_samples=N, method=method, labels=LABELS[:10])
    assert_well_formed(solution)
    assert "standardize=True" in said(solution)
    assert "'a'" in said(solution)


@pytest.mark.parametrize("size", [5, 15, 60])
def test_white_noise_is_not_significant(size):
    rng = np.random.default_rng(size)
    solutions = [solve_series(rng.standard_normal((500, size))) for _ in range(20)]
    assert sum(solution.diagnostics.significant is False for solution in solutions) >= 19


@every_method
@pytest.mark.parametrize("n", [500, None])
def test_noise_is_not_trusted(method, n):
    covariance = wishart.rvs(500, np.eye(12), random_state=0)
    solution = solve_factor(covariance, n_samples=n, method=method)
    assert_well_formed(solution)
    assert not solution.diagnostics.trusted
    assert "not to be trusted" in said(solution)


def test_independent_slow_series_are_not_significant():
    rng, rho = np.random.default_rng(0), 0.95
    effective = 1000 * (1 - rho**2) / (1 + rho**2)
    draws = (lfilter([1], [1, -rho], rng.standard_normal((1000, 20)), axis=0) for _ in range(20))
    found = [solve_series(series, n_effective=effective).diagnostics for series in draws]
    assert sum(each.significant is False for each in found) >= 19


def test_a_few_slow_series_among_fast_ones_are_not_significant():
    rng, rho = np.random.default_rng(0), 0.95
    effective = 1000 * (1 - rho**2) / (1 + rho**2)
    draws = rng.standard_normal((20, 1000, 20))
    draws[..., :5] = lfilter([1], [1, -rho], draws[..., :5], axis=1)
    found = [solve_series(series, n_effective=effective).diagnostics for series in draws]
    assert sum(each.significant is False for each in found) >= 19


def test_a_smooth_field_is_significant_however_few_its_independent_samples():
    walks = np.random.default_rng(0).standard_normal((2000, 30)).cumsum(axis=1)
    assert solve_series(walks, n_effective=1).diagnostics.trusted


def test_edges_within_the_noise_mean_too_few_samples():
    graph = synthetic.erdos_renyi(30, seed=0)
    solution = solve_factor(wishart.rvs(500, expm(graph / 12), random_state=0), n_samples=500)
    found = solution.diagnostics
    assert (found.significant, found.too_few_samples, found.trusted) == (True, True, False)
    assert "too few samples" in said(solution)


@pytest.mark.parametrize("graph", [synthetic.path(9), synthetic.ring(12)])
@pytest.mark.parametrize("n", [None, 100_000])
def test_a_bipartite_graph_under_an_even_filter_is_ambiguous(graph, n):
    exact = np.eye(len(graph)) + graph @ graph / 4
    solution = solve_factor(wishart.rvs(n, exact, random_state=0) if n else exact, n_samples=n)
    assert solution.diagnostics.ambiguous
    assert not solution.diagnostics.trusted
    assert "ambiguous" in said(solution)


def test_two_separate_graphs_under_diffusion_are_not_ambiguous():
    graph = block_diag(1 - np.eye(5), synthetic.ring(10))
    exact = expm((graph - np.diag(graph.sum(1))) / 2)
    solution = solve_factor(wishart.rvs(5000, exact, random_state=0), n_samples=5000)
    assert np.array_equal(solution.adjacency > 0, graph > 0)
    assert not solution.diagnostics.ambiguous


def test_repeated_eigenvalues_are_counted_and_matter_only_to_rigid_methods():
    covariance = expm(synthetic.ring(8) / 2)  # three pairs, and two single eigenvalues
    auto, rigid = (solve_factor(covariance, n_samples=1e6, method=m) for m in ("auto", "spectemp"))
    assert auto.diagnostics.repeated_eigenvalues == 6
    assert said(auto) == ""
    assert "repeated" in said(rigid)


def test_the_logarithm_owns_up_to_a_high_pass_filter():
    solution = solve_factor(expm(-GRAPH / 2) + np.eye(10), n_samples=N, method="log")
    assert "negative" in said(solution)


def test_a_joint_solve_copes_with_trivial_modes():
    covariances = [HEAT, np.eye(1), np.array([[1, 0.5], [0.5, 1]])]
    solutions = solve_modes([ModeInput(matrix, N) for matrix in covariances], "biglasso")
    assert [s.diagnostics.stage for s in solutions] == ["biglasso", "trivial", "trivial"]


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(3), "square"),
        (np.zeros((0, 0)), "square"),
        ([[1, np.nan], [np.nan, 1]], r"\[0, 1\].*finite"),
        (np.ma.masked_equal(np.eye(3), 0), "finite"),
        (np.tri(3), "not symmetric"),
        (GRAPH, "semi-definite"),
        (GRAPH + np.eye(10), "semi-definite"),
        (-np.eye(3), "semi-definite"),
        (np.eye(3) * 1j, "real numbers"),
        ([["a"]], "real numbers"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(InputError, match=message):
        solve_factor(covariance, n_samples=N)


@pytest.mark.parametrize("n", [0, -1, np.nan, np.inf, "many", True])
def test_a_bad_number_of_samples_is_refused(n):
    with pytest.raises(InputError, match="n_samples"):
        solve_factor(HEAT, n_samples=n)


def test_templates_must_be_orthonormal_and_suit_the_method():
    with pytest.raises(InputError, match="orthonormal"):
        solve_templates(HEAT, method="robust")
    with pytest.raises(InputError, match=r"needs a covariance.*'spectemp'"):
        solve_templates(np.eye(4), method="log")


def test_methods_and_options_are_checked_without_data():
    assert typing.get_args(Method) == METHODS
    with pytest.raises(UnknownNameError, match="Did you mean 'robust'"):
        check_method("robuts", {})
    with pytest.raises(UnknownNameError, match="Did you mean 'strength'"):
        check_method("robust", {"strenght": 1})
    with pytest.raises(UnknownNameError, match="takes no options"):
        check_method("auto", {"threshold": 0.3})
    with pytest.raises(InputTypeError, match="must be a number"):
        check_method("robust", {"tolerance": None})
