"""The robust templates method, against a general convex solver and known graphs."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import wishart

from daskgraph import learn_graph, synthetic
from daskgraph.errors import InputError
from daskgraph.solvers import check_method, solve_factor, solve_templates

TIGHT = {"threshold": 0, "tolerance": 1e-8, "max_iterations": 50_000}


def convex_optimum(covariance, n, strength, costs):
    values, vectors = np.linalg.eigh(covariance)
    penalties = strength * n * np.subtract.outer(values, values) ** 2 / np.outer(values, values)
    w = cp.Variable(covariance.shape, symmetric=True)
    misfit = cp.sum_squares(cp.multiply(np.sqrt(penalties), vectors.T @ w @ vectors))
    objective = cp.Minimize(cp.sum(cp.multiply(costs, w)) + misfit / 2)
    cp.Problem(objective, [w >= 0, cp.diag(w) == 0, cp.sum(w, axis=1) >= 1]).solve(cp.CLARABEL)
    return w.value / w.value.max()


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize(("seed", "strength"), [(0, 0.3), (1, 1.0), (2, 3.0)])
def test_each_round_reaches_the_convex_optimum(seed, strength, rounds):
    graph, n = synthetic.erdos_renyi(8, 0.4, seed=seed), 2000
    covariance = wishart.rvs(n, expm(graph / 2) / n, random_state=seed)
    expected = convex_optimum(covariance, n, strength, np.ones((8, 8)))
    if rounds == 2:
        expected = convex_optimum(covariance, n, strength, 1 / (expected + 0.2))

    options = {"strength": strength, "rounds": rounds, **TIGHT}
    solution = solve_factor(covariance, n_samples=n, method="robust", options=options)
    assert solution.diagnostics.converged
    np.testing.assert_allclose(solution.adjacency, expected, atol=2e-3)


def test_templates_alone_give_the_graph_in_any_order_and_sign():
    graph, rng = synthetic.erdos_renyi(20, 0.25, seed=3), np.random.default_rng(0)
    templates = np.linalg.eigh(graph)[1][:, rng.permutation(20)] * rng.choice([-1, 1], 20)
    solution = solve_templates(templates, method="robust")
    np.testing.assert_allclose(solution.adjacency, graph, atol=0.02)
    assert solution.diagnostics.trusted


def test_templates_alone_need_no_choice_of_method():
    graph = synthetic.erdos_renyi(20, 0.25, seed=3)
    found = learn_graph(templates=np.linalg.eigh(graph)[1])
    np.testing.assert_allclose(found.adjacency, graph, atol=0.02)
    assert (found.diagnostics.method, found.diagnostics.stage) == ("auto", "robust")


def test_a_filter_that_is_not_monotone_does_not_matter():
    graph = synthetic.erdos_renyi(20, 0.25, seed=3)
    covariance = np.eye(20) + graph @ graph / 4
    adjacency = solve_factor(covariance, n_samples=None, method="robust").adjacency
    np.testing.assert_array_equal(adjacency > 0, graph > 0)


def test_running_out_of_iterations_is_reported():
    covariance = expm(synthetic.erdos_renyi(10, seed=0) / 2)
    options = {"max_iterations": 3}
    found = solve_factor(covariance, n_samples=1e5, method="robust", options=options).diagnostics
    assert (found.converged, found.trusted, found.iterations) == (False, False, 9)
    assert "max_iterations" in found.warnings[0]


@pytest.mark.parametrize(
    "options",
    [{"strength": 0}, {"strength": "high"}, {"rounds": 1.5}, {"threshold": 1}, {"tolerance": -1}],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        check_method("robust", options)
