"""Networks on maps, checked against cartopy's own projections and geodesics."""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cartopy.geodesic import Geodesic
from placed_graphs import globe, stations

import daskgraph as dg
from daskgraph.plotting.canvas import place_nodes

plt.switch_backend("agg")

WORLD = globe([-50, -20, 10, 40, 70], 12)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def axes(projection):
    return plt.figure().add_subplot(projection=projection)


def paths(lines):
    return [path.vertices for path in lines.get_paths()]


@pytest.mark.parametrize(
    "projection",
    [
        ccrs.Robinson(15),
        ccrs.PlateCarree(),
        ccrs.PlateCarree(180),
        ccrs.LambertAzimuthalEqualArea(0, 90),
        ccrs.InterruptedGoodeHomolosine(5),
    ],
    ids=lambda projection: type(projection).__name__,
)
def test_every_edge_is_drawn_whole_and_none_crosses_the_map(projection):
    ax = WORLD.plot_network(ax=axes(projection), labels=False, colorbar=False)
    lines, nodes = ax.collections
    at = WORLD.adjacency["lon"].values, WORLD.adjacency["lat"].values
    expected = projection.transform_points(ccrs.PlateCarree(), *at)[:, :2]
    np.testing.assert_allclose(nodes.get_offsets(), expected)
    assert np.ptp(ax.get_xlim()) >= np.ptp(expected[:, 0])
    drawn = 0
    for path in paths(lines):
        assert np.nanmax(np.abs(np.diff(path, axis=0))) < 0.03 * np.ptp(projection.x_limits)
        degrees = ccrs.PlateCarree().transform_points(projection, *path.T)[:, :2]
        drawn += np.nansum(Geodesic().inverse(degrees[:-1], degrees[1:])[:, 0]) / 1000
    assert drawn == pytest.approx(WORLD.to_pandas(positions=True)["distance"].sum(), rel=0.005)


def test_on_plain_axes_an_edge_leaves_at_one_side_and_enters_at_the_other():
    ax = stations([(0, 1)], lon=[5, 355], lat=[0, 10]).plot_network("lon", "lat")
    expected = [[5, 0], [-5, 10], [np.nan, np.nan], [365, 0], [355, 10]]
    np.testing.assert_array_equal(paths(ax.collections[0])[0], expected)


def test_the_far_side_of_the_globe_is_hidden_and_a_chosen_view_is_kept():
    graph = stations(
        [(0, 1), (1, 2)], node=["Accra", "Cairo", "Suva"], lon=[0, 31, 178], lat=[5, 30, -18]
    )
    ax = axes(ccrs.Orthographic())
    ax.set_global()
    graph.plot_network(ax=ax)
    assert [text.get_text() for text in ax.texts] == ["Accra", "Cairo"]
    assert ax.get_xlim() == pytest.approx(ax.projection.x_limits)


def test_given_positions_are_degrees_unless_they_are_too_large():
    graph, projection = stations([(0, 1)], height=[1, 2]), ccrs.Mercator()
    metres = projection.transform_points(ccrs.PlateCarree(), *np.array([[3.0, 9], [40, 50]]))[:, :2]
    for x, y in ([3, 9], [40, 50]), metres.T:
        ax = graph.plot_network(x, y, ax=axes(projection), labels=False, colorbar=False)
        np.testing.assert_allclose(ax.collections[1].get_offsets(), metres)
    with pytest.raises(dg.DaskGraphError, match="no longitude and latitude"):
        graph.plot_network(ax=ax)


def test_arrows_and_vectors_turn_with_the_projection():
    graph = stations([(0, 1)], lon=[90, 90], lat=[60, 70])
    canvas = place_nodes(graph.adjacency, None, None, axes(ccrs.NorthPolarStereo()))
    vectors = canvas.vectors(np.array([[0, 2.0], [3, 0]]))  # north is left here, and east is up
    np.testing.assert_allclose([vectors.U, vectors.V], [[-2, 0], [0, 3]], atol=1e-3)
    canvas.arrows((np.array([1]), np.array([0])))
    head = canvas.ax.collections[-1]
    np.testing.assert_allclose([head.U, head.V], [[1], [0]], atol=1e-6)
    np.testing.assert_allclose(head.get_offsets()[0], canvas.points.mean(axis=0), atol=1)


def test_a_comparison_is_drawn_across_the_date_line():
    values = np.random.default_rng(0).normal(size=(400, 3))
    values[200:, 1] += 2 * values[200:, 0]
    coords = {"lon": ("node", [170, -170, 0]), "lat": ("node", [0, 0, 50])}
    data = xr.DataArray(
        values, coords | {"late": ("time", np.arange(400) >= 200)}, ["time", "node"]
    )
    ax = dg.compare(data, sample_dims="time", by="late")["node"].plot(ax=axes(ccrs.PlateCarree()))
    (rose,) = (lines for lines in ax.collections if lines.get_label() == "rose")
    longitudes = np.abs(paths(rose)[0][:, 0])
    assert (np.nanmin(longitudes), np.nanmax(longitudes)) == pytest.approx((170, 180), abs=0.01)
