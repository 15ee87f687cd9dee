import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from drawn_cases import in_watched_store
from matplotlib.figure import Figure

import daskgraph as dg
from daskgraph.cli.run import main
from daskgraph.errors import InputError, StorageError
from daskgraph.regions import passes

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(constant or always missing|graph is trivial|not to be trusted)"
)

BANDS = np.arange(8) // 2  # of longitudes. The first and the last vary oppositely
OPTIONS = {"sample_dims": "time", "stack": {"cell": ("lat", "lon")}, "method": "log"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(300, 4))
    signals[:, 3] = 0.8 * signals[:, 3] - 0.6 * signals[:, 0]
    values = 280 + signals[:, None, BANDS] + 0.5 * rng.normal(size=(300, 4, 8))
    values[:, 0, 0], values[:, 3, 7], values[:20, 1, 2] = np.nan, 271.3, np.nan
    coords = {
        "time": pd.date_range("2001", periods=300),
        "lat": [0.0, 20, 40, 60],
        "lon": np.arange(8) * 10.0,
    }
    return xr.DataArray(values, coords, list(coords), name="x")


@pytest.fixture(scope="module")
def graphs(data):
    return dg.learn(data, **OPTIONS)


@pytest.fixture(scope="module")
def regions(data, graphs):
    return dg.find_regions(data, graphs, 4)


def test_planted_regions_and_their_link_are_found(regions):
    expected = np.tile(BANDS, (4, 1)).astype(float)
    expected[0, 0] = expected[3, 7] = np.nan
    np.testing.assert_array_equal(regions.labels.unstack(), expected)
    (link,) = regions.links.itertuples()
    assert (link.source, link.target) == (0, 3)
    assert link.correlation == pytest.approx(-0.6, abs=0.1)
    assert "0 and 3: strength -" in repr(regions)


def test_series_are_means_by_area_of_the_values_that_are_there(data, regions):
    labels, area = regions.labels.unstack(), np.cos(np.radians(data.lat))
    anomalies = data - data.mean("time")
    means = [anomalies.where(labels == n).weighted(area).mean(["lat", "lon"]) for n in range(4)]
    np.testing.assert_allclose(regions.series, np.transpose(means), atol=1e-10)
    lost = anomalies - regions.series.isel(region=labels.fillna(0).astype(int)).where(labels >= 0)
    share = 1 - (area * lost**2).sum() / (area * anomalies**2).sum()
    assert regions.variance_kept == pytest.approx(float(share))


def test_the_series_are_data_for_the_other_functions(regions):
    series = regions.series
    assert dg.learn(series, sample_dims="time", method="log")["region"].n_nodes == 4
    series = series.assign_coords(half=series.time.dt.month > 5)
    assert dg.compare(series, "half", sample_dims="time")["region"].p_value > 0.05


def test_the_series_show_which_region_leads(data, graphs):
    western = data.shift(lon=2).where(data.lon.isin([40, 50]), 0)
    pushed = (data + 0.6 * western + 0.6 * western.shift(time=1))[21:]
    series = dg.find_regions(pushed, graphs, 4).series
    between = dg.learn(series, sample_dims="time", method="log")
    leads = dg.find_leads(series, between)["region"].to_pandas()
    assert leads[["source", "target"]].values.tolist() == [[1, 2]]


def test_weights_may_be_a_map_a_name_or_numbers(data, graphs):
    weights = xr.DataArray([0, 1, 1, 5], {"lat": data.lat})
    given = [weights[::-1], "share", weights.values.repeat(8)]
    first, *others = (
        dg.find_regions(data.assign_coords(share=weights), graphs, 4, weights=each)
        for each in given
    )
    assert first.labels.unstack()[0].isnull().all()
    band = (data - data.mean("time"))[:, :, 4:6].weighted(weights).mean(["lat", "lon"])
    np.testing.assert_allclose(first.series[:, 2], band, atol=1e-10)
    for other in others:
        xr.testing.assert_identical(other.series, first.series)


def test_stations_are_matched_by_label_and_no_region_spans_two_pieces(data):
    stations = data[:, 2, :6].rename(lon="station").assign_coords(station=list("abcdef"))
    graph = dg.learn(stations, sample_dims="time", method="log")["station"]
    pieces = np.array([0, 0, 0, 1, 2, 2])
    edges = graph.adjacency.copy(data=np.equal.outer(pieces, pieces) - np.eye(6))
    graphs = {"station": dataclasses.replace(graph, adjacency=edges)}
    with pytest.warns(dg.DaskGraphWarning, match="3 pieces"):
        labels = dg.find_regions(stations[:, [3, 0, 5, 1, 4, 2]], graphs, 2).labels
    np.testing.assert_array_equal(labels.sortby("station"), [0, 0, 0, np.nan, 1, 1])


