"""A flaw is named if it changes the graph, and a mend that does harm is not taken."""

import numpy as np
import pytest
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import expm
from scipy.signal import lfilter

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")


def path(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


def along_a_path(rng, samples, size):
    """Signals of about unit variance whose graph is a path."""
    white = rng.standard_normal((samples, size + 2))
    return 0.9 * white[:, 1:-1] + 0.3 * (white[:, :-2] + white[:, 2:])


def learn(values, **options):
    graphs = dg.learn(xr.DataArray(values, dims=["time", "node"]), sample_dims="time", **options)
    return graphs["node"], [text.split(":")[0] for text in graphs.provenance.get("cleaned", ())]


def f1_of_path(graph):
    return dg.metrics.f1(path(len(graph.adjacency)), graph.adjacency.values)


def test_slow_changes_that_are_the_signal_are_kept():
    rng = np.random.default_rng(0)
    slow = lfilter([0.2], [1, -0.98], rng.standard_normal((2000, 16)), axis=0)
    values = slow @ expm(0.6 * path(16)) + rng.normal(0, 0.6, slow.shape)
    graph, steps = learn(values, clean=True)
    assert steps == []
    assert f1_of_path(graph) == 1
    mended = learn(values, clean=["memory"])[0].diagnostics
    assert graph.diagnostics.reproducibility > mended.reproducibility + 0.1


def test_heavy_tails_that_are_the_signal_are_kept():
    rng = np.random.default_rng(0)
    floods = (rng.random((2000, 16)) < 0.01) * rng.uniform(100, 200, (2000, 16))
    values = floods @ (np.eye(16) + np.eye(16, k=1)) + rng.standard_normal(floods.shape)
    graph, steps = learn(values, clean=True)
    assert steps == []
    assert f1_of_path(graph) == 1
    assert f1_of_path(learn(values, clean=["outliers"])[0]) < 0.5


def windows(lags, noise):
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -0.97], rng.standard_normal(4000)) + rng.normal(0, noise, 4000)
    return sliding_window_view(series, lags)


@pytest.mark.parametrize("lags", [3, 9, 150])
def test_overlapping_windows_are_not_differenced_unless_asked_and_then_not_trusted(lags):
    values = windows(lags, 1.5)
    graph, steps = learn(values, clean=True, method="log")
    assert steps == []
    assert "memory" not in graph.diagnostics.flaws
    for step in ("memory", "shifts"):
        assert "inverted" in learn(values, clean=[step], method="log")[0].diagnostics.flaws


def test_an_inversion_is_seen_beneath_a_signal_that_all_lags_share():
    values = windows(9, 1) + np.random.default_rng(1).normal(0, 1.5, (3992, 1))
    assert "inverted" in learn(values, clean=["memory"], method="log")[0].diagnostics.flaws


def test_differences_that_leave_opposed_neighbours_as_they_were_invert_nothing():
    values = along_a_path(np.random.default_rng(0), 2000, 12) * (-1) ** np.arange(12)
    assert "inverted" not in learn(values, clean=["shifts"])[0].diagnostics.flaws


def on_a_grid(rng, samples, shape):
    rows, columns = (expm(0.4 * path(size)) for size in shape)
    values = rows @ rng.standard_normal((samples, *shape)) @ columns
    truth = np.kron(path(shape[0]), np.eye(shape[1])) + np.kron(np.eye(shape[0]), path(shape[1]))
    return values.reshape(samples, -1) / values.std(), truth


TIME = np.arange(900)[:, np.newaxis]
SHARED = {
    "cycles": lambda rng: 3 * np.sin(TIME / 5 + rng.normal(size=80)),
    "trend": lambda rng: TIME / 900 * rng.normal(0, 8, 80),
    "shifts": lambda rng: (TIME // 200 % 2) * rng.normal(0, 5, 80),
}


@pytest.mark.parametrize("kind", SHARED)
def test_a_shared_signal_that_ruins_only_the_local_graph_is_named(kind):
    rng = np.random.default_rng(0)
    values, truth = on_a_grid(rng, 900, (8, 10))
    values += SHARED[kind](rng)
    plain, cleaned = (learn(values, method="local", clean=clean)[0] for clean in (False, True))
    assert dg.metrics.f1(truth, plain.adjacency.values) < 0.8
    assert kind in plain.diagnostics.flaws
    assert dg.metrics.f1(truth, cleaned.adjacency.values) > 0.9
    assert cleaned.diagnostics.trusted


def shifting_regions(shape, samples, size):
    """A grid whose 16 regions each switch between two levels, at a pace of their own."""
    rng = np.random.default_rng(0)
    values, truth = on_a_grid(rng, samples, shape)
    region = np.arange(values.shape[1]) * 16 // values.shape[1]
    is_high = (TIME[:samples] + 37 * region) // (40 + 5 * region) % 2
    return values + is_high * rng.normal(0, size, len(region)), truth


def test_the_halves_of_a_probe_do_not_speak_against_the_mend_of_a_large_mode():
    values, _ = shifting_regions((32, 40), 900, 2)
    done = dg.mode_covariances(values, sample_dims=0, clean=True).provenance["cleaned"]
    assert any(text.startswith("shifts") for text in done)


def test_shifts_are_named_though_the_halves_agree_only_with_them():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((1000, 16))
    values += np.arange(1000)[:, np.newaxis] // 125 % 2 * rng.normal(0, 4, 16)
    assert "shifts" in learn(values, method="log")[0].diagnostics.flaws


def test_a_mild_flaw_is_dropped_if_the_halves_agree():
    values, truth = shifting_regions((8, 8), 520, 1)
    graph, _ = learn(values, method="log")
    assert dg.metrics.f1(truth, graph) > 0.85
    assert "shifts" not in graph.diagnostics.flaws


def test_a_flaw_that_hardly_changes_the_graph_is_not_blamed_for_other_doubts():
    rng = np.random.default_rng(0)
    values = along_a_path(rng, 900, 20)
    values[450:] = values[450:, rng.permutation(20)]
    values += 0.5 * np.sin(TIME / 5)
    assert learn(values, clean=True, method="log")[1] == ["cycles"]
    flaws = learn(values, method="log")[0].diagnostics.flaws
    assert "irreproducible" in flaws
    assert "cycles" not in flaws


def test_a_flaw_in_a_small_part_of_a_large_mode_is_named():
    rng = np.random.default_rng(0)
    values = along_a_path(rng, 600, 600)
    values[:, 300:330] += 4 * np.sin(TIME[:600] / 5 + rng.normal(size=30))
    assert "cycles" in learn(values, method="local")[0].diagnostics.flaws
