"""Saved results come back whole, and never cost the user anything else."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import zscore
from truth import assert_covariances, assert_grid, covariance, grid_data, path_graph

import daskgraph as dg
from daskgraph.storage.location import Location

DATA = grid_data()
BARE = DATA.drop_vars(["lat", "lon"])
SAVED = Path(__file__).parents[1] / "saved"
TIDE = np.cos(np.arange(120))  # the regressor in format 3's samples, which have four runs
LABELLED = {
    "none": BARE,
    "descending": DATA.assign_coords(lat=DATA.lat.astype("f4").assign_attrs(units="degrees_north")),
    "text": BARE.assign_coords(lat=["Brest", "Île d'Ouessant", "", "<b>", "a,b", "=1"]),
    "objects": BARE.assign_coords(lat=np.array(list("abcdef"), object)),
    "mixed": BARE.assign_coords(lat=np.array([1, "b", 2.5, None, "e", "f"], object)),
    "duplicates": BARE.assign_coords(lat=[0, 0, 1, 1, 2, 2]),
    "dates": BARE.assign_coords(lat=pd.date_range("2020-01-01", periods=6, freq="37min")),
    "lags": BARE.assign_coords(lat=pd.to_timedelta(range(6), unit="h")),
    "hours": BARE.assign_coords(lat=("lat", np.arange(6.0), {"units": "hours", "scale_factor": 3})),
    "undecoded": BARE.assign_coords(lat=("lat", np.arange(6), {"units": "months since 1960-01"})),
    "noleap": BARE.assign_coords(lat=xr.date_range("2001", periods=6, calendar="noleap")),
    "bins": BARE.assign_coords(lat=pd.interval_range(0, 6)),
    "positions": DATA.assign_coords(
        {"x pos": ("lat", [0, 1, np.nan, 3, 4, 5]), "on": DATA.lat > 57}
    ),
    "stacked": DATA.assign_coords(lon=list("abcde")).stack(cell=["lat", "lon"]),
    "odd names": DATA.rename(lat="höhe in m/s", lon=".. <i>"),
    "taken name": DATA.rename(lon="lat_2"),
    "named scores": DATA.rename(lat="scores"),
    "reserved names": DATA.rename(lat="adjacency", lon="covariance"),
}


def sums_in(checkpoint):
    """A piece that is computed again gets another inode."""
    return {path.name: path.stat().st_ino for path in checkpoint.glob("sums-*")}


@pytest.mark.parametrize("data", LABELLED.values(), ids=LABELLED)
def test_labels_survive(tmp_path, data):
    covariances = dg.mode_covariances(data, sample_dims="time")
    graphs = dg.learn(covariances, method="log")
    covariances.save(tmp_path / "c.zarr")
    graphs.save(tmp_path / "g.zarr")
    loaded = dg.load(tmp_path / "g.zarr")
    assert list(loaded) == list(data.dims[1:])
    assert loaded.provenance == graphs.provenance
    for mode, graph in graphs.items():
        assert graph.adjacency.dims[1] not in data.dims
        xr.testing.assert_identical(graph.adjacency[mode], data[mode])
        xr.testing.assert_identical(loaded[mode].adjacency, graph.adjacency)
        xr.testing.assert_identical(loaded[mode].scores, graph.scores)
        xr.testing.assert_identical(dg.load(tmp_path / "c.zarr")[mode], covariances[mode])
        assert loaded[mode].diagnostics == graph.diagnostics
    for name in ("c.zarr", "g.zarr"):
        assert len(xr.open_datatree(tmp_path / name, engine="zarr").load().children) >= len(graphs)


@pytest.mark.parametrize("labels", ["text", "objects", "noleap"])
def test_labels_survive_a_remote_overwrite_that_is_cut_short(tmp_path, labels, monkeypatch):
    def refuse(location):
        if not location.url.endswith(".partial"):
            raise PermissionError
        remove(location)

    data, remove = LABELLED[labels], Location.remove
    url, covariances = f"memory://{tmp_path.name}/c", dg.mode_covariances(data, sample_dims="time")
    dg.learn(covariances, method="log", modes=data.dims[1]).save(url)
    monkeypatch.setattr(Location, "remove", refuse)
    with pytest.raises(OSError, match="Save it again"):
        covariances.save(url, overwrite=True)
    loaded = dg.load(url)
    assert loaded == covariances
    for mode in covariances:
        xr.testing.assert_identical(loaded[mode], covariances[mode])


@pytest.fixture
def saved(tmp_path):
    dg.learn(DATA, sample_dims="time", method="ialm", threshold=0.3).save(tmp_path / "g.zarr")
    return tmp_path / "g.zarr"


def test_plain_xarray_opens_a_result_and_its_provenance(saved):
    tree = xr.open_datatree(saved, engine="zarr")
    xr.testing.assert_equal(tree["lat"].adjacency, dg.load(saved)["lat"].adjacency)
    expected = {
        "variable": "x",
        "method": "ialm",
        "options": {"threshold": 0.3},
        "samples": 400,
        "fibres": {"lat": 2000, "lon": 2400},
        "format_version": 3,
        "daskgraph_version": dg.__version__,
    }
    assert {key: tree.attrs[key] for key in expected} == expected


def test_nothing_is_replaced_unasked(saved, tmp_path):
    graphs = dg.learn(DATA, sample_dims="time", modes="lat")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        graphs.save(saved)
    assert len(dg.load(saved)) == 2
    with pytest.raises(FileExistsError, match="not a daskgraph result"):
        graphs.save(tmp_path, overwrite=True)
    with pytest.raises(OSError, match="Could not write"):
        graphs.save(saved / ".zattrs" / "inside.zarr")
    graphs.save(saved, overwrite=True)
    assert list(dg.load(saved)) == ["lat"]
    assert list(tmp_path.iterdir()) == [saved]
    dg.mode_covariances(DATA, sample_dims="time").save(saved, overwrite=True)
    with pytest.raises(FileExistsError, match="holds covariances"):
        graphs.save(saved, overwrite=True)


def test_saving_to_a_url(tmp_path):
    url = f"memory://{tmp_path.name}/c.zarr"
    covariances = dg.mode_covariances(DATA, sample_dims="time")
    covariances.save(url)
    covariances.save(url, overwrite=True)
    assert dg.load(url) == covariances


def test_a_newer_format_is_refused_with_both_versions(saved):
    attrs = json.loads((saved / ".zattrs").read_text())
    (saved / ".zattrs").write_text(json.dumps(attrs | {"format_version": 7}))
    with pytest.raises(dg.DaskGraphError, match=r"version 7.*up to version 3"):
        dg.load(saved)


def test_a_lost_chunk_is_not_loaded_as_missing(saved, monkeypatch):
    monkeypatch.setattr("daskgraph.storage.retry.RETRY_DELAYS", ())
    (saved / "lat/adjacency/0.0").unlink()
    with pytest.raises(dg.DaskGraphError, match=r"lat/adjacency/0\.0"):
        dg.load(saved)


def test_loading_never_unpickles(saved, tmp_path):
    metadata = json.loads((saved / ".zmetadata").read_text())
    metadata["metadata"]["lat/lat/.zarray"]["compressor"] = {"id": "pickle"}
    (saved / ".zmetadata").write_text(json.dumps(metadata))
    (saved / "lat/lat/0").write_bytes(f"cos\nmkdir\n(V{tmp_path}/unpickled\ntR.".encode())
    with pytest.raises(dg.DaskGraphError, match="pickle"):
        dg.load(saved)
    assert not (tmp_path / "unpickled").exists()


def test_format_1_covariances_open_whole_and_still_merge():
    data = grid_data(120).copy(data=np.load(SAVED / "data.npy"))
    covariances = dg.load(SAVED / "covariances-1.zarr")
    assert_covariances(covariances, data[:100])
    xr.testing.assert_equal(covariances["lat"].lat, data.lat)
    assert_covariances(
        dg.mode_covariances(data[100:], sample_dims="time", add_to=covariances), data
    )
    assert dg.learn(covariances, stability=4)["lat"].stability.max() == 1
    with pytest.raises(ValueError, match="in both"):
        covariances.merge(covariances)


def test_format_1_graphs_open_whole():
    graphs = dg.load(SAVED / "graphs-1.zarr")
    assert_grid(graphs)
    xr.testing.assert_equal(graphs["lat"].adjacency.lat, DATA.lat)
    assert graphs["lat"].stability.sel(lat=60, lat_2=59) == 1
    assert (graphs["lat"].diagnostics.method, graphs["lat"].diagnostics.n_samples) == ("log", 500)
    assert (graphs.sample_dims, graphs.provenance["samples"]) == (("time",), 100)


def test_a_format_1_checkpoint_resumes_whole(tmp_path):
    data = grid_data(120).copy(data=np.load(SAVED / "data.npy"))
    checkpoint = shutil.copytree(SAVED / "checkpoint-1", tmp_path / "checkpoint")
    before = {path.name: path.stat().st_ino for path in checkpoint.iterdir()}
    graphs = dg.learn(data, sample_dims="time", method="log", checkpoint=checkpoint)
    assert_grid(graphs)
    assert {path.name: path.stat().st_ino for path in checkpoint.iterdir()} == before


def test_a_format_1_checkpoint_of_integers_resumes_though_they_are_now_masked(tmp_path):
    path = shutil.copy(SAVED / "integers.nc", tmp_path)
    os.utime(path, (10**9, 10**9))  # as when the checkpoint was made
    folder = shutil.copytree(SAVED / "checkpoint-1-integers", tmp_path / "checkpoint")
    before = sums_in(folder)
    with pytest.warns(dg.DaskGraphWarning, match="begun by a release"):
        covariances = dg.mode_covariances(path, sample_dims="time", checkpoint=folder)
    assert_covariances(covariances, xr.load_dataarray(path))
    assert sums_in(folder) == before != {}


def test_format_2_covariances_open_whole_and_still_merge():
    data = grid_data(120).copy(data=np.load(SAVED / "data.npy"))
    covariances = dg.load(SAVED / "covariances-2.zarr")
    assert_covariances(covariances, data[:100])
    assert dg.learn(covariances, method="log")["lat"].diagnostics.reproducibility == 1
    grown = dg.mode_covariances(data[100:], sample_dims="time", add_to=covariances)
    assert_covariances(grown, data)
    assert grown.provenance["blocks"] == 4


def test_format_2_graphs_open_whole():
    graphs = dg.load(SAVED / "graphs-2.zarr")
    assert_grid(graphs)
    graph = graphs["lat"]
    assert graph.strongest(5).to_pandas().target.tolist() == graph.to_pandas().target.tolist()
    assert (graph.diagnostics.reproducibility, graph.diagnostics.flaws) == (1, ())
    assert graphs.provenance["cleaned"][0].startswith("trend")


def test_format_2_sparse_graphs_open_whole():
    graph = dg.load(SAVED / "graphs-2-sparse.zarr")["site"]
    np.testing.assert_array_equal(graph.to_sparse().toarray() > 0, path_graph(80) > 0)
    assert graph.strongest(100).n_edges == 100
    assert graph.diagnostics.trusted


@pytest.mark.parametrize("name", ["checkpoint-2", "checkpoint-3"])
def test_a_checkpoint_with_halves_and_a_probe_resumes_whole(tmp_path, name):
    data = grid_data(120).copy(data=np.load(SAVED / "data.npy"))
    checkpoint = shutil.copytree(SAVED / name, tmp_path / "checkpoint")
    before = sums_in(checkpoint)
    graphs = dg.learn(data, sample_dims="time", method="log", checkpoint=checkpoint)
    assert_grid(graphs)
    fresh = dg.learn(data, sample_dims="time", method="log")
    np.testing.assert_allclose(graphs["lat"].strengths, fresh["lat"].strengths, atol=1e-5)
    assert graphs["lat"].diagnostics.reproducibility == 1
    assert sums_in(checkpoint) == before != {}


def test_format_3_graphs_open_whole():
    graphs = dg.load(SAVED / "graphs-3.zarr")
    assert_grid(graphs)
    assert graphs.provenance["independent"] == "run"
    assert graphs.provenance["cleaned"][0].startswith("regressors")
    assert graphs["lat"].diagnostics.reproducibility == 1
    np.testing.assert_allclose(graphs._regressors.values.ravel(), zscore(TIDE))


def test_format_3_covariances_open_whole():
    data = grid_data(120).copy(data=np.load(SAVED / "data.npy"))
    design = np.c_[np.eye(4).repeat(30, axis=0), TIDE]
    residuals = data.values.reshape(120, -1).copy()
    for series in residuals.T:
        present = ~np.isnan(series)
        series -= design @ np.linalg.lstsq(design[present], series[present], rcond=None)[0]
    covariances = dg.load(SAVED / "covariances-3.zarr")
    for mode in ("lat", "lon"):
        expected = covariance(data.copy(data=residuals.reshape(data.shape)), "time", mode)
        np.testing.assert_allclose(covariances[mode], expected, atol=1e-3)
    graphs = dg.learn(covariances, method="log")
    assert graphs.provenance["independent"] == "run"
    assert graphs["lat"].diagnostics.reproducibility == 1
    np.testing.assert_allclose(graphs._regressors.values.ravel(), zscore(TIDE))
