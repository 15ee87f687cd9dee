"""The local solve from a store: what it finds, and that no way of running it changes that."""

import distributed
import numpy as np
import processes
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from truth import counted, write_zarr

import daskgraph as dg
from daskgraph.cli import main
from daskgraph.large import screen_tasks, sketch
from daskgraph.pipeline import route

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

LAT, LON = 10, 15
GRID = scipy.sparse.kronsum(
    *(scipy.sparse.csr_array(dg.synthetic.path(n)) for n in (LON, LAT)), "csr"
)
HOW = {"sample_dims": "time", "stack": {"cell": ("lat", "lon")}, "method": "local"}


def maps(n_samples=400, **others):
    factors = {"lat": dg.synthetic.path(LAT), "lon": dg.synthetic.path(LON), **others}
    how = {"response": "heat", "snr_db": 10, "seed": 0, "sample_dim": "time"}
    data = dg.synthetic.diffused_signals(factors, n_samples=n_samples, **how).compute()
    return (data + 280).assign_coords(lat=np.arange(LAT), lon=2.0 * np.arange(LON)).rename("x")


DATA = maps()


@pytest.fixture(autouse=True)
def several_bands_and_a_real_sketch(monkeypatch):
    monkeypatch.setattr(screen_tasks, "BAND_NODES", (64, 64))
    monkeypatch.setattr(sketch, "BUCKETS", 256)


def assert_same(found, expected):
    assert_allclose(found.scores, expected.scores, atol=1e-5)
    assert_array_equal(found.adjacency > 0, expected.adjacency > 0)


def test_with_few_samples_it_gives_what_the_whole_covariance_gives():
    data = DATA[:200].where(np.random.default_rng(0).random((200, LAT, LON)) > 0.05)
    covariances = dg.mode_covariances(data, sample_dims="time", stack=HOW["stack"])
    assert_same(dg.learn(data, **HOW)["cell"], dg.learn(covariances, method="local")["cell"])


def test_the_source_its_chunks_and_the_budget_change_nothing(tmp_path):
    expected = dg.learn(DATA, **HOW)["cell"]
    assert dg.metrics.f1(GRID, expected) > 0.99
    assert expected.diagnostics.trusted
    assert expected.diagnostics.reproducibility > 0.95
    for source, options in [
        (write_zarr(DATA, tmp_path / "series", (400, 5, 5)), {"memory_limit": "2MB"}),
        (DATA.chunk(time=90, lon=4) * 1e-30, {"standardize": True}),
        (DATA.transpose("lon", "time", "lat"), {}),
    ]:
        assert_same(dg.learn(source, **HOW, **options)["cell"], expected)


def test_land_and_a_common_signal_are_set_aside_and_other_modes_learned_as_usual():
    data = maps(level=dg.synthetic.path(4))
    data = data.where(data.lon > 0).where(data.lat > 0, 273.15)
    data = data + (data.lat > 0) * xr.DataArray(30 * np.sin(np.arange(400) ** 2.0), dims="time")
    graphs = dg.learn(data, **HOW)
    sea = ((data.lat > 0) & (data.lon > 0)).values.ravel()
    assert dg.metrics.f1(GRID * sea * sea[:, None], graphs["cell"]) > 0.97
    assert "set aside: 1 signal" in graphs["cell"].diagnostics.reason
    assert_array_equal(graphs["cell"].degrees().unstack() > 0, sea.reshape(LAT, LON))
    usual = dg.learn(data, sample_dims="time", modes="level")["level"]
    assert_allclose(graphs["level"].adjacency, usual.adjacency, atol=1e-6)
    assert graphs.provenance["modes"] == list(graphs) == ["cell", "level"]


