"""`fit_model` and `Model`, as a user meets them."""

import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from distributed import Client
from drawn_cases import in_watched_store
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from processes import scheduler
from truth import write_zarr

import daskgraph as dg
from daskgraph.model import windows

SAVED = Path(__file__).parents[1] / "saved"


def field(length=300, seed=0, **modes):
    """Hourly values with a memory, which are alike at neighbouring nodes."""
    modes = modes or {"site": 6}
    values = np.random.default_rng(seed).normal(size=(length + 30, *modes.values()))
    for axis in range(values.ndim):
        values = scipy.signal.lfilter([0.5], [1, -0.9], values, axis)
    coords = {"time": pd.date_range("2020", periods=length, freq="h")}
    coords |= {mode: 10 * np.arange(size) for mode, size in modes.items()}
    return xr.DataArray(values[30:], coords, name="x", attrs={"units": "K"})


def with_gaps(data, share=0.2, seed=1):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


def error(filled, truth, gappy):
    assert filled.notnull().all()
    return float(np.sqrt(((filled - truth) ** 2).where(gappy.isnull()).mean()))


def fit_quietly(data, sample_dims="time", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.DaskGraphWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return dg.fit_model(data, sample_dims=sample_dims, **options)


TRUTH = field()
GAPPY = with_gaps(TRUTH)


@pytest.fixture(scope="module")
def model():
    return dg.fit_model(GAPPY, sample_dims="time")


@pytest.fixture(scope="module")
def filled(model):
    return model.fill(GAPPY)


@pytest.fixture(scope="module")
def sea():
    data = with_gaps(field(24, lat=9, lon=8))
    data[:, :2, :3] = np.nan
    return data, dg.fit_model(data, sample_dims="time")


def test_the_fill_beats_interpolation_and_the_validation_says_so(model, filled):
    interpolated = GAPPY.to_pandas().interpolate(limit_direction="both").values
    rival = error(GAPPY.copy(data=interpolated), TRUTH, GAPPY)
    assert error(filled, TRUTH, GAPPY) < 0.7 * rival
    mean = error(GAPPY.fillna(GAPPY.mean("time")), TRUTH, GAPPY)
    assert_allclose(model.validation["rmse"], [error(filled, TRUTH, GAPPY), rival, mean], rtol=0.4)
    assert f"RMSE {model.validation['rmse']['model']:.3g} K" in repr(model)
    assert "read as an array: 300 samples along time; 6 nodes along site (0, 10," in repr(model)


def test_intervals_hold_their_share_of_new_values():
    model, truth = dg.fit_model(with_gaps(field(1500)), sample_dims="time"), field(2000, seed=5)
    gappy = with_gaps(truth, seed=6)
    for level in (0.5, 0.9):
        low, high = model.interval(gappy, level)
        held = ((low <= truth) & (truth <= high)).values
        assert held[gappy.isnull()].mean() == pytest.approx(level, abs=0.06)
    assert_array_equal(high.where(gappy.notnull()), gappy)


def test_surprise_has_unit_size_and_finds_a_shifted_sensor(model):
    surprise = model.surprise(GAPPY)
    assert float(surprise.std()) == pytest.approx(1, abs=0.15)
    assert_array_equal(surprise.isnull(), GAPPY.isnull())
    assert "units" not in surprise.attrs
    assert abs(model.surprise(GAPPY + 2 * (GAPPY.site == 30))).mean("time").idxmax() == 30


@pytest.mark.parametrize("dtype", ["float64", "float32", "int16", "int32"])
def test_labels_attributes_and_observed_values_are_kept(model, dtype):
    data = (100 * TRUTH).astype(dtype).assign_attrs(units="K", note="kept")
    data = data.assign_coords(height=("site", np.arange(6.0)), campaign="first")
    filled = model.fill(data.where(GAPPY.notnull(), -9999), missing=-9999)
    assert filled.dtype == np.result_type(dtype, np.float32)
    assert filled.min(skipna=False) > -9999
    xr.testing.assert_identical(filled.copy(data=data.values), data)
    assert_array_equal(filled.values[GAPPY.notnull()], data.values[GAPPY.notnull()])


def test_the_model_remembers_what_marks_a_gap(filled, tmp_path):
    marked = GAPPY.fillna(-999)
    dg.fit_model(marked, sample_dims="time", missing=-999).save(tmp_path / "model.zarr")
    assert_allclose(dg.load(tmp_path / "model.zarr").fill(marked), filled)


@pytest.mark.parametrize("kind", ["zarr", "table", "bare", "dask"])
def test_any_source_gives_the_same_fill(kind, filled, tmp_path):
    source = {
        "zarr": lambda: write_zarr(GAPPY, tmp_path / "x.zarr", (70, 4)),
        "table": lambda: GAPPY.to_pandas(),
        "bare": lambda: GAPPY.values,
        "dask": lambda: GAPPY.T.chunk(time=70, site=4),
    }[kind]()
    again = dg.fit_model(source, sample_dims=0 if kind == "bare" else "time").fill(source)
    assert isinstance(again.data, da.Array) == (kind in ("zarr", "dask"))
    assert_allclose(again.T if kind == "dask" else again, filled, atol=1e-6)


def test_new_data_may_be_in_any_order(model, filled):
    order = {"site": [3, 0, 5, 1, 2, 4], "time": np.random.default_rng(0).permutation(300)}
    for data in (GAPPY, GAPPY.chunk(time=100)):
        xr.testing.assert_allclose(model.fill(data.isel(order).T), filled.isel(order).T)
    with pytest.raises(dg.DaskGraphError, match="labels along 'site'"):
        model.fill(GAPPY.assign_coords(site=np.arange(6)))


def test_new_data_may_be_of_any_length(model):
    for length in (2, 17, 9000):
        truth = field(length, seed=3)
        gappy = with_gaps(truth)
        assert error(model.fill(gappy), truth, gappy) < 0.4 * truth.std()
    moment = int(GAPPY.isnull().sum("site").argmax("time"))
    alone = model.fill(GAPPY[moment])
    assert alone.dims == ("site",)
    assert alone.notnull().all()
    xr.testing.assert_allclose(model.fill(GAPPY[[moment]])[0], alone)


def test_windows_join_without_a_seam_on_any_chunks(model, filled, monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "_FILLED_LENGTHS", (16, 64))
    in_windows = model.fill(GAPPY)
    assert error(in_windows, TRUTH, GAPPY) < 1.1 * error(filled, TRUTH, GAPPY)
    assert_array_equal(model.fill(GAPPY.chunk(time=7, site=4)), in_windows)
    stored, store = in_watched_store(GAPPY.T, (4, 110), tmp_path / "x.zarr")
    lazy = model.fill(stored, memory_limit="1MB")
    assert store.fetches == 0
    assert_array_equal(lazy.T, in_windows)


def test_land_stays_missing(sea):
    data, model = sea
    land = data.isnull().all("time")
    for result in (model.fill(data), *model.interval(data)):
        assert (result.isnull() == land).all()
    assert "6 cells had no value" in repr(model)


def test_a_single_tensor():
    truth = field(40, site=12, depth=5)
    gappy = with_gaps(truth)
    filled = dg.fit_model(gappy, sample_dims=None).fill(gappy)
    assert error(filled, truth, gappy) < 0.3 * truth.std()


def test_values_that_cannot_be_negative_stay_so():
    rain = with_gaps(TRUTH.clip(0))
    model = fit_quietly(rain)
    assert model.fill(rain).min() == model.interval(rain, 0.99)[0].min() == 0


def test_samples_across_a_break_are_not_neighbours(model):
    apart = GAPPY.isel(time=np.r_[:100, 200:300])
    assert_allclose(model.fill(apart)[:100], model.fill(GAPPY[:100]))
    absent = model.fill(GAPPY.drop_isel(time=[50, 51]))
    blank = GAPPY.copy()
    blank[50:52] = np.nan
    assert_allclose(absent, model.fill(blank).drop_isel(time=[50, 51]))


def uneven(data):
    hours = np.random.default_rng(0).uniform(0.3, 3, data.sizes["time"]).cumsum()
    return data.assign_coords(time=pd.Timestamp("2020") + pd.to_timedelta(hours, "h"))


@pytest.mark.parametrize("data", [uneven(GAPPY[:9]), GAPPY[:54:6]], ids=["uneven", "slower"])
def test_samples_that_are_spaced_otherwise_are_filled_alone(model, data):
    with pytest.warns(dg.DaskGraphWarning, match="each is filled by itself"):
        filled = model.fill(data)
    assert_allclose(filled, [model.fill(sample) for sample in data], atol=0.01)


def test_times_that_are_numbers_have_a_step_too():
    numbered = GAPPY.assign_coords(time=np.arange(300) / 4)
    with pytest.warns(dg.DaskGraphWarning, match="each is filled by itself"):
        dg.fit_model(numbered, sample_dims="time").fill(numbered[::6])


def test_a_model_of_uneven_samples_does_not_use_time():
    with pytest.warns(dg.DaskGraphWarning) as warned:
        model = dg.fit_model(uneven(GAPPY), sample_dims="time")
    assert any("unevenly spaced" in str(each.message) for each in warned)
    assert "neighbours in time" not in repr(model)


@pytest.mark.parametrize("as_dimension", [True, False])
def test_members_at_different_levels_are_kept_apart(as_dimension):
    levels = 20 * np.random.default_rng(0).normal(size=(4, 6))
    runs = [field(100, seed) + level for seed, level in enumerate(levels)]
    if as_dimension:
        truth = xr.concat(runs, pd.Index(range(4), name="run"))
    else:
        truth = xr.concat(runs, "time").assign_coords(
            time=field(400).time, run=("time", np.arange(400) // 100)
        )
    gappy = with_gaps(truth)
    model = fit_quietly(gappy, truth.dims[:-1], independent="run")
    filled = model.fill(gappy)
    assert error(filled, truth, gappy) < 0.4 * TRUTH.std()
    second = {"run": 1} if as_dimension else {"time": slice(100, 200)}
    assert_allclose(model.fill(gappy[second]), filled[second])
    one_of_each = gappy.isel(time=7) if as_dimension else gappy[7::100]
    assert_allclose(model.fill(one_of_each), [model.fill(one) for one in one_of_each], atol=0.05)


def test_another_sample_dimension_is_never_taken_for_time():
    gappy = with_gaps(xr.concat([field(80, seed) for seed in range(5)], "trial"))
    gappy = gappy.drop_vars("time").rename(time="step")
    model = dg.fit_model(gappy, sample_dims=["trial", "step"])
    for few in (gappy[:, 4], gappy[:, :3]):
        assert_allclose(model.fill(few), [model.fill(trial) for trial in few], atol=0.01)


def test_a_long_record_reads_only_its_windows(monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "_FILLED_LENGTHS", (16, 100))
    monkeypatch.setattr(windows, "_FITTED_VALUES", 1800)
    data = with_gaps(field(4000))
    stored, store = in_watched_store(data, (50, 6), tmp_path / "x.zarr")
    model = dg.fit_model(stored, sample_dims="time")
    assert model.provenance["samples_used"] == 300
    assert 6 <= store.fetches <= 8
    pd.testing.assert_frame_equal(model.validation, fit_quietly(data).validation)


def test_a_killed_fit_resumes(filled, tmp_path):
    stored, store = in_watched_store(GAPPY, (20, 6), tmp_path / "x.zarr")
    options = {"sample_dims": "time", "checkpoint": tmp_path / "work"}
    store.most = 9
    with pytest.raises(OSError, match="the store has gone"):
        dg.fit_model(stored, **options)
    store.most = np.inf
    assert_allclose(dg.fit_model(stored, **options).fill(GAPPY), filled)
    store.fetches = 0
    assert_allclose(dg.fit_model(stored, **options).fill(GAPPY), filled)
    assert store.fetches < 5  # of 15, to see that the data are the same


def test_on_a_cluster(filled, tmp_path):
    path = write_zarr(GAPPY, tmp_path / "x.zarr", (70, 4))
    with scheduler(processes=False) as cluster, Client(cluster):
        cluster.scale(2)
        assert_allclose(dg.fit_model(path, sample_dims="time").fill(path), filled)


def test_a_huge_offset_and_a_constant_cell():
    truth = 1e9 + TRUTH.where(TRUTH.site != 20, 3)
    gappy = with_gaps(truth)
    filled = fit_quietly(gappy).fill(gappy)
    assert error(filled, truth, gappy) < 0.4 * TRUTH.std()
    assert abs(filled - truth).sel(site=20).max() < 0.05


def test_data_that_are_all_alike():
    gappy = with_gaps(xr.full_like(TRUTH[:60], 7))
    model = fit_quietly(gappy)
    assert_allclose([model.fill(gappy), *model.interval(gappy)], 7)
    assert "warning" not in repr(model)


def test_data_without_gaps_give_a_model_for_others():
    model = dg.fit_model(TRUTH, sample_dims="time")
    xr.testing.assert_identical(model.fill(TRUTH), TRUTH)
    assert error(model.fill(GAPPY), TRUTH, GAPPY) < 0.3 * TRUTH.std()


@pytest.mark.parametrize("length", [1, 2, 4])
def test_very_few_samples(length):
    truth = field(length, site=40)
    gappy = with_gaps(truth, 0.1)
    assert error(fit_quietly(gappy).fill(gappy).fillna(truth), truth, gappy) < 1.5 * truth.std()


def test_a_warning_says_when_a_simple_fill_does_better():
    steps = np.random.default_rng(0).standard_cauchy((100, 3))
    gappy = with_gaps(field(100, site=3).copy(data=steps.cumsum(axis=0)))
    with pytest.warns(dg.DaskGraphWarning, match="A simple fill would do better"):
        model = dg.fit_model(gappy, sample_dims="time")
    assert model.validation["rmse"].idxmin() != "model"


def test_what_cannot_be_done_is_refused(model):
    with pytest.raises(MemoryError, match="leave it unstacked"):
        dg.fit_model(da.zeros((50, 30_000)), sample_dims=0)
    with pytest.raises(ValueError, match="Every value is missing"):
        dg.fit_model(GAPPY * np.nan, sample_dims="time")
    with pytest.raises(ValueError, match="too few values"):
        dg.fit_model(TRUTH[:2, :1], sample_dims="time")
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.interval(GAPPY, 90)
    with pytest.raises(ValueError, match="infinite"):
        model.fill(GAPPY.fillna(np.inf))


def test_a_saved_model_is_the_same(sea, tmp_path):
    data, model = sea
    model.save(tmp_path / "model.zarr")
    loaded = dg.load(tmp_path / "model.zarr")
    assert (repr(loaded), loaded.provenance) == (repr(model), model.provenance)
    xr.testing.assert_identical(loaded.fill(data[:, ::-1]), model.fill(data[:, ::-1]))
    with pytest.raises(FileExistsError):
        model.save(tmp_path / "model.zarr")


def test_a_model_of_format_1_still_opens():
    model = dg.load(SAVED / "model-1.zarr")
    assert error(model.fill(GAPPY[:, ::-1]), TRUTH, GAPPY) < 0.3 * TRUTH.std()
    assert model.validation["rmse"].idxmin() == "model"
    assert "site: 6 nodes" in repr(model)
    pyplot.close(model.plot())


def test_the_plot_is_a_stretch_or_a_map(model, sea):
    stretch, maps = model.plot(), sea[1].plot()
    assert [ax.get_ylabel() for ax in stretch.axes] == ["x [K]"]
    assert (maps.axes[0].get_xlabel(), maps.axes[0].get_ylabel()) == ("lon", "lat")
    assert np.ma.getmaskarray(maps.axes[1].collections[0].get_array()).sum() == 6  # the land
    pyplot.close("all")


def test_an_undeclared_mark_gets_a_warning():
    marked = with_gaps(field(100, site=4), 0.05).fillna(-200)
    with pytest.warns(dg.DaskGraphWarning) as caught:
        model = dg.fit_model(marked, sample_dims="time")
    assert any("pass missing=-200." in str(each.message) for each in caught)
    assert "pass missing=-200." in repr(model)


def test_a_station_is_filled_from_its_twin_though_all_share_nearly_all_of_their_variance():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(700, 13)).cumsum(axis=0)
    truth = 30 * walks[:, :1] + 3 * walks[:, 1:].repeat(2, axis=1) + rng.normal(size=(700, 24))
    values = truth.copy()
    values[np.arange(700) % 100 > 84] = values[300:400, 0] = np.nan
    filled = dg.fit_model(values, sample_dims=0).fill(values).values
    assert np.abs(filled - truth)[300:385, 0].mean() < 15  # the stations vary by over 300
