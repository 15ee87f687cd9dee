"""Reproducibility, the rule for trust, and the flaws that a covariance shows."""

import numpy as np
import pytest
from scipy.linalg import expm

from daskgraph import metrics, synthetic
from daskgraph.solvers import Diagnostics, Flaw, log, solve_factor
from daskgraph.solvers.problem import Problem
from daskgraph.solvers.trust import flaws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRAPH = synthetic.geometric(24, seed=0)
LABELS = [f"n{node}" for node in range(26)]


def signals(graph=GRAPH, count=8000, seed=0, response=lambda w: expm(w / 5)):
    """One row per sample, with a variance near 1."""
    values = np.random.default_rng(seed).normal(size=(count, len(graph))) @ response(graph)
    return values / values.std()


def solve(values, **arguments):
    halves = [(np.cov(half.T), 0.5) for half in np.split(values, 2)]
    labels = LABELS[: values.shape[1]] if values.shape[1] <= len(LABELS) else None
    known = {"n_samples": len(values), "halves": halves, "labels": labels}
    return solve_factor(np.cov(values.T), **known | arguments)


def with_drivers(values, count, strength=1.0):
    rng = np.random.default_rng(count)
    loadings = strength * rng.normal(size=(count, values.shape[1]))
    return values + rng.normal(size=(len(values), count)) @ loadings


@pytest.mark.parametrize("method", ["log", "robust", "biglasso"])
def test_reproducibility_is_the_f1_between_the_graphs_of_the_halves(method):
    values = signals(synthetic.geometric(12, seed=0), count=200)
    first, second = (
        solve_factor(np.cov(half.T), n_samples=100, method=method).adjacency
        for half in np.split(values, 2)
    )
    expected = metrics.f1(first, second)
    assert 0 < expected < 1
    assert solve(values, method=method).diagnostics.reproducibility == pytest.approx(expected)


@pytest.mark.parametrize(
    "response",
    [
        lambda w: expm(w / 5),
        lambda w: expm(-w / 5),
        lambda w: np.linalg.cholesky(np.eye(len(w)) + w @ w / 4).T,
    ],
    ids=["low-pass", "high-pass", "even"],
)
def test_the_halves_are_solved_in_the_way_that_answered(response):
    graph = synthetic.erdos_renyi(14, 0.3, seed=0)
    solution = solve(signals(graph, 100_000, response=response))
    assert metrics.f1(graph, solution.adjacency) == 1
    found = solution.diagnostics
    assert (found.reproducibility, found.trusted, found.flaws) == (1, True, ())


def test_a_graph_that_changes_halfway_is_not_trusted():
    other = synthetic.erdos_renyi(24, 0.15, seed=1)
    found = solve(np.vstack([signals(), signals(other, seed=1)])).diagnostics
    assert found.reproducibility < 0.3
    assert (found.trusted, found.flaws) == (False, ("irreproducible",))


def test_nodes_that_a_half_lacks_are_left_out_of_the_comparison():
    values = signals()
    values[:4000, :3] = 0
    assert solve(values, method="log").diagnostics.reproducibility > 0.9
    values[:4000] = 0
    assert solve(values, method="log").diagnostics.reproducibility is None


@pytest.mark.parametrize(
    ("count", "reproduces", "halves", "stands"),
    [
        (8000, True, True, True),
        (8000, False, True, False),
        (8000, False, False, True),
        (60, False, True, True),
    ],
)
def test_a_flaw_stands_unless_the_halves_refute_it(count, reproduces, halves, stands):
    given = {"flaws": [Flaw("spikes", "There are spikes.", reproduces)], "method": "log"}
    found = solve(signals(count=count), **given, **({} if halves else {"halves": None})).diagnostics
    assert ("spikes" in found.flaws) == ("There are spikes." in found.warnings) == stands
    assert found.trusted != stands


@pytest.mark.parametrize("size", [2, 3, 4, 6, 20])
def test_independent_nodes_are_not_trusted_however_few(size):
    draws = np.random.default_rng(size).normal(size=(15, 400, size))
    assert sum(solve(values).diagnostics.trusted for values in draws) == 0


SPOILT = {
    "units": lambda x: x * np.where(np.arange(24) < 20, 1e-9, 1),
    "gains": lambda x: x * np.random.default_rng(0).lognormal(0, 2, 24),
    "average reference": lambda x: x - x.mean(axis=1, keepdims=True),
    "reference with gains": lambda x: (x - x.mean(axis=1, keepdims=True)) * np.arange(1, 25),
    "copies": lambda x: np.c_[x, x[:, 3], 2 * x[:, 9] + 1],
    "near copy": lambda x: np.c_[x, x[:, 3] + np.random.default_rng(1).normal(0, 0.01, len(x))],
}


