"""`independent=` centres each member on its own mean, and never divides one."""

import numpy as np
import pytest
import xarray as xr
from truth import assert_covariances, assert_grid, covariance, grid_data

import daskgraph as dg
from daskgraph.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

SAMPLES = ["subject", "time"]


def subjects(count=4, length=150):
    """Each has a level of its own in every cell, far larger than the signal."""
    grid = grid_data(count * length, 4, 3)
    levels = 50 * np.random.default_rng(1).normal(size=(count, 1, 4, 3))
    values = grid.values.reshape(count, length, 4, 3) + levels
    data = xr.DataArray(values, grid[:length].coords, (*SAMPLES, "lat", "lon"), name="x")
    return data.assign_coords(subject=[f"s{number}" for number in range(count)])


def centred(data):
    return data - data.mean("time")


def interleaved(data):
    """One sample dimension, along which the subjects take turns."""
    return data.stack(row=("time", "subject")).reset_index("row")


def by_subject(data, **options):
    return dg.mode_covariances(data, sample_dims=SAMPLES, independent="subject", **options)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_covariances_are_those_of_data_centred_by_member(standardize, gaps):
    data = subjects()
    data = data.where(np.random.default_rng(0).random(data.shape) >= gaps)
    data[0, :, 0, 0] = np.nan if gaps else data[0, :, 0, 0]
    options = {"independent": "subject", "standardize": standardize}
    for source, dims in (
        (data, SAMPLES),
        (data.T.chunk(time=40, subject=3, lat=2), SAMPLES[::-1]),
        (interleaved(data), "row"),
        (interleaved(data).chunk(row=70), "row"),
    ):
        covariances = dg.mode_covariances(source, sample_dims=dims, **options)
        assert_covariances(covariances, centred(data), SAMPLES, standardize=standardize)


def test_a_coordinate_can_join_several_series_into_one_member():
    data = subjects().assign_coords(family=("subject", ["a", "b", "a", "b"]))
    covariances = dg.mode_covariances(data, sample_dims=SAMPLES, independent="family")
    expected = data.groupby("family").map(lambda own: own - own.mean(SAMPLES))
    assert_covariances(covariances, expected, SAMPLES)


@pytest.mark.parametrize("standardize", [False, True])
def test_fill_values_are_masked_before_members_are_centred(standardize):
    data = subjects()
    is_fill = np.random.default_rng(0).random(data.shape) < 0.02
    covariances = by_subject(data.where(~is_fill, -9999), clean=True, standardize=standardize)
    assert covariances.provenance["mends"]["steps"] == ["outliers"]
    expected = centred(data.where(~is_fill))
    assert_covariances(covariances, expected, SAMPLES, standardize=standardize)


def test_the_members_levels_are_no_flaw():
    graphs = dg.learn(subjects(length=500), sample_dims=SAMPLES, independent="subject", clean=True)
    assert_grid(graphs)
    assert not graphs.provenance["cleaned"]
    assert all(graph.diagnostics.trusted for graph in graphs.values())


def test_no_difference_reaches_from_one_member_into_the_next():
    data = subjects()
    end_to_end = data.stack(row=SAMPLES).reset_index("row").drop_vars("time").chunk(row=70)
    options = {"sample_dims": "row", "independent": "subject", "clean": ["shifts"]}
    covariances = dg.mode_covariances(end_to_end, **options)
    assert_covariances(covariances, centred(data.diff("time")), SAMPLES)


def test_a_regressor_is_fitted_to_the_differences_within_members():
    data = subjects(count=20, length=10)
    forcing = data[:, :, 0, 0].copy(data=np.random.default_rng(2).normal(size=data.shape[:2]))
    forcing = forcing.drop_vars(["lat", "lon"])
    data = data + forcing
    steps, forced = centred(data.diff("time")), centred(forcing.diff("time"))
    residuals = steps - forced * (steps * forced).sum(SAMPLES) / (forced**2).sum()
    covariances = by_subject(data, clean=["shifts"], regressors=forcing)
    assert_covariances(covariances, residuals, SAMPLES)


def test_halves_and_blocks_take_whole_members():
    data = subjects()
    options = {"sample_dims": "row", "independent": "subject", "blocks": 20}
    statistics = dg.mode_covariances(interleaved(data), **options)._statistics
    axis = statistics.scope.axis("lat")
    for parts, members in (
        (statistics.halves, [[0, 1], [2, 3]]),
        (statistics.blocks, [[0], [1], [2], [3]]),
    ):
        for part, own in zip(parts, members, strict=True):
            expected = covariance(centred(data[own]), SAMPLES, "lat")
            np.testing.assert_allclose(part.grams[axis] / part.counts[axis][0], expected)


def test_a_long_table_and_the_command_line(in_tmp_path):
    data = subjects().isel(lon=0, drop=True).sortby("lat")
    data = data.where((data.subject != "s1") | (data.time < data.time[100]))  # one left early
    table = data.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)
    assert_covariances(by_subject(table.set_index([*SAMPLES, "lat"])), centred(data), SAMPLES)

    table.to_csv("long.csv", index=False)
    words = "covariances long.csv --sample-dims subject time --independent subject --variable x"
    assert main([*words.split(), "--output", "out.zarr"]) == 0
    saved = dg.load("out.zarr")
    assert saved.provenance["independent"] == "subject"
    assert_covariances(saved, centred(data), SAMPLES)
