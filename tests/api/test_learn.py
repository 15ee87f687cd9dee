"""From data to graphs: results, warnings, groups and stability."""

import warnings

import numpy as np
import pytest
import xarray as xr
from truth import assert_grid, counted, grid_data, path_graph

import daskgraph as dg

DATA = grid_data(1000)


def learn(data, **options):
    return dg.learn(data, sample_dims="time", **options)


def assert_same(found, expected):
    assert list(found) == list(expected)
    for mode in expected:
        xr.testing.assert_allclose(found[mode].adjacency, expected[mode].adjacency, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "log", "robust", "ialm", "spectemp", "biglasso", "pgl"])
def test_every_method_returns_a_labelled_adjacency(method):
    for mode, graph in learn(DATA, method=method).items():
        weights = graph.adjacency.values
        assert graph.adjacency.dims == (mode, f"{mode}_2")
        np.testing.assert_array_equal(graph.adjacency[f"{mode}_2"], DATA[mode])
        np.testing.assert_array_equal(weights, weights.T)
        assert (weights.dtype, weights.min(), weights.max(), np.trace(weights)) == ("f8", 0, 1, 0)
        assert weights[path_graph(len(weights)) > 0].min() > 0
        assert graph.diagnostics.method == method


def test_covariances_serve_in_place_of_the_data(tmp_path):
    covariances, direct = dg.mode_covariances(DATA, sample_dims="time"), learn(DATA)
    covariances.save(tmp_path / "c.zarr")
    assert_same(dg.learn(covariances), direct)
    assert_same(dg.learn(tmp_path / "c.zarr"), direct)
    assert list(dg.learn(covariances, modes="lon")) == ["lon"]
    xr.testing.assert_allclose(
        dg.learn_graph(covariances["lat"]).adjacency, direct["lat"].adjacency
    )
    bare = dg.learn_graph(covariances["lat"].values, n_samples=5000)
    np.testing.assert_array_equal(bare.adjacency > 0, path_graph(6) > 0)


def test_templates_serve_in_place_of_a_covariance():
    upper = np.zeros((6, 6))
    upper[[0, 0, 1, 2, 3, 1], [1, 2, 2, 3, 4, 5]] = 1, 0.5, 0.7, 0.9, 0.6, 0.8
    graph = dg.learn_graph(templates=np.linalg.eigh(upper + upper.T)[1], method="spectemp")
    np.testing.assert_allclose(graph.adjacency, upper + upper.T, atol=1e-6)


def test_gaps_need_no_warning():
    data = DATA.where(np.random.default_rng(0).random(DATA.shape) > 0.02)
    data[:, 0, 0] = data[10:20] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_grid(learn(data))


@pytest.mark.parametrize("value", [np.nan, 0.1])
def test_a_dead_node_stays_without_edges(value):
    data = DATA + 280
    data[:, 5] = value
    with pytest.warns(dg.DaskGraphWarning, match=r"lat: .*55\.0") as caught:
        found = learn(data)["lat"].adjacency
    assert caught[0].filename == __file__
    assert not found[5].any()
    xr.testing.assert_allclose(found[:5, :5], learn(data[:, :5])["lat"].adjacency, atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        DATA.isel(lat=[0, 1, 2, 3, 4, 4]),
        grid_data(5, 30, 3),
        DATA - DATA.mean("lat"),
    ],
    ids=["identical nodes", "more nodes than fibres", "nodes that sum to zero"],
)
def test_a_singular_covariance_gives_a_finite_graph_and_a_note(data):
    with pytest.warns(dg.DaskGraphWarning) as caught:
        graph = learn(data, modes="lat")["lat"]
    assert "singular" in " ".join(str(warning.message) for warning in caught)
    assert np.isfinite(graph.adjacency).all()


def test_mixed_units_suggest_standardizing():
    data = DATA * xr.DataArray([1, 1, 1, 1e4, 1, 1e-3], dims="lat")
    with pytest.warns(dg.DaskGraphWarning, match="standardize=True"):
        learn(data)
    assert_same(learn(data, standardize=True), learn(DATA, standardize=True))


