"""Each flaw is told from what resembles it, and is found where it hides."""

import numpy as np
import pytest
from scipy.signal import lfilter

import daskgraph as dg
from daskgraph.cleaning.detection import _independent, fill_values

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

TIME = np.arange(3000)[:, np.newaxis]


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def done(values, **options):
    covariances = dg.mode_covariances(values, sample_dims=0, clean=True, **options)
    return dict(text.split(": ", 1) for text in covariances.provenance["cleaned"])


def neighbourly(values):
    return values + np.roll(values, 1, axis=1)


@pytest.mark.parametrize(
    ("samples", "memory"), [(2000, 1), (2000, 0.99), (2000, 0.9), (40_000, 0.95)]
)
def test_a_wandering_series_has_memory_and_no_trend_cycle_or_shift(samples, memory):
    values = lfilter([1], [1, -memory], neighbourly(noise(samples, 60)), axis=0)
    assert list(done(values)) == ["memory"]


def test_the_count_of_independent_values_gives_the_variance_of_a_mean_of_pairs():
    first, other = noise(2, 100, 2000)
    pairs = np.concatenate([first, 0.9 * first + np.sqrt(1 - 0.9**2) * other])
    counts = _independent(pairs, np.full(2000, 0.9), length=10**6)
    np.testing.assert_allclose(1 / counts, pairs.mean(axis=0).var(), rtol=0.1)


def test_quiet_cells_without_memory_do_not_weaken_the_mend_of_loud_ones():
    values = neighbourly(noise(2000, 12))
    values[:, :6] = lfilter([1], [1, -0.98], values[:, :6], axis=0)
    assert float(done(values)["memory"].split()[0]) > 0.9


def test_short_noise_has_no_flaw():
    assert done(noise(60, 100)) == {}


def test_a_spike_does_not_hide_the_memory():
    values = lfilter([1], [1, -0.9], neighbourly(noise(2000, 12)), axis=0)
    values[700] = 1e4 * noise(12)
    assert list(done(values)) == ["outliers", "memory"]


def test_spikes_are_found_within_a_cycle():
    values = neighbourly(noise(3000, 12)) + 30 * np.sin(TIME / 7)
    values[::100] += 30 * noise(30, 12).clip(-1, 1)
    assert list(done(values)) == ["outliers", "cycles"]


def test_a_faint_cycle_is_found_from_all_cells_together():
    values = noise(500, 400)
    values[:, :30] += 0.7 * np.sin(2 * np.pi * TIME[:500] / 25)
    assert float(done(values)["cycles"].split()[2]) == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize("repeats", [2, 3])
def test_a_cycle_of_few_repeats_is_one_cycle(repeats):
    values = noise(3000, 12) + 4 * np.sin(2 * np.pi * repeats * TIME / 3000 + noise(12))
    ((step, text),) = done(values).items()
    assert step == "cycles"
    assert float(text.split()[2]) == pytest.approx(3000 / repeats, rel=0.01)


def test_the_ceiling_of_a_long_tail_is_no_fill_value():
    values = np.random.default_rng(0).lognormal(0, 2, (3000, 12)).clip(max=200).round()
    values[values > 150] = np.random.default_rng(0).integers(190, 201, (values > 150).sum())
    assert fill_values(values) == ()
    values[::500, 3] = 9999
    assert fill_values(values) == (9999,)


@pytest.mark.parametrize(("fill", "cells"), [(-9999, 3), (1e20, 1), (1e300, 1)])
def test_a_fill_value_outside_the_probe_is_found_beside_masked_cells(fill, cells):
    values = noise(40, 60, 50)
    values[:, :10] = np.nan
    values[7, 17, 31 : 31 + cells] = fill
    assert f"fill values {float(fill)}" in done(values)["outliers"]


def test_a_rescaled_limit_of_detection_is_no_mark_but_a_typed_number_is():
    values = noise(400, 6)
    for floor, marks in [(-9.0, (-9.0,)), (-9.0123456789, ())]:
        values[::20, 2] = floor
        assert fill_values(values) == marks


@pytest.mark.parametrize("kind", ["skewed", "outliers"])
def test_floods_are_told_to_take_a_logarithm_and_spikes_in_positive_data_are_not(kind):
    ring = dg.synthetic.ring(20)
    values = dg.synthetic.diffused_signals([ring], n_samples=1500, seed=0).values
    if kind == "skewed":
        values = np.exp(3 * values)
    else:
        values = (
            20 + values + 40 * (np.random.default_rng(0).random((1500, 1)) < 0.02) * abs(noise(20))
        )
    found = dg.learn(values, sample_dims=0)["dim_1"].diagnostics
    assert {"skewed", "outliers"} & set(found.flaws) == {kind}
    assert ("np.log(data)" in str(found.warnings)) != ("spikes" in str(found.warnings))
    if kind == "skewed":
        logged = dg.learn(np.log(values), sample_dims=0)["dim_1"]
        assert (dg.metrics.f1(ring, logged), logged.diagnostics.trusted) == (1, True)


def test_the_summary_of_a_single_tensor_says_that_it_has_no_halves():
    assert "no halves to compare" in repr(dg.learn(neighbourly(noise(300, 6)), sample_dims=None))
