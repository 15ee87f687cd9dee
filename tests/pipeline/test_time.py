"""Halves, lags, cycles and the allowance for memory follow time, however the samples are stored."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from truth import counted, covariance, grid_data
from unattended import pieces

import daskgraph as dg
from daskgraph import synthetic
from daskgraph.cleaning.cycles import MOST_CYCLES
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import Options
from daskgraph.pipeline.request import Request
from daskgraph.refinement.reads import Reads
from daskgraph.refinement.weights import Frequencies, Weighting
from daskgraph.streaming.anomalies import Anomalies, Transform
from daskgraph.streaming.summary import Summary

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")


def slow_runs(runs, length=600, memory=0.8):
    grid = grid_data(runs * length, 4, 3)
    values = grid.values.reshape(length, runs, 4, 3)
    for moment in range(1, length):
        values[moment] += memory * values[moment - 1]
    return xr.DataArray(values, grid[:length].coords, ("time", "run", "lat", "lon"), name="x")


LAYOUTS = {
    "time first": lambda data: data,
    "time last": lambda data: data.T,
    "reversed": lambda data: data[::-1].chunk(time=70),
    "shuffled": lambda data: data[np.random.default_rng(0).permutation(len(data))].T,
}


@pytest.mark.parametrize("runs", [1, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_halves_and_the_allowance_for_memory_follow_time(layout, runs):
    data, samples = slow_runs(runs), ["time", "run"]
    stored, dims = LAYOUTS[layout](data), samples[::-1]
    if runs == 1:
        stored, dims = stored.squeeze("run"), "time"
    covariances = dg.mode_covariances(stored, sample_dims=dims, modes="lat")
    axis = covariances._statistics.scope.axis("lat")
    for half, own in zip(covariances._statistics.halves, (data[:300], data[300:]), strict=True):
        expected = covariance(own, samples, "lat")
        np.testing.assert_allclose(half.grams[axis] / half.counts[axis][0], expected)
    share = covariances["lat"].n_effective / covariances["lat"].n_samples
    assert 2 / 3 < share / ((1 - 0.8**2) / (1 + 0.8**2)) < 3 / 2


@pytest.mark.parametrize("period", [12, "365.25D"])
def test_a_period_keeps_its_phase_across_absent_months(period):
    rng = np.random.default_rng(0)
    months = np.flatnonzero(rng.random(360) < 0.8)
    dates = pd.date_range("1990-01-01", periods=360, freq="MS")[months]
    phases = 2 * np.pi * np.outer(months, [1, 2, 3]) / 12
    design = np.c_[np.ones(len(months)), np.cos(phases), np.sin(phases)]
    values = rng.normal(size=(len(months), 5)) + 5 * design @ rng.normal(size=(7, 5))
    data = xr.DataArray(values, {"time": dates}, ("time", "station"))
    residuals = data - design @ np.linalg.lstsq(design, values)[0]
    covariances = dg.mode_covariances(data, sample_dims="time", periods=period)
    expected = covariance(residuals, "time", "station")
    # A duration is not quite twelve of these months.
    np.testing.assert_allclose(
        covariances["station"], expected, atol=1e-9 if period == 12 else 0.02
    )


@dataclass
class _Rows:
    rows: dict

    def add(self, batch, samples, *before):
        for sample, values in zip(samples, np.stack([batch, *before], axis=1), strict=True):
            assert str(sample) not in self.rows
            self.rows[str(sample)] = values

    def result(self):
        return self.rows


class EverySample(Summary):
    """Keeps each sample with the three before it. One that came twice would be doubled."""

    name, lags = "rows", 3

    def start(self, sweep, region, group, scratch):
        return _Rows({})


def opened(data, **options):
    return Request.open(data, Options(**options), "covariances").with_checkpoint().stream


@pytest.mark.parametrize("memory", [0, 0.5])
@pytest.mark.parametrize("length", [2, 7])
@pytest.mark.parametrize(
    "options", [{}, {"by": "stage", "blocks": 3}, {"independent": "spell", "by": "stage"}], ids=str
)
def test_each_sample_gets_the_ones_before_it_across_every_seam(options, length, memory, tmp_path):
    moments = np.delete(np.arange(45), [20, 33, 34])
    values = np.random.default_rng(0).normal(size=(2, len(moments), 3))
    labels = {"stage": moments // 9 % 2, "spell": moments // 15}
    coords = {"time": moments} | {name: ("time", each) for name, each in labels.items()}
    data = xr.DataArray(values, coords, ("run", "time", "x")).chunk(run=1, time=length)

    breaks = np.diff(moments) > 1
    for name in {*options.values()} & {*labels}:
        breaks |= np.diff(labels[name]) != 0
    stretch = np.r_[0, breaks.cumsum()]

    def earlier(values, lag):
        is_joined = (np.roll(stretch, lag) == stretch)[:, np.newaxis]
        return np.where(is_joined, np.roll(values, lag, axis=1), np.nan)

    mended = values - memory * earlier(values, 1) if memory else values
    expected = np.stack([earlier(mended, lag) for lag in range(4)], axis=2).reshape(-1, 4, 3)
    anomalies = Anomalies({group: Transform(memory=memory) for group in range(2)})
    for _ in ("at first", "with every other piece lost"):
        stream = opened(data, sample_dims=["run", "time"], checkpoint=tmp_path, **options)
        (sweep,) = stream.plan_together(["x"])
        edges = tuple((0, *np.cumsum(sizes).tolist()) for sizes in data.chunks)
        sweep = replace(sweep, slab_edges=edges, partial_bytes=1)  # a task for each chunk
        totals = stream.fold(EverySample(), (sweep,), anomalies)
        rows = {int(n): row for total in totals.values() for n, row in total.items()}
        np.testing.assert_allclose([rows[n] for n in sorted(rows)], expected)
        assert len(pieces(tmp_path)) >= 6
        for piece in pieces(tmp_path)[::2]:
            piece.unlink()


def test_a_refinements_checkpoint_serves_only_the_same_weights(tmp_path):
    data, reads = counted(grid_data(60, 4, 3), (30, -1, -1))
    frequencies = {axis: Frequencies(np.arange(n), np.eye(n)) for axis, n in enumerate((4, 3))}

    def weighed(weight):
        stream = opened(data, sample_dims="time", checkpoint=tmp_path)
        reads.clear()
        weighting = Weighting(frequencies, {0: np.array([[1.0, weight, 1.0]])}, False)
        return Reads.within(stream, ("lat", "lon"), True).weigh(Anomalies(), {0: weighting})[0]

    first, other = weighed(1), weighed(5)
    assert any(not np.allclose(first[name], other[name]) for name in first)
    np.testing.assert_equal(weighed(1), first)
    assert not reads


def test_identify_product_cleans_as_saved_graphs_did(tmp_path):
    truth = {"a": synthetic.hubs(8, seed=0), "b": synthetic.hubs(7, seed=1)}
    sound = synthetic.diffused_signals(truth, "strong", n_samples=2000, seed=0, sample_dim="time")
    sound, rng = sound.compute().assign_coords(time=np.arange(2000)), np.random.default_rng(0)
    forcing = rng.normal(size=2000)
    is_fill = rng.random(sound.shape) < 0.002
    flawed = sound + 9 * np.multiply.outer(forcing, rng.normal(size=(8, 7)))
    flawed = flawed.where(~is_fill, -9999)
    order = rng.permutation(2000)
    graphs = dg.learn(flawed[order], sample_dims="time", clean=True, regressors=forcing[order])
    graphs.save(tmp_path / "graphs.zarr")

    by_hand = sound.where(~is_fill)
    for cell in by_hand.values.reshape(2000, -1).T:
        present = ~np.isnan(cell)
        cell -= np.polyval(np.polyfit(forcing[present], cell[present], 1), forcing)
    expected = dg.identify_product(by_hand, dict(graphs))
    assert expected.unexplained["strong"] < 0.2
    for data in (flawed[order], flawed.T.chunk(time=700)):
        actual = dg.identify_product(data, dg.load(tmp_path / "graphs.zarr"))
        assert actual.unexplained == pytest.approx(expected.unexplained, rel=1e-4)


def test_too_little_memory_for_the_cycles_is_said_and_not_trusted():
    data, options = grid_data(500, 8, 7), {"sample_dims": "time", "clean": True}
    waves = np.sin(np.outer(np.arange(500), 2 * np.pi / np.array([7, 12, 31])))
    data += 3 * np.tensordot(waves, np.random.default_rng(0).normal(size=(3, 8, 7)), 1)
    ample = dg.learn(data, **options)
    assert len(ample.provenance["mends"]["frequencies"]) == 3

    limit, cycles = 2**19, MOST_CYCLES
    while cycles >= 3:
        limit = int(limit * 0.9)
        request = Request.open(data, Options(**options, memory_limit=limit), "graphs")
        cycles = fit_to_memory(request).most_cycles
    with pytest.warns(dg.DaskGraphWarning, match="too little memory.*cycles.*memory_limit"):
        graphs = dg.learn(data, **options, memory_limit=limit)
    assert not any(text.startswith("cycles") for text in graphs.provenance["cleaned"])
    for mode, graph in graphs.items():
        assert "too little memory" not in ample[mode].diagnostics.flaws
        assert "too little memory" in graph.diagnostics.flaws
        assert not graph.diagnostics.trusted