def test_noise_is_not_to_be_trusted():
    noise = DATA.copy(data=np.random.default_rng(1).standard_normal(DATA.shape))
    with pytest.warns(dg.DaskGraphWarning, match="trust"):
        graphs = learn(noise)
    assert not any(graph.diagnostics.trusted for graph in graphs.values())
    assert "warning" in repr(graphs)


def test_one_or_two_nodes_give_the_trivial_graph():
    with pytest.warns(dg.DaskGraphWarning):
        graphs = learn(DATA[:, :1, :2])
    assert graphs["lat"].adjacency.values.tolist() == [[0]]
    assert graphs["lon"].adjacency.values.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"stability": 4}])
@pytest.mark.parametrize("gaps", [False, True])
def test_groups_equal_separate_runs(options, gaps):
    data = DATA + DATA.time.dt.month
    data = data.where(DATA < 4) if gaps else data
    groups = dg.learn_groups(data.chunk(time=70), "time.season", sample_dims="time", **options)
    assert list(groups) == ["DJF", "JJA", "MAM", "SON"]
    for season, graphs in groups.items():
        alone = learn(data[data.time.dt.season == season], **options)
        assert_same(graphs, alone)
        np.testing.assert_array_equal(graphs["lat"].stability, alone["lat"].stability)


def test_groups_and_stability_take_one_read_and_skip_unlabelled_samples():
    stage = np.resize([1.0, 2.0, np.nan], 1000)
    lazy, reads = counted(DATA.assign_coords(stage=("time", stage)), (100, 6, 5))
    groups = dg.learn_groups(lazy, "stage", sample_dims="time", stability=2)
    assert set(reads.values()) == {1}
    assert_same(groups[2], learn(DATA[1::3]))
    assert [graphs.provenance["samples"] for graphs in groups.values()] == [334, 333]


def test_groups_along_one_of_several_sample_dimensions():
    data = xr.concat([grid_data(200, seed=n) for n in range(4)], "subject")
    kind = xr.DataArray(["a", "b", "b", "a"], dims="subject")
    groups = dg.learn_groups(data.chunk(time=64), kind, sample_dims=["subject", "time"])
    assert_same(groups["a"], dg.learn(data[[0, 3]], sample_dims=["subject", "time"]))
    with pytest.raises(ValueError, match="along the sample dimensions"):
        dg.learn_groups(data, "lat", sample_dims="time")


def test_stability_is_the_share_of_halves_with_the_edge():
    """With two blocks, the resamples are the first half and the second."""
    halves = [grid_data(500), grid_data(500, seed=1)[:, [0, 1, 2, 3, 5, 4]]]
    data = xr.DataArray(np.concatenate(halves), dims=DATA.dims)
    graphs = dg.learn(dg.mode_covariances(data, sample_dims="time", blocks=2), stability=2)
    swapped = path_graph(6)[np.ix_([0, 1, 2, 3, 5, 4], [0, 1, 2, 3, 5, 4])]
    expected = np.where(graphs["lat"].adjacency > 0, (path_graph(6) + swapped) / 2, 0)
    assert set(np.unique(expected)) == {0, 0.5, 1}
    np.testing.assert_array_equal(graphs["lat"].stability, expected)


def test_an_outage_is_named_but_scattered_gaps_and_a_mask_are_not():
    data = grid_data(2000)
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    data[:, :2, :2] = np.nan
    assert not learn(data)["lat"].diagnostics.warnings
    data[:500, [1, 4]] = np.nan
    with pytest.warns(dg.DaskGraphWarning, match="lat: There are outages") as caught:
        graphs = learn(data, modes="lat")
    names = ", ".join(repr(str(label)) for label in data.lat.values[[1, 4]])
    assert f"at nodes {names}." in str(caught[-1].message)
    assert "outages" in graphs["lat"].diagnostics.warnings[-1]


def test_no_edge_of_noise_is_stable():
    noise = np.random.default_rng(0).standard_normal((2000, 25))
    with pytest.warns(dg.DaskGraphWarning, match="No edge is significant"):
        graph = dg.learn(noise, sample_dims=0, stability=20)["dim_1"]
    assert graph.n_edges > 0
    assert graph.stability.max() < 0.5
