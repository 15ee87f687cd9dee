"""Each ordinary flaw is named by default and mended on request, and sound data are left alone."""

import numpy as np
import pytest
import xarray as xr
from truth import counted

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

TRUTH = dg.synthetic.geometric(20, 3, seed=3)
SHAPE = (3000, 20, 3)
STEPS = np.arange(SHAPE[0]).reshape(-1, 1, 1)


def sound():
    values, vectors = np.linalg.eigh(TRUTH)
    root = vectors * np.exp(1.5 * values / values.max()) @ vectors.T
    signals = root @ np.random.default_rng(0).standard_normal(SHAPE)
    return signals / signals.std()


def cycle(x, rng):
    return x + rng.uniform(1, 5, SHAPE[1:]) * np.sin(
        STEPS / 24 * 2 * np.pi + rng.normal(size=(20, 1))
    )


def spikes(x, rng):
    return x + (rng.random((SHAPE[0], 1, 1)) < 0.01) * rng.normal(0, 40, SHAPE)


def fill(x, rng):
    return np.where(rng.random((SHAPE[0], 1, 1)) < 0.3 * (rng.random((20, 1)) < 0.4), -99.9, x)


def outage(x, rng):
    return np.where((STEPS > 900) & (np.arange(20)[:, None] % 3 == 0), np.nan, x)


FLAWS = {
    "cycles": cycle,
    "trend": lambda x, rng: x + (STEPS / 3000) ** 2 * rng.normal(0, 9, (20, 1)),
    "shifts": lambda x, rng: x + (STEPS // 700 % 2) * rng.normal(0, 4, (20, 1)),
    "memory": lambda x, rng: x[..., :1].cumsum(axis=0).repeat(3, axis=2),
    "outliers": spikes,
    "fill values": fill,
    "outages": outage,
}


def spoilt(*flaws):
    values, rng = sound(), np.random.default_rng(1)
    for flaw in flaws:
        values = flaw(values, rng)
    time = np.datetime64("2020-01-01", "ns") + STEPS.ravel() * np.timedelta64(1, "h")
    coords = {"time": time, "site": [f"s{n}" for n in range(20)]}
    return xr.DataArray(values + 280, coords, ("time", "site", "depth"))


def learn(data, **options):
    return dg.learn(data, sample_dims="time", modes="site", **options)


@pytest.mark.parametrize("kind", FLAWS)
def test_a_flaw_is_named_and_then_mended(kind):
    data = spoilt(FLAWS[kind])
    plain, cleaned = learn(data)["site"], learn(data, clean=True)
    assert not plain.diagnostics.trusted
    assert kind in plain.diagnostics.flaws
    assert any("clean=True" in message for message in plain.diagnostics.warnings)
    assert dg.metrics.f1(TRUTH, cleaned["site"]) > 0.9
    assert cleaned["site"].diagnostics.trusted
    assert cleaned.provenance["cleaned"][0] in repr(cleaned)
    assert len(cleaned.provenance["cleaned"]) == 1  # no flaw is taken for another


def test_a_mixture_of_flaws_is_mended_in_three_reads():
    lazy, reads = counted(spoilt(FLAWS["memory"], cycle, spikes, outage), (250, 20, 3))
    plan = dg.plan(lazy, sample_dims="time", modes="site", clean=True)
    assert dg.metrics.f1(TRUTH, learn(lazy, clean=True)["site"]) > 0.9
    assert set(reads.values()) == {plan.reads_with_cleaning} == {3}


def test_sound_data_are_left_alone_in_one_read():
    lazy, reads = counted(spoilt(), (250, 20, 3))
    cleaned = dg.mode_covariances(lazy, sample_dims="time", clean=True)
    assert set(reads.values()) == {1}
    assert cleaned == dg.mode_covariances(lazy, sample_dims="time")
    assert cleaned.provenance["cleaned"] == []
    assert learn(lazy)["site"].diagnostics.warnings == ()


def test_a_warning_says_where_and_what():
    data = spoilt(cycle)
    data[::7, [2, 11]] = -999
    text = " ".join(learn(data)["site"].diagnostics.warnings)
    assert "-999 looks like an undeclared mark for missing data, at nodes 's2', 's11'" in text
    assert "a cycle of 24 hours, at every node" in text


def test_a_flaw_that_changes_no_edge_raises_no_doubt():
    data = spoilt(lambda x, rng: x + 0.3 * np.sin(STEPS / 24 * 2 * np.pi))
    assert learn(data)["site"].diagnostics.trusted
    assert "24 hours" in learn(data, clean=True).provenance["cleaned"][0]


def test_steps_that_are_not_named_are_not_taken():
    found = learn(spoilt(cycle, spikes), clean=["outliers"])
    assert [text.split(":")[0] for text in found.provenance["cleaned"]] == ["outliers"]
    assert "cycles" in found["site"].diagnostics.flaws


def test_a_fill_value_in_a_few_cells_of_a_large_grid_is_found():
    values = np.random.default_rng(0).standard_normal((200, 60, 50))
    values[[5, 150], 17, 31] = values[90, 40, 2] = -9999
    doubts = dg.learn(values, sample_dims=0, method="log")["dim_1"].diagnostics
    assert "fill values" in doubts.flaws
    assert "'17', '40'" in " ".join(doubts.warnings)
    cleaned = dg.mode_covariances(values, sample_dims=0, clean=True)["dim_1"]
    assert cleaned.max() < 1.1


@pytest.mark.parametrize("draw", ["poisson", "standard_exponential"])
def test_counts_and_rain_have_no_fill_value_unless_they_do(draw):
    values = getattr(np.random.default_rng(0), draw)(size=(3000, 12))
    values = np.where(values > 2, values, 0.0)
    for has_fill in (False, True):
        cleaned = dg.mode_covariances(values, sample_dims=0, clean=True).provenance["cleaned"]
        assert any("fill values -99.0 and" in text for text in cleaned) == has_fill
        assert any("fill" in text for text in cleaned) == has_fill
        values[::400, 3] = -99


def test_a_cycle_that_is_slower_than_the_merged_parts_is_found():
    data = spoilt(lambda x, rng: x + rng.normal(0, 3, (20, 1)) * np.sin(STEPS // 100))
    for source, is_flawed in [(data, True), (spoilt(), False)]:
        total = None
        for start in range(0, 3000, 100):
            total = dg.mode_covariances(
                source[start : start + 100], sample_dims="time", add_to=total
            )
        assert dg.learn(total)["site"].diagnostics.flaws.count("shifts") == is_flawed


def test_outages_are_found_where_nodes_take_turns_and_so_have_equal_counts():
    off = np.where(np.arange(20)[:, None] % 2, STEPS < 1000, STEPS >= 2000)
    data = spoilt(lambda x, rng: np.where(off, np.nan, x))
    assert "outages" in learn(data)["site"].diagnostics.flaws
    assert dg.metrics.f1(TRUTH, learn(data, clean=True)["site"]) > 0.9


def test_shifts_are_mended_if_the_halves_then_agree_well_and_are_not_called_memory():
    data = spoilt(FLAWS["shifts"])
    (done,) = dg.mode_covariances(data, sample_dims="time", clean=True).provenance["cleaned"]
    assert done.startswith("shifts")
    assert "memory" not in learn(data, method="log")["site"].diagnostics.flaws
