"""Covariances against plain NumPy, however the data are cut."""

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import assert_covariances, grid_data

import daskgraph as dg

QUICK = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def with_gaps(values, kind, rng):
    """Samples are the first axis."""
    if kind in ("mask", "mask and steps"):
        values[:, rng.random(values.shape[1:]) < 0.3] = np.nan
    if kind in ("steps", "mask and steps"):
        values[rng.random(len(values)) < 0.4] = np.nan
    if kind == "scattered":
        values[rng.random(values.shape) < 0.2] = np.nan
    values[:2, *[0] * (values.ndim - 1)] = 1, 2
    return values


@st.composite
def datasets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = [draw(st.integers(4, 14)), *draw(st.lists(st.integers(1, 7), min_size=1, max_size=3))]
    gaps = draw(st.sampled_from(["none", "mask", "steps", "mask and steps", "scattered"]))
    values = with_gaps(rng.standard_normal(shape) + draw(st.sampled_from([0, 1e4])), gaps, rng)
    data = xr.DataArray(values, dims=["time", "a", "b", "c"][: len(shape)])
    options = {
        "center": draw(st.booleans()) or draw(st.booleans()),
        "standardize": draw(st.booleans()),
    }
    return data.transpose(*draw(st.permutations(data.dims))), options


def chunkings(data):
    return st.fixed_dictionaries(
        {dim: st.integers(-(-size // 4), size) for dim, size in data.sizes.items()}
    )


def smallest_budget(source, **options):
    low, high = 1, 2**24
    while high - low > 64:
        try:
            dg.plan(source, memory_limit=(low + high) // 2, **options)
            high = (low + high) // 2
        except MemoryError:
            low = (low + high) // 2
    return high


@QUICK
@given(datasets(), st.data())
def test_any_shape_chunking_order_gaps_and_budget(case, draws):
    data, options = case
    choices = [["time"], ["time"], None] + [["time", "a"]] * (data.ndim > 2)
    sample_dims = draws.draw(st.sampled_from(choices))
    cells = [dim for dim in data.dims if dim not in (sample_dims or ())]
    modes = draws.draw(st.none() | st.sets(st.sampled_from(cells), min_size=1))
    source = data.chunk(draws.draw(chunkings(data))) if draws.draw(st.booleans()) else data
    call = {"sample_dims": sample_dims, "modes": modes, **options}
    budget = None
    if source.chunks and (slack := draws.draw(st.sampled_from([0, 1, 1.5, 3]))):
        budget = int(slack * smallest_budget(source, **call))
    found = dg.mode_covariances(source, memory_limit=budget, **call)
    assert list(found) == [dim for dim in cells if modes is None or dim in modes]
    assert_covariances(found, data, sample_dims, **options)


@settings(QUICK, max_examples=80)
@given(datasets(), st.data())
def test_merging_parts_equals_the_whole(case, draws):
    data, options = case
    data = data.assign_coords(time=np.arange(data.sizes["time"]))
    cuts = sorted(
        draws.draw(st.sets(st.integers(2, data.sizes["time"] - 1), min_size=1, max_size=3))
    )
    merged = None
    for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
        part = data.isel(time=slice(start, stop))
        if part.notnull().any():
            merged = dg.mode_covariances(part, sample_dims="time", add_to=merged, **options)
    assert_covariances(merged, data, **options)


@pytest.mark.parametrize("backing", ["zarr", "dask"])
@pytest.mark.parametrize("gaps", ["none", "mask", "scattered"])
@pytest.mark.parametrize(
    ("budget", "strategy"), [("8MB", "slabs"), ("1.2MB", "panels"), ("0.69MB", "pairs")]
)
def test_each_strategy_gives_the_same_answer(backing, gaps, budget, strategy):
    rng = np.random.default_rng(0)
    data = xr.DataArray(with_gaps(rng.standard_normal((300, 30, 20)), gaps, rng))
    chunks = (300, 6, 5)
    source = data.chunk(dict(zip(data.dims, chunks, strict=True))) * 1
    if backing == "zarr":
        source = zarr.create_array({}, data=data.values, chunks=chunks)
    plan = dg.plan(source, sample_dims=0, memory_limit=budget)
    assert plan.strategy == strategy
    found = dg.mode_covariances(source, sample_dims=0, memory_limit=budget)
    assert_covariances(found, data, "dim_0")
    assert found["dim_1"].attrs == dg.mode_covariances(data, sample_dims=0)["dim_1"].attrs


def test_parts_with_different_masks_merge_again_after_saving(tmp_path):
    data = grid_data(90)
    data[30:, 0, 0] = data[:60, 1, 1] = np.nan
    parts = [dg.mode_covariances(data[s : s + 30], sample_dims="time") for s in (0, 30, 60)]
    parts[0].merge(parts[1]).save(tmp_path / "two.zarr")
    assert_covariances(parts[2].merge(dg.load(tmp_path / "two.zarr")), data)


def test_a_merge_that_cannot_be_exact_is_refused():
    data = grid_data(40, 30, 30)
    data[3, 0, 0] = np.nan
    first, second = (
        dg.mode_covariances(part, sample_dims="time", memory_limit="1MB")
        for part in (data[:20], data[20:])
    )
    with pytest.raises(dg.DaskGraphError, match=r"cannot be merged exactly.*scattered gaps"):
        first.merge(second)


def test_the_same_samples_are_not_added_twice(tmp_path):
    data = grid_data(30)
    dg.mode_covariances(data[:20], sample_dims="time").save(tmp_path / "c.zarr")
    saved = dg.load(tmp_path / "c.zarr")
    with pytest.raises(ValueError, match=r"5 samples are in both.*time = 2020-01-16"):
        dg.mode_covariances(data[15:], sample_dims="time", add_to=saved)
    assert_covariances(
        dg.mode_covariances(data[20:21], sample_dims="time", add_to=saved), data[:21]
    )


def test_members_of_an_ensemble_share_their_times():
    data = xr.concat([grid_data(9, seed=n) for n in range(2)], "run").assign_coords(run=["a", "b"])
    dims = ["run", "time"]
    first, second = (dg.mode_covariances(data[[n]], sample_dims=dims) for n in range(2))
    assert_covariances(first.merge(second), data, dims)
    with pytest.raises(ValueError, match="run = b"):
        first.merge(second).merge(second)


def test_dependent_samples_count_for_fewer():
    rng = np.random.default_rng(0)
    white = rng.standard_normal((4000, 12))
    slow = white.copy()
    for step in range(1, len(slow)):
        slow[step] += 0.9 * slow[step - 1]
    counts = [dg.mode_covariances(x, sample_dims=0)["dim_1"].n_effective for x in (white, slow)]
    assert counts[0] == 4000
    assert counts[1] == pytest.approx(4000 * (1 - 0.81) / (1 + 0.81), rel=0.25)


def test_nightly_samples_may_be_single_or_missing_and_keep_their_blocks():
    data = grid_data(140)
    data[50] = np.nan
    total = dg.mode_covariances(data[:20], sample_dims="time", blocks=20)
    for night in data[20:]:
        total = dg.mode_covariances(night, sample_dims="time", add_to=total)
    assert_covariances(total, data)
    assert total.provenance["blocks"] == 20
    stability = dg.learn(total, method="log", stability=10)["lat"].stability
    assert stability.values.diagonal(1).min() == 1


def test_other_forms_of_the_same_times_are_not_added_twice():
    data = grid_data(30)
    observations = data.drop_indexes("time").swap_dims(time="obs")
    for first, second in [
        (data, data.convert_calendar("standard", use_cftime=True)),
        (observations, observations),
    ]:
        earlier = dg.mode_covariances(first, sample_dims=0)
        with pytest.raises(ValueError, match="30 samples are in both"):
            dg.mode_covariances(second, sample_dims=0, add_to=earlier)