def test_edges_too_weak_for_the_sketch_get_a_larger_one_or_are_reported(monkeypatch):
    monkeypatch.setattr(sketch, "BUCKETS", 4)
    assert dg.metrics.f1(GRID, dg.learn(DATA, **HOW)["cell"]) > 0.97
    monkeypatch.setattr(sketch, "MOST_BUCKETS", 4)
    coarse = dg.learn(DATA, **HOW)["cell"]
    assert dg.metrics.f1(GRID, coarse) < 0.9
    assert "weak edges" in coarse.diagnostics.flaws


def test_each_group_gets_the_graph_of_its_own_samples():
    season = xr.DataArray(np.arange(400) // 7 % 3, dims="time", name="season")
    data = DATA.where(season < 2)
    groups = dg.learn_groups(data, season, **HOW)
    assert_same(groups[1]["cell"], dg.learn(data[season.values == 1], **HOW)["cell"])
    assert (groups[2]["cell"].n_edges, groups[2]["cell"].diagnostics.trusted) == (0, False)


@pytest.mark.parametrize("flaw", ["cycles", "memory"])
def test_a_flaw_is_reported_and_clean_mends_it(flaw):
    phases = np.random.default_rng(0).uniform(0, 7, (LAT, LON))
    cycle = 15 * np.sin(2 * np.pi * np.arange(400)[:, None, None] / 40 + phases)
    data = (DATA + cycle if flaw == "cycles" else (DATA - 280).cumsum("time")).chunk(time=90)
    assert flaw in dg.learn(data, **HOW)["cell"].diagnostics.flaws
    cleaned = dg.learn(data, clean=True, **HOW)["cell"]
    assert dg.metrics.f1(GRID, cleaned) > 0.99
    assert cleaned.diagnostics.trusted


def test_outages_are_reported_as_beyond_mending():
    data = DATA.where((DATA.time > 250) | (DATA.lat > 3))
    assert "outages" in dg.learn(data, clean=True, **HOW)["cell"].diagnostics.flaws


def test_a_pole_counts_as_one_node_however_many_cells_it_has():
    cells = DATA.values.reshape(len(DATA), -1)
    pole = cells[:, :1] * np.linspace(1, 3, 360)
    alone, graph = (
        dg.learn(x.astype("f4"), sample_dims=0, method="local")["dim_1"]
        for x in (cells, np.c_[cells, pole])
    )
    weights = graph.to_sparse().toarray()
    assert_allclose(weights[:150, :150], alone.adjacency, atol=0.1)
    assert (weights[150:, 1:150] == weights[0, 1:150]).all()
    assert (graph.diagnostics.trusted, graph.diagnostics.singular) == (True, True)
    assert "identical up to scale, or nearly: '0', '150'" in graph.diagnostics.warnings[0]
    assert "set aside" not in graph.diagnostics.reason


def test_a_checkpoint_resumes_from_any_of_its_pieces(tmp_path):
    store = write_zarr(DATA, tmp_path / "x", (100, LAT, LON))
    expected = dg.learn(store, checkpoint=tmp_path / "kept", **HOW)["cell"]
    pieces = sorted((tmp_path / "kept").glob("*.npz"))
    for piece in pieces[::2]:
        piece.unlink()
    written = [piece.stat().st_mtime_ns for piece in pieces[1::2]]
    assert_same(dg.learn(store, checkpoint=tmp_path / "kept", **HOW)["cell"], expected)
    assert [piece.stat().st_mtime_ns for piece in pieces[1::2]] == written
    assert sorted((tmp_path / "kept").glob("*.npz")) == pieces


def test_auto_finishes_a_checkpoint_of_covariances_that_it_would_not_have_begun(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(route, "CHEAP_NODES", 100)
    how = {"sample_dims": "time", "stack": HOW["stack"]}
    assert dg.learn(DATA[:120], **how).provenance["local_modes"] == ["cell"]
    dg.mode_covariances(DATA[:120], checkpoint=tmp_path, **how)
    assert "local_modes" not in dg.learn(DATA[:120], checkpoint=tmp_path, **how).provenance


def test_a_lazy_call_on_a_cluster_survives_the_loss_of_a_worker(tmp_path):
    store, dies = write_zarr(DATA[:200], tmp_path / "x", (50, LAT, LON)), tmp_path / "died"
    expected, plugins = dg.learn(store, **HOW)["cell"], [processes.DieOnce("screen", 1, dies)]
    with (
        processes.scheduler() as cluster,
        distributed.Client(cluster) as client,
        processes.worker(cluster.scheduler_address, plugins),
        processes.worker(cluster.scheduler_address, plugins),
    ):
        client.wait_for_workers(2)
        assert_same(dg.learn(store, compute=False, **HOW).compute()["cell"], expected)
    assert dies.exists()


def test_the_plan_counts_the_reads():
    lazy, reads = counted(DATA, (100, LAT, LON))
    plan = dg.plan(lazy, **HOW)
    assert not reads
    dg.learn(lazy, **HOW)
    assert set(reads.values()) == {plan.reads}
    assert "'local', screened in 6 tasks" in repr(plan)


def test_the_command_saves_a_sparse_graph_that_loads_and_exports(tmp_path):
    store, saved = write_zarr(DATA, tmp_path / "x"), tmp_path / "graphs.zarr"
    words = ["--sample-dims", "time", "--stack", "cell", "lat", "lon", "--method", "local"]
    assert main(["learn", str(store), *words, "-o", str(saved)]) == 0
    assert main(["export", str(saved), "-o", str(tmp_path / "edges.csv")]) == 0
    graph, expected = dg.load(saved)["cell"], dg.learn(DATA, **HOW)["cell"]
    assert_same(graph, expected)
    assert graph.strongest(9).n_edges == 9
    assert graph.strongest(9).adjacency.chunks == graph.adjacency.chunks == ((150,), (150,))
    assert graph.adjacency.indexes["cell"].equals(expected.adjacency.indexes["cell"])
    assert dg.metrics.f1(expected, graph.to_sparse()) == 1
    assert len((tmp_path / "edges.csv").read_text().splitlines()) == 1 + graph.n_edges
    with xr.open_datatree(saved, engine="zarr") as tree:
        assert max(item.ndim for item in tree["cell"].variables.values()) == 1


def empty(**sizes):
    return xr.DataArray(np.broadcast_to(np.float32(0), tuple(sizes.values())), dims=list(sizes))


@pytest.mark.parametrize(
    ("sizes", "options", "local"),
    [
        ({"node": 1500}, {}, False),
        ({"node": 3000}, {}, True),
        ({"node": 3000}, {"stability": True}, False),
        ({"node": 3000}, {"method": "log"}, False),
        ({"node": 3000, "level": 10}, {}, False),
        ({"node": 2_000_000}, {}, True),
        ({"lat": 721, "lon": 1440}, {"stack": {"node": ("lat", "lon")}}, True),
    ],
)
def test_auto_streams_a_mode_that_is_too_large_or_outnumbers_its_fibres(sizes, options, local):
    plan = dg.plan(empty(time=500, **sizes), sample_dims="time", memory_limit="9GB", **options)
    assert list(plan.screening_tasks) == ["node"] * local


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ({"station": 500, "time": 20_000}, {}, 'sample_dims.*method="local"'),
        ({"station": 30, "record": 20_000}, {}, 'sample_dims.*method="local"'),
        ({"time": 500, "node": 20_000}, {"stability": True}, "without stability"),
        ({"time": 500, "node": 20_000}, {"refine": True}, "refine needs"),
        ({"time": 500, "node": 20_000}, {"clean": ["outages"]}, "cannot mend outages"),
        ({"time": 500, "node": route.MAX_LOCAL_NODES + 1}, {}, "limit of 4,000,000"),
    ],
)
def test_what_it_cannot_take_is_refused_at_once(sizes, options, message):
    with pytest.raises(MemoryError, match=message):
        dg.learn(empty(**sizes), sample_dims=next(iter(sizes)), **options)
