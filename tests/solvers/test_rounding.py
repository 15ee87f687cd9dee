"""Channels that sum to zero are recognised however their values were rounded."""

import numpy as np
import pytest
from scipy.linalg import expm

from daskgraph import metrics, synthetic
from daskgraph.solvers import solve_factor


def packed(values):
    step = np.ptp(values) / 65534
    return np.round(values / step) * step


ROUNDINGS = {
    "float32": lambda x: x.astype("f4"),
    "float32 with an offset": lambda x: (x + 1000 + np.arange(x.shape[1])).astype("f4"),
    "float16": lambda x: x.astype("f2"),
    "float16 with an offset": lambda x: (x + 20).astype("f2"),
    "int16": packed,
    "three decimals": lambda x: x.round(3),
    "one decimal": lambda x: x.round(1),
}


def referenced(size, spread=1.0):
    graph = synthetic.geometric(size, seed=size) if size > 8 else synthetic.path(size)
    rng = np.random.default_rng(size)
    values = rng.normal(size=(4000, size)) @ expm(spread * graph / np.linalg.eigvalsh(graph)[-1])
    values *= rng.uniform(0.7, 1.4, size) / values.std()
    return values - values.mean(axis=1, keepdims=True)


def solve(values, method="auto"):
    return solve_factor(np.cov(values.astype(float).T), n_samples=len(values), method=method)


def assert_as_if_exact(values, rounded):
    exact, solution = solve(values), solve(rounded)
    assert solution.diagnostics.singular
    assert solution.diagnostics.trusted == exact.diagnostics.trusted
    assert metrics.f1(exact.adjacency, solution.adjacency) > 0.95


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("size", [5, 24, 90])
def test_a_rounded_reference_gives_the_graph_of_an_exact_one(rounding, size):
    values = referenced(size)
    assert_as_if_exact(values, ROUNDINGS[rounding](values))


def test_in_a_field_whose_quietest_directions_are_near_the_rounding():
    assert solve(referenced(24, spread=5).round(2)).diagnostics.singular


@pytest.mark.parametrize("rounding", ["float32", "float16", "int16", "three decimals"])
def test_with_channels_that_were_rescaled_afterwards(rounding):
    values, gains = referenced(24), np.arange(1, 25)
    assert_as_if_exact(values * gains, ROUNDINGS[rounding](values) * gains)


@pytest.mark.parametrize("rounding", ["float32 with an offset", "int16"])
def test_with_an_interpolated_channel_too(rounding):
    values = referenced(24)
    values[:, 0] = values[:, 1:5].mean(axis=1)
    values -= values.mean(axis=1, keepdims=True)
    assert_as_if_exact(values, ROUNDINGS[rounding](values))


def test_another_method_does_not_trust_them():
    assert "singular" in solve(referenced(24).round(2), "robust").diagnostics.flaws


def test_a_filter_that_damps_what_all_nodes_share_is_no_reference():
    graph = synthetic.erdos_renyi(20, 0.4, seed=0)
    solution = solve_factor(expm(-graph), n_samples=None)
    assert not solution.diagnostics.singular
    assert metrics.f1(graph, solution.adjacency) == 1
