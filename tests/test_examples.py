"""The examples' readers and arithmetic. `make examples` runs the numbered scripts whole."""

import importlib
from pathlib import Path

import edfio
import networkx as nx
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from PIL import Image

import daskgraph as dg

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def tone(amplitude, hertz, rate, seconds=100):
    return amplitude * np.sin(2 * np.pi * hertz * np.arange(seconds * rate) / rate)


@pytest.fixture
def recording(tmp_path):
    signals = [
        edfio.EdfSignal(tone(2, 12, 200), 200, label="C3"),
        edfio.EdfSignal(tone(4, 1, 256), 256, label="O1"),
        edfio.EdfSignal(np.zeros(100 * 200), 200, label="loose"),
        edfio.EdfSignal(tone(1, 0.1, 1), 1, label="pulse"),
    ]
    notes = [(0, 60, "Sleep stage W"), (5, None, "Lights off"), (60, 30, "Sleep stage 4")]
    annotations = [edfio.EdfAnnotation(*note) for note in notes]
    edfio.Edf(signals, annotations=annotations).write(tmp_path / "night.edf")
    return tmp_path / "night.edf"


def test_an_edf_file_gives_the_entropy_of_its_tones(example, recording):
    night = example("nights").read(recording, recording)
    assert night.sizes == {"epoch": 3, "channel": 3, "band": 9}
    assert night["stage"].values.tolist() == ["Wake", "Wake", "N3"]
    for channel, band, amplitude in [("C3", "8-14 Hz", 2), ("O1", "0.5-4 Hz", 4)]:
        expected = scipy.stats.norm(scale=amplitude / np.sqrt(2)).entropy()
        np.testing.assert_allclose(night.sel(channel=channel, band=band), expected, atol=1e-3)
    assert night.sel(channel="loose").isnull().all()


def test_a_text_hypnogram_and_chosen_channels(example, recording, tmp_path):
    (tmp_path / "stages.txt").write_text("rem\n?\nN2\nN2\n")
    night = example("nights").read(recording, tmp_path / "stages.txt", ["O1", "C3"])
    assert night["channel"].values.tolist() == ["O1", "C3"]
    assert night["stage"].fillna("none").values.tolist() == ["REM", "none", "N2"]
    with pytest.raises(SystemExit, match="fast channels"):
        example("nights").read(recording, tmp_path / "stages.txt", ["C3", "pulse"])


def test_windows_are_centred_on_the_scored_epoch(example):
    stages = ["a"] * 14 + [None] + ["b"] * 6  # too few of b are clear of the end
    night = xr.DataArray(np.arange(21.0), {"stage": ("epoch", stages)}, ["epoch"])
    found = example("5_sleep").windows(night)
    np.testing.assert_array_equal(found, np.add.outer(np.arange(4, 14), np.arange(-4, 5)))


def test_pictures_are_read_in_the_order_of_their_numbers(example, tmp_path):
    for number in 2, 10:
        for pose in range(72):
            Image.new("L", (8, 6), 10 * number + pose).save(tmp_path / f"obj{number}__{pose}.png")
    pictures = example("turntable").read(tmp_path, size=7)
    assert pictures.sizes == {"object": 2, "angle": 36, "row": 6, "col": 7}
    assert abs(pictures - 10 * pictures["object"] - pictures["angle"] / 5).max() < 1e-4
    (tmp_path / "obj2__4.png").unlink()
    with pytest.raises(SystemExit, match="must hold"):
        example("turntable").read(tmp_path, size=7)


@pytest.mark.parametrize("kind", ["cartesian", "strong"])
def test_the_scored_products_are_those_of_networkx(example, kind):
    factors = [nx.path_graph(3), nx.cycle_graph(4)]
    expected = getattr(nx, f"{kind}_product")(*factors)
    found = example("comparison").product([nx.to_numpy_array(each) for each in factors], kind)
    np.testing.assert_array_equal(found, nx.to_numpy_array(expected, sorted(expected)))


def test_growing_covariances_hold_the_first_samples(example):
    values = np.random.default_rng(0).normal(size=(30, 4))
    grown = example("comparison").growing(xr.DataArray(values, dims=["sample", "node"]), [10, 30])
    for count, covariances in zip([10, 30], grown, strict=True):
        np.testing.assert_allclose(covariances["node"], values[:count].T @ values[:count] / count)


def test_the_demo_finds_the_grid_and_replaces_its_earlier_run(example, tmp_path):
    example("demo").write_store(tmp_path / "air.zarr")
    dg.FactorGraphs([], {}).save(tmp_path / "graphs.zarr")
    example("demo").main(tmp_path)
    graphs = dg.load(tmp_path / "graphs.zarr")
    for graph in graphs["latitude"], graphs["longitude"]:
        assert dg.metrics.f1(np.eye(graph.n_nodes, k=1) + np.eye(graph.n_nodes, k=-1), graph) > 0.95
    cells = dg.load(tmp_path / "cells.zarr")["cell"]
    edges = cells.to_pandas()
    source, target = np.array(edges["source"].tolist()), np.array(edges["target"].tolist())
    slant = (target - source).prod(axis=1)
    north_west = (source[:, 0] > 45) & (source[:, 1] < 250) & (slant != 0)
    assert cells.diagnostics.trusted
    assert north_west.sum() > 30
    assert (slant[north_west] < 0).mean() > 0.8  # along the coast, as the README says
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
