"""Cleaning against plain NumPy, however the data are cut, and beside the other options."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from truth import assert_covariances, counted, covariance, grid_data, write_zarr

import daskgraph as dg
from daskgraph.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

DATA = grid_data(600, 6, 18)
STEPS = np.arange(600)
WANDERING = DATA.copy(data=lfilter([1], [1, -0.97], DATA.values, axis=0))


def covariances(data, sample_dims="time", **options):
    return dg.mode_covariances(data, sample_dims=sample_dims, **options)


def residuals(data, *columns):
    design, values = np.column_stack([np.ones(len(data)), *columns]), data.values.copy()
    for series in values.reshape(len(data), -1).T:
        present = ~np.isnan(series)
        series -= design @ np.linalg.lstsq(design[present], series[present])[0]
    return data.copy(data=values)


def assert_same(found, expected):
    for mode in expected:
        np.testing.assert_allclose(
            found[mode], expected[mode], atol=1e-8 * expected[mode].max().item()
        )


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_regression_equals_least_squares_in_each_cell(gaps, standardize):
    rng = np.random.default_rng(0)
    index = xr.DataArray(rng.normal(size=600), {"time": DATA.time})
    data = 1e5 + DATA + 3 * index * DATA.lat + xr.DataArray(STEPS / 50, dims="time")
    data = data.where(rng.random(data.shape) > 0.2) if gaps else data
    options = {"clean": ["trend"], "periods": "30D", "regressors": index[::-1]}
    found = covariances(data.chunk(time=70, lat=4), standardize=standardize, **options)
    waves = [f(2 * np.pi * n * STEPS / 30) for n in (1, 2, 3) for f in (np.sin, np.cos)]
    trend = [(STEPS / 600) ** n for n in (1, 2, 3)]
    expected = residuals(data - 1e5, index, *waves, *trend)
    for mode in found:
        wanted = covariance(expected, "time", mode, standardize=standardize)
        np.testing.assert_allclose(found[mode], wanted, atol=1e-6 * wanted.max())


@pytest.mark.parametrize("chunks", [{}, {"time": 7}, {"time": 50, "lat": 2, "member": 1}])
@pytest.mark.parametrize("order", [("member", "time"), ("time", "member")])
def test_differences_cross_every_seam_and_no_series_end(chunks, order):
    data = xr.concat([grid_data(150, 6, 18, seed) for seed in range(3)], "member")
    data = data.transpose(*order, ...)
    found = covariances(data.chunk(chunks), order, clean=["shifts"])
    assert_covariances(found, data.diff("time"), list(order))


def test_outages_divide_each_product_by_its_own_count():
    data = DATA[:, :, 0].copy()
    data[:200, 1:3] = data[500:, 4] = np.nan
    anomalies = pd.DataFrame((data - data.mean("time")).values)
    expected = anomalies.fillna(0).T @ anomalies.fillna(0)
    expected /= anomalies.notna().T.astype(float) @ anomalies.notna().astype(float)
    np.testing.assert_allclose(covariances(data, clean=["outages"])["lat"], expected, atol=1e-9)


def test_groups_are_cleaned_as_they_would_be_alone():
    data = WANDERING.assign_coords(stage=("time", STEPS // 50 % 2))
    data[300, 2, 3] = 1e4
    groups = dg.learn_groups(
        data.chunk(time=64), "stage", sample_dims="time", clean=True, stability=2
    )
    for stage, graphs in groups.items():
        alone = dg.learn(data[data.stage == stage], sample_dims="time", clean=True)
        assert graphs.provenance["cleaned"] == alone.provenance["cleaned"] != []
        xr.testing.assert_allclose(graphs["lon"].adjacency, alone["lon"].adjacency, atol=1e-5)


def test_a_checkpoint_resumes_each_read_and_refuses_other_steps(tmp_path):
    lazy, reads = counted(WANDERING, (40, 6, 18))
    first = covariances(lazy, clean=True, checkpoint=tmp_path)
    assert any(text.startswith("memory") for text in first.provenance["cleaned"])
    reads.clear()
    assert covariances(lazy, clean=True, checkpoint=tmp_path) == first
    assert sum(reads.values()) <= 3  # the chunks by which the data are recognised
    assert_same(first, covariances(WANDERING, clean=True, compute=False).compute())
    with pytest.raises(ValueError, match="clean"):
        covariances(lazy, clean=["trend"], checkpoint=tmp_path)


def test_the_command_cleans_and_says_so(in_tmp_path, capsys):
    write_zarr(WANDERING, "x.zarr", (100, 6, 18))
    line = "covariances x.zarr --sample-dims time -o c.zarr --clean memory --periods 7 365.25D"
    assert main([*line.split(), "--workers", "1"]) == 0
    assert "cleaned memory: 0.9" in capsys.readouterr().out
    assert_same(dg.load("c.zarr"), covariances(WANDERING, clean="memory", periods=[7, "365.25D"]))
    assert dg.learn("c.zarr").provenance["clean"] == ["memory"]
    assert (
        main(
            [
                "covariances",
                "x.zarr",
                "--sample-dims",
                "time",
                "-o",
                "d.zarr",
                "--clean",
                "--part",
                "1/2",
            ]
        )
        == 2
    )


def test_cleaned_covariances_are_not_merged():
    with pytest.raises(ValueError, match="whole record"):
        covariances(DATA[:300], clean=["trend"]).merge(covariances(DATA[300:]))
    with pytest.raises(ValueError, match="whole record"):
        covariances(DATA[300:], clean=True, add_to=covariances(DATA[:300]))
    with pytest.raises(ValueError, match="no longer have"):
        dg.learn(covariances(DATA), clean=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clean": ["outlier"]}, "Did you mean 'outliers'"),
        ({"clean": 1.5}, "must be True"),
        ({"clean": True, "center": False}, "center=True"),
        ({"clean": True, "sample_dims": None}, "needs sample_dims"),
        ({"clean": True, "memory_limit": "100kB"}, "Raise memory_limit"),
        ({"periods": "a year"}, "is no period"),
        ({"periods": "1D"}, "two or more"),
        ({"regressors": np.arange(5)}, "one value for each sample"),
        ({"regressors": "lat"}, "one value for each sample"),
        ({"regressors": np.full(600, np.nan)}, "none missing"),
        ({"regressors": DATA.time.dt.day[1:]}, "Align it"),
    ],
)
def test_what_cannot_be_cleaned_is_refused_before_any_read(options, message):
    lazy, reads = counted(DATA, (40, 6, 18))
    with pytest.raises(dg.DaskGraphError, match=message):
        covariances(lazy, **options)
    assert not reads


def test_a_cycle_of_three_repeats_is_taken_for_a_cycle():
    waves = np.sin(2 * np.pi * STEPS[:, None, None] / 200 + np.arange(18) / 9)
    found = covariances(DATA + 4 * DATA.values.std() * waves, clean=True)
    (done,) = found.provenance["cleaned"]
    assert done.startswith("cycles")
    assert float(done.split()[3]) == pytest.approx(200, rel=0.01)


def test_a_search_for_cycles_that_finds_none_says_so():
    (done,) = covariances(DATA, clean=["cycles"]).provenance["cleaned"]
    assert "none was found" in done
