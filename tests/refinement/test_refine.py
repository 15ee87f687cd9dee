"""`refine=True` on known graphs, and together with the other options."""

import warnings

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from processes import scheduler
from truth import counted, write_zarr

import daskgraph as dg
from daskgraph import errors, synthetic
from daskgraph.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

# The plain covariances of this Kronecker product show only the walks of two steps.
HIDDEN = {"a": synthetic.path(8), "b": synthetic.ring(7)}
STRONG = {"a": synthetic.erdos_renyi(8, 0.4, seed=0), "b": synthetic.erdos_renyi(7, 0.4, seed=1)}


def draw(factors=HIDDEN, kind="kronecker", n_samples=3000, snr_db=0, seed=0):
    signals = synthetic.diffused_signals(
        factors, kind, n_samples=n_samples, snr_db=snr_db, seed=seed
    )
    return signals.compute().rename("x")


def refined(data, **options):
    return dg.learn(data, sample_dims="sample", refine=True, **options)


def assert_found(graphs, truth=HIDDEN):
    for mode, weights in truth.items():
        np.testing.assert_array_equal(graphs[mode].adjacency > 0, weights > 0)


def assert_same(graphs, expected):
    for mode, graph in expected.items():
        assert graphs[mode].diagnostics.refined == graph.diagnostics.refined
        assert graphs[mode].diagnostics.reproducibility == graph.diagnostics.reproducibility
        np.testing.assert_allclose(graphs[mode].adjacency, graph.adjacency, atol=1e-6)


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.fixture(scope="module")
def graphs(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # the first estimates' doubts must not be raised
        return refined(data)


def test_a_path_and_an_odd_ring_are_recovered(data, graphs):
    plain = dg.learn(data, sample_dims="sample")
    assert dg.metrics.f1(HIDDEN["b"], plain["b"].adjacency) < 0.5
    assert plain["b"].diagnostics.refined is None
    assert_found(graphs)
    assert graphs.provenance["refine"] is True
    for graph in graphs.values():
        found = graph.diagnostics
        assert (found.refined, found.trusted, found.reproducibility) == (True, True, 1)
        assert 0.3 < found.misfit < 2  # so the count of weighted fibres is about right
        assert_found({graph.mode: graph.strongest(7)}, {graph.mode: HIDDEN[graph.mode]})


def test_a_filter_that_makes_neighbours_vary_oppositely():
    signals = synthetic.diffused_signals(
        HIDDEN, "kronecker", n_samples=3000, response="highpass", seed=0
    )
    assert_found(refined(1e-120 * signals))


def test_a_weak_signal_gains():
    truth = {m: synthetic.erdos_renyi(n, 0.3, seed=n) for m, n in [("a", 12), ("b", 10), ("c", 9)]}
    data = draw(truth, "strong", 100, -10)
    before, after = (
        np.mean([dg.metrics.f1(truth[mode], graph.adjacency) for mode, graph in each.items()])
        for each in (dg.learn(data, sample_dims="sample"), refined(data))
    )
    assert after > max(0.9, before + 0.05)


def test_noise_stays_untrusted_and_keeps_its_first_graphs():
    for seed in range(3):
        noise = np.random.default_rng(seed).standard_normal((200, 7, 6))
        for graph in refined(xr.DataArray(noise, dims=("sample", "a", "b"))).values():
            assert (graph.diagnostics.refined, graph.diagnostics.trusted) == (False, False)
            assert "refine=True" not in " ".join(graph.diagnostics.warnings)


def test_data_that_follow_no_product_keep_their_first_graphs():
    rng = np.random.default_rng(0)
    mixed = rng.standard_normal((4000, 56)) @ rng.standard_normal((56, 56))
    data = xr.DataArray(mixed.reshape(-1, 8, 7), dims=("sample", "a", "b"))
    plain = dg.learn(data, sample_dims="sample", method="log")
    for mode, graph in refined(data, method="log").items():
        assert graph.diagnostics.refined is False
        assert "first estimate was kept" in graph.diagnostics.reason
        xr.testing.assert_identical(graph.adjacency, plain[mode].adjacency)


def test_it_is_suggested_only_where_it_could_help(data):
    with pytest.warns(dg.DaskGraphWarning, match="a: The graph is ambiguous.*refine=True"):
        dg.learn(data, sample_dims="sample")
    weak = draw(STRONG, "cartesian", 30, -10)
    assert "refine=True" in dg.learn(weak, sample_dims="sample")["a"].diagnostics.warnings[0]
    alone = dg.learn(weak, sample_dims=["sample", "b"])["a"].diagnostics
    assert not alone.trusted
    assert "refine" not in " ".join(alone.warnings)


@pytest.mark.parametrize("kind", ["kronecker", "strong"])
def test_chunks_and_budget_change_nothing(kind, tmp_path):
    data = draw(HIDDEN if kind == "kronecker" else STRONG, kind, 1000)
    store = write_zarr(data.transpose("a", "sample", "b"), tmp_path / "x.zarr", (3, 1000, 2))
    options = {"sample_dims": "sample", "refine": True, "memory_limit": "700kB"}
    plan = dg.plan(store, **options)
    assert plan.peak_memory <= 700_000
    assert (
        plan.reads > dg.plan(store, **options | {"refine": False}).reads + 2
    )  # a whole series of every cell does not fit
    expected = refined(data)
    assert any(graph.diagnostics.refined for graph in expected.values())
    assert_same(dg.learn(store, **options), expected)


def test_the_plan_counts_the_reads_and_a_checkpoint_saves_them(data, graphs, tmp_path):
    lazy, reads = counted(data, (500, -1, -1))
    assert dg.plan(lazy, sample_dims="sample", refine=True).reads == 3
    delayed = refined(lazy, compute=False)
    assert not reads
    assert_same(delayed.compute(), graphs)
    assert set(reads.values()) == {3}

    refined(lazy, checkpoint=tmp_path)
    reads.clear()
    assert_same(refined(lazy, checkpoint=tmp_path), graphs)
    assert sum(reads.values()) <= 3  # for the fingerprint, where three reads would be 18


def test_with_gaps_a_dead_node_and_an_offset(data):
    flawed = (1e6 + data).where(np.random.default_rng(0).random(data.shape) > 0.1).pad(a=(0, 1))
    graphs = refined(flawed.drop_vars("a", errors="ignore"), standardize=True)
    assert_found(graphs, HIDDEN | {"a": np.pad(HIDDEN["a"], (0, 1))})


def test_with_cleaning(data):
    rng = np.random.default_rng(0)
    flawed = data + np.linspace(-9, 9, 3000)[:, None, None] * rng.standard_normal((8, 7))
    flawed[:1500, :3] = np.nan
    graphs = refined(flawed, clean=["trend", "outages"])
    assert_found(graphs)
    assert np.ptp(graphs["a"].adjacency.values[HIDDEN["a"] > 0]) < 0.25
    assert not refined(flawed)["a"].diagnostics.trusted


def test_each_group_is_refined_as_if_alone(data, graphs):
    other = draw(STRONG, "strong", 500) + 5
    parts = [each.drop_vars(each.coords) for each in (data, other, 0 * other)]
    by = np.repeat([0, 1, 2], [3000, 500, 500])
    groups = dg.learn_groups(xr.concat(parts, "sample"), by, sample_dims="sample", refine=True)
    assert_same(groups[0], graphs)
    assert_same(groups[1], refined(other))
    assert (groups[2]["a"].n_edges, groups[2]["a"].diagnostics.refined) == (0, False)


def test_stability_is_that_of_the_refined_graph(data):
    graph = refined(data, stability=2)["b"]
    np.testing.assert_array_equal(graph.stability, HIDDEN["b"])


@pytest.mark.parametrize("modes", [None, ["a", "b"]])
def test_a_dimension_of_repeats_does_no_harm(data, modes):
    repeats = xr.DataArray(data.values.reshape(-1, 3, 8, 7), dims=("sample", "run", "a", "b"))
    assert_found(refined(repeats.transpose("sample", "a", "run", "b"), modes=modes))


def test_a_single_tensor():
    truth = {mode: synthetic.erdos_renyi(30, 0.12, seed=n) for n, mode in enumerate("abc")}
    tensor = draw(truth, "strong", 1).isel(sample=0, drop=True)
    before, after = (
        np.mean([dg.metrics.f1(truth[mode], graph.adjacency) for mode, graph in each.items()])
        for each in (
            dg.learn(tensor, sample_dims=None, method="log", refine=r) for r in (False, True)
        )
    )
    assert after > before


def test_a_single_mode_keeps_its_graph_and_reads_no_more(data):
    assert dg.plan(data, sample_dims="sample", modes="a", refine=True).reads == 1
    with pytest.warns(dg.DaskGraphWarning) as caught:
        assert refined(data, modes="a")["a"].diagnostics.refined is False
    assert any("refine=True changed nothing" in str(each.message) for each in caught)


def test_what_cannot_be_refined_is_refused(data):
    with pytest.raises(errors.InputError, match="cannot work from covariances"):
        refined(dg.mode_covariances(data, sample_dims="sample"))
    with pytest.raises(errors.InputError, match="all together"):
        refined(data, method="biglasso")
    with pytest.raises(errors.InputError, match="eigenvectors"):
        refined(data, method="local")
    with pytest.raises(TypeError, match="True or False"):
        dg.learn(data, sample_dims="sample", refine="yes")
    maps, reads = counted(xr.DataArray(np.zeros((4, 60, 60, 60))), (4, 10, 10, 10))
    assert dg.plan(maps, sample_dims="dim_0", memory_limit="16MB").reads > 0
    with pytest.raises(errors.LimitError, match="whole sample"):
        dg.learn(maps, sample_dims="dim_0", memory_limit="16MB", refine=True)
    assert not reads


def test_on_a_cluster(data, graphs, tmp_path):
    store = write_zarr(data, tmp_path / "x.zarr", (500, 8, 7))
    with scheduler(processes=False, threads_per_worker=1) as cluster, Client(cluster):
        cluster.scale(1)  # so the task that refines must give up its one thread while it waits
        assert_same(refined(store, compute=False).compute(), graphs)


def test_from_the_command_line_to_a_saved_result(data, graphs, tmp_path):
    store, output = write_zarr(data, tmp_path / "x.zarr"), tmp_path / "graphs.zarr"
    assert (
        main(["learn", str(store), "--sample-dims", "sample", "--refine", "-o", str(output)]) == 0
    )
    loaded = dg.load(output)
    assert_same(loaded, graphs)
    assert loaded.provenance["refine"] is True
