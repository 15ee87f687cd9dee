import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import logm
from scipy.signal import lfilter
from scipy.stats import pearsonr

from daskgraph.regions import grid, links, ward

NO_EDGES = np.empty((2, 0), int)


def same_partition(first, second):
    return np.array_equal(np.equal.outer(first, first), np.equal.outer(second, second))


def one_pair_at_a_time(points, weights, count):
    def within(nodes):
        mean = np.average(points[nodes], axis=0, weights=weights[nodes])
        return weights[nodes] @ np.square(points[nodes] - mean).sum(axis=1)

    regions = [[node] for node in range(len(points))]
    while len(regions) > count:
        a, b = min(
            itertools.combinations(regions, 2),
            key=lambda pair: within(pair[0] + pair[1]) - within(pair[0]) - within(pair[1]),
        )
        a += regions.pop(regions.index(b))
    return [next(n for n, own in enumerate(regions) if node in own) for node in range(len(points))]


@pytest.mark.parametrize("count", [2, 5, 9])
def test_on_a_complete_graph_rounds_give_wards_own_answer(count):
    rng = np.random.default_rng(count)
    points, weights = rng.normal(size=(14, 3)), rng.uniform(0.1, 3, 14)
    labels = ward.merge(points.astype("f4"), weights, np.stack(np.triu_indices(14, 1)), count)
    assert same_partition(labels, one_pair_at_a_time(points, weights, count))


def test_equal_nodes_merge_in_few_rounds(monkeypatch):
    rounds, choose = [], ward._cheapest_pairs
    monkeypatch.setattr(ward, "_cheapest_pairs", lambda *a: rounds.append(1) or choose(*a))
    chain = np.stack([np.arange(4999), np.arange(1, 5000)])
    labels = ward.merge(np.ones((5000, 2), "f4"), np.ones(5000), chain, 3)
    assert np.count_nonzero(np.diff(labels)) == 2 == labels.max()
    assert len(rounds) < 100


def stacked(**coords):
    shape = [len(each) for each in coords.values()]
    return xr.DataArray(np.zeros(shape), coords, list(coords)).stack(cell=list(coords))


@pytest.mark.parametrize(
    ("longitudes", "joined"),
    [
        ([0, 90, 180, 270], {(0, 90), (90, 180), (180, 270), (0, 270)}),
        ([0, 10, 20], {(0, 10), (10, 20)}),
        ([0, 10, 340, 350], {(0, 10), (340, 350), (0, 350)}),
    ],
)
def test_a_grid_closes_only_where_its_longitudes_do(longitudes, joined):
    nodes = stacked(lat=[10, 0], lon=longitudes)
    ends = nodes.lon.values[grid.grid_edges(nodes)]
    assert {tuple(sorted(pair)) for pair in ends.T if pair[0] != pair[1]} == joined
    assert ends.shape[1] == 2 * len(joined) + len(longitudes)


def test_cells_count_by_their_area_and_stations_do_not():
    nodes = stacked(lat=[90, 30, -30, -90], lon=[0, 120, 240])
    areas = grid.cell_areas(nodes).reshape(4, 3)
    np.testing.assert_allclose(areas[0].sum() / areas.sum(), (1 - np.sin(np.pi / 3)) / 2)
    stations = stacked(lat=[0, 30, 60], lon=[0, 10, 20])[[0, 4, 8]]
    assert grid.cell_areas(stations) is None
    assert grid.cell_areas(stacked(y=[0, 30, 60], x=[0, 10])) is None


def test_a_pair_has_the_textbook_figures():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(200, 4))
    series[:, 3] -= 0.4 * series[:, 0]
    pairs = links.far_pairs(series[:, None], np.arange(200), np.array([[0], [1]]))
    assert len(pairs) == 5
    link = pairs.set_index(["source", "target"]).loc[0, 3]
    expected = pearsonr(series[:, 0], series[:, 3])
    assert link.correlation == pytest.approx(expected.statistic)
    assert link.strength == pytest.approx(logm(np.corrcoef(series.T))[0, 3])
    assert link.p_value == pytest.approx(5 * expected.pvalue, rel=0.3)


@pytest.mark.parametrize(
    ("runs", "length", "cells", "memory"), [(1, 300, 1, 0.9), (40, 8, 1, 0.95), (1, 100, 6, 0)]
)
def test_independent_series_are_seldom_linked(runs, length, cells, memory):
    rng, false = np.random.default_rng(0), 0
    for _ in range(100):
        noise = rng.normal(size=(runs, length, 1, 8)) + rng.normal(0, 0.3, (runs, length, cells, 8))
        noise[:, 0] /= np.sqrt(1 - memory**2)
        series = lfilter([1], [1, -memory], noise, axis=1).reshape(-1, cells, 8)
        pairs = links.far_pairs(series, np.arange(runs).repeat(length), NO_EDGES)
        false += pairs.p_value.min() <= 0.05
    assert false <= 9


@pytest.mark.parametrize("names", [("latitude", "longitude"), ("row", "column")])
def test_a_globe_is_known_by_its_names_or_its_units(names):
    usual = stacked(lat=[0, 30, 60], lon=[0, 120, 240])
    nodes = usual.rename(dict(zip(("lat", "lon"), names, strict=True)))
    if "row" in names:
        nodes.row.attrs["units"], nodes.column.attrs["units"] = "degrees_north", "degrees_east"
    np.testing.assert_array_equal(grid.cell_areas(nodes), grid.cell_areas(usual))
    np.testing.assert_array_equal(grid.grid_edges(nodes), grid.grid_edges(usual))