@pytest.mark.parametrize("flaw", SPOILT)
def test_the_default_method_handles_what_needs_no_change_to_the_data(flaw):
    solution = solve(SPOILT[flaw](signals()))
    assert metrics.f1(GRAPH, solution.adjacency[:24, :24]) >= 0.95
    assert solution.diagnostics.trusted
    assert "trusted" not in " ".join(solution.diagnostics.warnings)


@pytest.mark.parametrize("method", ["log", "ialm", "pgl"])
@pytest.mark.parametrize("flaw", SPOILT)
def test_other_methods_are_right_or_else_not_trusted(flaw, method):
    solution = solve(SPOILT[flaw](signals()), method=method, halves=None)
    assert metrics.f1(GRAPH, solution.adjacency[:24, :24]) > 0.8 or not solution.diagnostics.trusted


def test_copies_are_named_and_share_their_edges():
    solution = solve(SPOILT["near copy"](signals()))
    assert "'n3', 'n24'" in solution.diagnostics.warnings[0]
    assert solution.adjacency[3, 24] == 1
    others = np.delete(np.arange(25), [3, 24])
    np.testing.assert_array_equal(solution.adjacency[3, others], solution.adjacency[24, others])


@pytest.mark.parametrize(("count", "strength"), [(1, 3), (3, 1)])
def test_hidden_drivers_are_named_and_can_be_removed(count, strength):
    values = with_drivers(signals(), count, strength)
    plain = solve(values, method="log").diagnostics
    assert plain.reproducibility > 0.8
    assert ("drivers" in plain.flaws, plain.trusted, plain.drivers_removed) == (True, False, None)
    mended = solve(values, remove_drivers=True)
    assert metrics.f1(GRAPH, mended.adjacency) >= 0.9
    assert (mended.diagnostics.drivers_removed, mended.diagnostics.trusted) == (count, True)


@pytest.mark.parametrize("kernel", [lambda d: np.exp(-d / 8), lambda d: 1 / (1 + (d / 2) ** 2)])
def test_a_smooth_field_has_no_drivers(kernel):
    field = kernel(np.abs(np.subtract.outer(np.arange(30), np.arange(30))))
    values = signals(field, response=lambda c: np.linalg.cholesky(c).T)
    plain, asked = (solve(values, method="log", remove_drivers=ask) for ask in (False, True))
    assert asked.diagnostics.drivers_removed == 0
    np.testing.assert_array_equal(asked.adjacency, plain.adjacency)


def test_halves_that_share_only_half_of_their_edges_are_not_trusted():
    order = np.r_[np.random.default_rng(0).permutation(8), 8:24]
    other = np.asarray(GRAPH)[np.ix_(order, order)]
    diagnostics = solve(np.vstack([signals(), signals(other, seed=1)]), method="log").diagnostics
    assert 0.5 < diagnostics.reproducibility < 0.62
    assert diagnostics.flaws == ("irreproducible",)


def test_drivers_too_many_to_count_show_as_opposed_nodes_and_noise_does_not():
    solution = solve(with_drivers(signals(), 8, 0.3), method="log")
    assert metrics.f1(GRAPH, solution.adjacency) < 0.8 < solution.diagnostics.reproducibility
    assert solution.diagnostics.flaws == ("opposed nodes",)
    noisy = solve(signals(count=1000, response=lambda w: expm(w / 30)), method="log").diagnostics
    assert noisy.significant
    assert "opposed nodes" not in noisy.flaws


@pytest.mark.parametrize(
    ("stage", "stationary", "counts"),
    [("filter", True, True), ("filter", False, True), ("log", False, False)],
)
def test_the_halves_refute_a_rival_graph_only_if_its_model_went_unused(stage, stationary, counts):
    problem = Problem.of_covariance(expm(GRAPH / 3), 1000)
    diagnostics = Diagnostics("auto", stage, "", stationary=stationary, ambiguous=True)
    (flaw,) = flaws.of_model(diagnostics, problem, log.solve(problem))
    assert (flaw.kind, flaw.reproduces) == ("ambiguous", counts)


@pytest.mark.parametrize(
    ("pairs", "size"), [(1, 0.2), (190, 0.03)], ids=["one large", "many small"]
)
def test_dependence_is_significant_in_one_pair_or_spread_over_all(pairs, size):
    covariance = np.eye(20)
    first, second = (end[:pairs] for end in np.triu_indices(20, 1))
    covariance[first, second] = covariance[second, first] = size
    assert solve_factor(covariance, n_samples=2000, method="log").diagnostics.significant


def test_without_a_count_of_samples_a_few_nodes_of_noise_are_not_trusted():
    draws = np.random.default_rng(0).normal(size=(10, 5, 300))
    solutions = [solve_factor(np.cov(x), n_samples=None, method="log") for x in draws]
    assert sum(solution.diagnostics.trusted for solution in solutions) <= 1
