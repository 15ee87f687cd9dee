"""The published methods against their definitions, written out in full or given to cvxpy."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from daskgraph import errors, metrics, synthetic
from daskgraph.solvers import check_method, solve_templates
from daskgraph.solvers.problem import Problem
from daskgraph.solvers.published import biglasso, ialm, kronecker_sum, pgl, spectemp
from daskgraph.solvers.published.recovery import recovery_conditions

problem_of = Problem.of_covariance


def templates_of(graph):
    return Problem.of_templates(np.linalg.eigh(graph)[1])


def sampled(sizes, n_samples, seed=0):
    graphs = [synthetic.erdos_renyi(size, 0.4, seed=seed + size) for size in sizes]
    x = synthetic.diffused_signals(graphs, n_samples=n_samples, response="gmrf", seed=seed).values
    fibres = [np.moveaxis(x, k + 1, 0).reshape(size, -1) for k, size in enumerate(sizes)]
    return graphs, [f @ f.T / f.shape[1] for f in fibres]


def unit(weights):
    return weights / weights.max()


def phi_of(templates):
    upper = np.triu_indices(len(templates), 1)
    return np.column_stack([np.outer(v, v)[upper] for v in templates.T])


def test_ialm_is_algorithm_1():
    problem = problem_of(sampled([9, 5], 200)[1][0])
    phi, rho = phi_of(problem.templates), 1.0
    lam = problem.eigenvalues * ialm.START / np.abs(phi @ problem.eigenvalues).max()
    w = s = np.ones(len(phi))
    gamma1, gamma2 = w - phi @ lam, w - s
    estimate = ialm.solve(problem, threshold=0)
    for _ in range(estimate.iterations):
        centre = (rho * phi @ lam + rho * s + gamma1 + gamma2) / (2 * rho)
        w = np.sign(centre) * np.maximum(np.abs(centre) - 1 / (2 * rho), 0)
        lam = np.linalg.pinv(phi, rcond=1e-8) @ (w - gamma1 / rho)
        s = np.maximum(w - gamma2 / rho, 0)
        s = s / np.linalg.norm(s)
        gamma1, gamma2 = gamma1 - rho * (w - phi @ lam), gamma2 - rho * (w - s)
        rho *= 1000
    assert estimate.converged
    assert_allclose(estimate.weights[np.triu_indices(9, 1)], s, atol=1e-9)


def test_ialm_neither_overflows_nor_hides_running_out():
    problem = problem_of(sampled([12, 5], 20)[1][0])
    estimate = ialm.solve(problem, tolerance=1e-300, max_iterations=300)
    assert np.isfinite(estimate.weights).all()
    assert not ialm.solve(problem, max_iterations=2).converged


def test_spectemp_gives_the_graph_whenever_theorem_1_holds():
    rng, held = np.random.default_rng(0), 0
    for size in rng.integers(4, 9, 150):
        edges = np.triu(rng.random((size, size)) < 0.1, 1)
        edges[0, 1:] = rng.random(size - 1) < 0.7  # the conditions favour a hub as the first node
        graph = synthetic.weighted(edges | edges.T, 0.01, seed=rng)
        problem = templates_of(graph)
        if graph.any() and recovery_conditions(problem.templates, graph).holds:
            held += 1
            found = spectemp.solve(problem).weights
            assert metrics.f1(graph, found) == 1
            assert_allclose(unit(found), unit(graph), atol=1e-5)
    assert held >= 30


@pytest.mark.parametrize("seed", range(3))
def test_templates_alone(seed):
    graph = synthetic.weighted(synthetic.erdos_renyi(16, 0.3, seed=seed), seed=seed)
    for module in (ialm, spectemp):
        assert_allclose(unit(module.solve(templates_of(graph)).weights), unit(graph), atol=0.02)


def test_ialm_without_growth_reaches_the_minimiser():
    problem = problem_of(sampled([7, 5], 200)[1][0])
    w = phi_of(problem.templates) @ cp.Variable(7)
    best = cp.Problem(cp.Minimize(cp.sum(w)), [w >= 0, cp.sum(w[:6]) == 1]).solve(cp.CLARABEL)
    estimate = ialm.solve(problem, normalization="first_row", growth=1, threshold=0)
    assert estimate.converged
    assert_allclose(estimate.weights.sum() / 2, best, rtol=1e-3)


def test_spectemp_reaches_the_optimum_on_sampled_templates():
    problem = problem_of(sampled([8, 6], 2000)[1][0])
    v, w = problem.templates, cp.Variable((8, 8), symmetric=True)
    near = cp.abs(w - v @ cp.diag(cp.Variable(8)) @ v.T) <= 0.03
    valid = [w >= 0, cp.diag(w) == 0, cp.sum(w[0]) == 1]
    best = cp.Problem(cp.Minimize(cp.sum(w)), [near, *valid]).solve(cp.CLARABEL)
    assert_allclose(spectemp.solve(problem, epsilon=0.03, threshold=0).weights.sum(), best, 1e-5)
    with pytest.raises(errors.InputError, match="least feasible value"):
        spectemp.solve(problem, epsilon=0)


@pytest.mark.parametrize("beta", [0.003, 0.1, 5])
def test_pgl_reaches_the_optimum(beta):
    problem = problem_of(sampled([10, 6], 100)[1][0])
    w = cp.Variable((10, 10), symmetric=True)
    laplacian = cp.diag(cp.sum(w, axis=1)) - w
    cost = cp.trace(problem.covariance @ laplacian) + beta * cp.sum_squares(laplacian)
    valid = [w >= 0, cp.diag(w) == 0, cp.trace(laplacian) == 10]
    cp.Problem(cp.Minimize(cost), valid).solve(cp.CLARABEL)
    estimate = pgl.solve(problem, beta=beta, threshold=0)
    assert estimate.converged
    assert_allclose(estimate.weights, w.value, atol=2e-4)


@pytest.mark.parametrize("sizes", [(6,), (5, 4), (3, 3, 2)], ids=str)
def test_biglasso_reaches_the_optimum(sizes):
    covariances, alpha = sampled(sizes, 30)[1], 0.05
    factors = [cp.Variable((size, size), symmetric=True) for size in sizes]
    precision, cost = 0, 0
    for k, (factor, covariance) in enumerate(zip(factors, covariances, strict=True)):
        before, after = np.eye(int(np.prod(sizes[:k]))), np.eye(int(np.prod(sizes[k + 1 :])))
        precision += cp.kron(before, cp.kron(factor, after))
        edges = cp.sum(cp.abs(cp.multiply(factor, 1 - np.eye(sizes[k]))))
        cost += (cp.trace(problem_of(covariance).covariance @ factor) + alpha * edges) / sizes[k]
    cp.Problem(cp.Minimize(cost - cp.log_det(precision) / np.prod(sizes))).solve(cp.CLARABEL)
    in_tesla = [problem_of(1e-24 * covariance) for covariance in covariances]
    estimates = biglasso.solve(in_tesla, alpha=alpha, threshold=0)
    for estimate, factor in zip(estimates, factors, strict=True):
        assert estimate.converged
        assert_allclose(estimate.weights, np.maximum(-factor.value, 0), atol=1e-3)


def test_biglasso_copes_with_singular_and_unequal_covariances():
    rng = np.random.default_rng(0)
    covariances = [np.cov(rng.normal(size=(12, 4))), 1.3 * np.cov(rng.normal(size=(5, 50)))]
    assert all(
        estimate.converged
        for estimate in biglasso.solve(list(map(problem_of, covariances, [4, 50])))
    )


def test_mean_log_of_a_kronecker_sum():
    spectra = [np.geomspace(1e-4, 1e4, 7) - 3, np.array([3.0, 3.5, 90]), np.array([1e-5, 2])]
    expected = np.log(functools.reduce(np.add.outer, spectra)).mean()
    assert_allclose(kronecker_sum.mean_log(spectra), expected, rtol=1e-9)


def test_defaults_find_a_sparse_graph():
    graphs, covariances = sampled([14, 12], 50_000)
    estimates = [module.solve(problem_of(covariances[0])) for module in (ialm, spectemp, pgl)]
    estimates.append(biglasso.solve(list(map(problem_of, covariances, [600_000, 700_000])))[0])
    for estimate in estimates:
        assert estimate.converged
        assert metrics.f1(graphs[0], estimate.weights) > 0.75, estimate.stage


@pytest.mark.parametrize("module", [ialm, spectemp, pgl])
def test_white_covariance_gives_finite_weights(module):
    assert np.isfinite(module.solve(problem_of(np.eye(5))).weights).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ialm", {"threshold": 1}),
        ("ialm", {"growth": 0.5}),
        ("ialm", {"normalization": "max"}),
        ("ialm", {"tolerance": 0}),
        ("spectemp", {"epsilon": "small"}),
        ("pgl", {"beta": np.nan}),
        ("pgl", {"max_iterations": 2.5}),
        ("biglasso", {"alpha": 0}),
    ],
)
def test_bad_options_are_named(method, options):
    with pytest.raises(errors.InputError, match=next(iter(options))):
        check_method(method, options)


def test_pgl_needs_a_covariance():
    with pytest.raises(errors.InputError, match="needs a covariance"):
        solve_templates(np.linalg.eigh(synthetic.path(4))[1], method="pgl")


@pytest.mark.parametrize("seed", range(8))
def test_theorem_1_matches_its_dense_statement(seed):
    graph = synthetic.erdos_renyi(7, 0.3 + seed / 12, seed=seed)
    templates = np.linalg.eigh(graph)[1]
    span, edge = scipy.linalg.orth(phi_of(templates), 1e-8), graph[np.triu_indices(7, 1)] > 0
    r = np.column_stack([np.eye(21) - span @ span.T, np.arange(21) < 6])

    def psi(delta):
        inverse = np.linalg.inv(r @ r.T / delta**2 + np.diag(~edge))
        return np.linalg.norm(inverse[np.ix_(~edge, edge)], np.inf)

    found = recovery_conditions(templates, graph)
    assert found.feasible
    assert found.a1 == (np.linalg.matrix_rank(r[edge], tol=1e-8) == edge.sum())
    if found.a1:
        assert_allclose(found.psi, psi(found.delta), rtol=1e-5)
        assert found.psi <= min(psi(delta) for delta in np.geomspace(0.01, 100, 60)) + 1e-4


def test_theorem_1_promises_nothing_for_other_templates():
    graph = synthetic.tree(8, seed=0)
    laplacian_templates = np.linalg.eigh(np.diag(graph.sum(axis=1)) - graph)[1]
    assert not recovery_conditions(laplacian_templates, graph).feasible
    with pytest.raises(errors.LimitError, match="at most 100"):
        recovery_conditions(np.eye(101), synthetic.path(101))