def test_other_modes_stay_in_the_series_and_uncentred_data_keep_their_level(data):
    data = data[:, 1:3].fillna(280)
    graphs = dg.learn(data, sample_dims="time", method="log", center=False)
    with pytest.raises(InputError, match="Give mode="):
        dg.find_regions(data, graphs, 1)
    series = dg.find_regions(data, graphs, 8, mode="lon").series
    assert series.dims == ("time", "lat", "region")
    np.testing.assert_allclose(series, data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 31}, "30 nodes"),
        ({"count": 0}, "number of regions"),
        ({"count": 2, "level": 5}, "p-value"),
        ({"count": 2, "weights": -np.ones(32)}, "negative"),
        ({"count": 2, "weights": np.ones(5)}, "each of the 32"),
        ({"count": 2, "weights": xr.DataArray([1.0], {"lat": [0.0]})}, "labels along 'lat'"),
    ],
)
def test_bad_arguments_are_refused(data, graphs, arguments, message):
    with pytest.raises(InputError, match=message):
        dg.find_regions(data, graphs, **arguments)


def test_a_sketch_of_many_samples_is_the_same_to_the_bit_in_any_chunks(data, graphs, monkeypatch):
    sketches, sketch = [], passes.sketch_nodes
    monkeypatch.setattr(passes, "MOST_BUCKETS", 16)
    monkeypatch.setattr(passes, "LEAST_BUCKETS", 16)

    def watched(*arguments):
        sketches.append(sketch(*arguments))
        return sketches[-1].copy()

    monkeypatch.setattr(passes, "sketch_nodes", watched)
    dg.find_regions(data, graphs, 4)
    dg.find_regions(data.T.chunk(time=47, lat=2), graphs, 4, memory_limit="60kB")
    np.testing.assert_array_equal(*sketches)


def test_work_resumes_after_a_kill(data, graphs, regions, tmp_path):
    stored, store = in_watched_store(data, (300, 2, 8), tmp_path / "data.zarr")
    resources = {"memory_limit": "400kB", "checkpoint": tmp_path / "work"}
    dg.find_regions(stored, graphs, 4, **resources | {"checkpoint": tmp_path / "whole"})
    whole, store.fetches, store.most = store.fetches, 0, store.fetches - 1
    with pytest.raises(StorageError):
        dg.find_regions(stored, graphs, 4, **resources)
    store.fetches, store.most = 0, np.inf
    resumed = dg.find_regions(stored, graphs, 4, **resources)
    assert store.fetches <= whole - 4  # the means and the sketch are not read again
    xr.testing.assert_allclose(resumed.to_dataset(), regions.to_dataset())
    assert dg.find_regions(stored, graphs, 2, **resources).series.notnull().sum() == 600


def test_the_picture_joins_the_linked_regions(regions):
    ax = regions.plot(ax=Figure().subplots())
    (line,) = ax.collections[-1].get_segments()
    assert list(line[:, 0] // 20) == [0, 3]
    assert [text.get_text() for text in ax.texts] == list("0123")
    assert ax.collections[-1].get_label() == "opposed"


def test_the_command_writes_the_dataset(data, graphs, regions, in_tmp_path, capsys):
    data.to_zarr("data.zarr", consolidated=False)
    graphs.save("graphs.zarr")
    words = "regions data.zarr --graphs graphs.zarr --count 4 -o regions.nc --json"
    assert main(words.split()) == 0
    assert json.loads(capsys.readouterr().out)["links"][0]["target"] == 3
    xr.testing.assert_allclose(xr.load_dataset("regions.nc"), regions.to_dataset())
    assert main(words.split()) != 0  # it exists


def test_times_with_a_zone_are_written_in_utc(data, graphs, tmp_path):
    zoned = data.assign_coords(time=data.get_index("time").tz_localize("Asia/Tokyo"))
    dg.find_regions(zoned, graphs, 4).to_dataset().to_netcdf(tmp_path / "regions.nc")
    with xr.open_dataset(tmp_path / "regions.nc") as written:
        assert (written.time.values == data.time.values - np.timedelta64(9, "h")).all()
