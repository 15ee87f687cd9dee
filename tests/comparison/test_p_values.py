"""The p-values are checked by simulation, on the sums of blocks, and against SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm, logm
from scipy.signal import lfilter

from daskgraph.comparison import shuffles
from daskgraph.comparison.effects import PairSums, as_matrix, through_logarithm
from daskgraph.comparison.outcome import Sampling, shuffle_test

NODES, DRAWS = 8, 150
PAIRS = np.triu_indices(NODES, 1)
RING = np.roll(np.eye(NODES), 1, axis=1) + np.roll(np.eye(NODES), -1, axis=1)
MIXING = expm(0.2 * RING)


@pytest.fixture(autouse=True)
def _fewer_shuffles(monkeypatch):
    monkeypatch.setattr(shuffles, "SHUFFLES", 199)


def block_sums(values, count=24):
    blocks = (values - values.mean(axis=0)).reshape(count, -1, NODES)
    counts = np.full(NODES, float(blocks.shape[1]))
    return {n: PairSums(g[PAIRS], np.diag(g), counts) for n, g in enumerate(blocks.mT @ blocks)}


def p_value(groups, owners=None):
    sampling = Sampling([1000] * len(groups), owners, [np.zeros(2)] * len(groups), 0.0)
    return shuffle_test(groups, PAIRS, sampling, NODES).p_values.min()


def assert_uniform(p_values):
    """Three standard errors, for 150 draws."""
    assert np.mean(np.less_equal(p_values, 0.05)) <= 0.1
    assert 0.37 <= np.mean(np.less_equal(p_values, 0.5)) <= 0.63


@pytest.mark.parametrize("sizes", [(1200, 120), (480, 240, 120)], ids=str)
def test_unequal_groups_of_time_give_uniform_p_values(sizes):
    rng = np.random.default_rng(0)
    draws = ([rng.normal(size=(n, NODES)) @ MIXING for n in sizes] for _ in range(DRAWS))
    assert_uniform([p_value(list(map(block_sums, groups))) for groups in draws])


def test_slow_changes_that_the_lag_does_not_show_give_no_false_alarms():
    rng = np.random.default_rng(0)

    def group():
        slow = lfilter([0.2], [1, -0.98], rng.normal(size=(680, NODES)), axis=0)[200:]
        return block_sums(slow + rng.normal(size=slow.shape))

    assert np.mean([p_value([group(), group()]) <= 0.05 for _ in range(60)]) <= 0.15


def test_members_of_a_mixed_design_give_uniform_p_values():
    rng, owners, p_values = np.random.default_rng(0), np.array([range(8), range(4, 12)]), []
    for _ in range(DRAWS):
        mixings = MIXING + 0.1 * rng.normal(size=(12, NODES, NODES))
        groups = [(rng.normal(size=(8, 40, NODES)) @ mixings[own]) for own in owners]
        p_values.append(p_value([block_sums(g.reshape(-1, NODES), 8) for g in groups], owners))
    assert_uniform(p_values)


@pytest.mark.parametrize("paired", [False, True])
def test_few_members_give_the_exact_p_value(paired):
    values = np.random.default_rng(1).normal([[0], [1]], size=(2, 6 if paired else 4))
    groups, owners = np.indices(values.shape).reshape(2, -1)
    design = shuffles.Design.of(groups, owners if paired else np.arange(values.size))
    (ours,) = shuffles.by_trading(values.reshape(-1, 1), design, design.arrangements())

    def welch(first, second):
        if paired:
            return abs(np.mean(first - second))
        test = stats.ttest_ind(first, second, equal_var=False)
        return (test.df - 0.5) * np.log1p(test.statistic**2 / test.df)

    kind = "samples" if paired else "independent"
    exact = stats.permutation_test(values, welch, permutation_type=kind, alternative="greater")
    assert ours == pytest.approx(exact.pvalue)


def test_a_small_effect_is_the_change_in_the_logarithm():
    pooled = np.corrcoef(MIXING @ np.random.default_rng(0).normal(size=(NODES, 500)))
    change = 1e-6 * np.random.default_rng(1).normal(size=(1, len(PAIRS[0])))
    ridged = pooled + 0.01 * np.eye(NODES)
    expected = logm(ridged + as_matrix(change[0], PAIRS, NODES)) - logm(ridged)
    through_logarithm(change, pooled[PAIRS], PAIRS, NODES)
    np.testing.assert_allclose(change[0], expected[PAIRS], atol=1e-10)
