"""The search among near cells, its audit, and that no way of running it changes what it finds."""

import collections
import itertools
import logging
import shutil
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import processes
import pytest
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr
from dask.callbacks import Callback
from drawn_cases import in_watched_store
from numpy.testing import assert_allclose, assert_array_equal
from truth import counted, write_zarr

import daskgraph as dg
from daskgraph.cli import main
from daskgraph.large import sketch, windows
from daskgraph.large.passes import LocalPasses
from daskgraph.large.windows import Windows
from daskgraph.pipeline import local_steps
from daskgraph.solvers.local import audit

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

LAT, LON = 20, 30
STACK = {"cell": ("lat", "lon")}
HOW = {"sample_dims": "time", "stack": STACK, "method": "local"}
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(windows, "OWN_CELLS", 36)
    monkeypatch.setattr(windows, "MARGIN", 1 / 2)
    monkeypatch.setattr(audit, "AUDITED", 200)
    monkeypatch.setattr(local_steps, "NEAR_NODES", 100)


def grid(lat=LAT, lon=LON):
    """Its longitudes close a circle."""
    factors = dg.synthetic.ring(lon), dg.synthetic.path(lat)
    return scipy.sparse.kronsum(*map(scipy.sparse.csr_array, factors), "csr")


def maps(truth, n_samples=240, shape=(LAT, LON)):
    """Heat diffusion at 10 dB. Signals made from a grid's eigenvectors would differ by LAPACK."""
    white, noise = np.random.default_rng(0).standard_normal((2, truth.shape[0], n_samples))
    values = scipy.sparse.linalg.expm_multiply(truth / 2, white).T
    values = values + values.std() * noise.T / 10**0.5
    coords = {"lat": np.arange(shape[0]), "lon": np.arange(shape[1]) * 360 / shape[1]}
    return xr.DataArray(values.reshape(-1, *shape), coords, ("time", "lat", "lon"), "x")


def with_far_edges(count):
    first = np.random.default_rng(0).choice(8 * LON, count, replace=False)
    ends = first, first // LON * LON + 10 * LON + (first + LON // 2) % LON
    links = scipy.sparse.csr_array((np.ones(count), ends), (LAT * LON,) * 2)
    return maps(grid() + links + links.T), ends


DATA = maps(grid())
# Land, a lake within it, and a signal that all cells share.
COAST = DATA.where((DATA.lon > 170) | ((DATA.lat == 9) & (abs(DATA.lon - 84) < 13)))
COAST = COAST + xr.DataArray(9 * np.sin(np.arange(240) ** 2.0), dims="time")
COAST = COAST.rename("x").assign_coords(stage=("time", np.arange(240) // 20 % 2))


def assert_same(found, expected):
    assert_allclose(found.scores, expected.scores, atol=1e-5)
    assert_array_equal(found.adjacency > 0, expected.adjacency > 0)
    assert found.diagnostics.reason == expected.diagnostics.reason
    assert found.diagnostics.reproducibility == expected.diagnostics.reproducibility


@pytest.mark.parametrize("shape", [(70, 100), (3, 2000), (25, 21, 40), (40, 2, 70)])
def test_windows_share_out_the_cells_and_hold_their_neighbours_around_every_seam(shape):
    found = Windows.of(pd.MultiIndex.from_product(map(range, shape)))
    cells = np.arange(np.prod(shape)).reshape(shape)
    owns = [found.own(window) for window in range(len(found))]
    assert_array_equal(np.sort(np.concatenate(owns)), cells.ravel())
    for (window, own), step in itertools.product(enumerate(owns), (-3, 3)):
        members = found.members([window])
        assert len(members) <= found.most_members < min(5000, cells.size)
        for axis in range(len(shape)):
            assert np.isin(np.roll(cells, step, axis).ravel()[own], members).all()


def test_the_windows_follow_from_the_labels_and_not_from_what_they_were_selected_from():
    whole = pd.MultiIndex.from_product([range(900, 0, -1), range(200)])
    part = whole[(whole.codes[0] // 70 == 3) & (whole.codes[1] // 80 == 1)]
    rebuilt = pd.MultiIndex.from_tuples(part.tolist())
    assert_array_equal(Windows.of(part).grid, Windows.of(rebuilt).grid)
    assert Windows.of(part).grid.shape == (70, 80)


def test_stations_with_a_latitude_and_a_longitude_are_no_grid():
    stations = pd.MultiIndex.from_arrays(np.random.default_rng(0).random((2, 100)))
    assert Windows.of(stations) is Windows.of(stations.append(stations)[::100]) is None
    with pytest.raises(dg.errors.InputError, match=r"needs a grid.*stack="):
        dg.learn(DATA.values.reshape(240, -1), sample_dims=0, method="local", search="near")
    with pytest.raises(KeyError, match="near"):
        dg.learn(DATA, search="nearby", **HOW)


@pytest.mark.parametrize("false_edges", [10, 100])
def test_noise_seldom_fails_an_audit(false_edges):
    counts = np.random.default_rng(0).poisson(false_edges, (2000, 2))
    assert np.mean([audit.Audit(2000, 8000, *each).has_failed for each in counts]) < 0.06


@pytest.mark.usefixtures("small_windows")
class TestWithSmallWindows:
    def test_it_finds_the_grid_as_all_pairs_do_and_says_how(self):
        near, whole = (dg.learn(DATA, **HOW, search=each)["cell"] for each in ("auto", "all"))
        assert dg.metrics.f1(grid(), near) > 0.99
        assert dg.metrics.f1(whole, near) > 0.99
        said = [(g.search, g.audited, g.far_edges) for g in (near.diagnostics, whole.diagnostics)]
        assert said == [("near", 200, 0), ("all", None, None)]
        assert "no far edge. Up to 1.50% of the nodes" in near.diagnostics.reason
        assert near.diagnostics.trusted

    def test_one_window_of_all_cells_gives_what_all_pairs_give(self, monkeypatch):
        monkeypatch.setattr(windows, "OWN_CELLS", 1024)
        near, whole = (dg.learn(COAST, **HOW, search=each)["cell"] for each in ("near", "all"))
        assert_allclose(near.scores, whole.scores, atol=1e-5)
        assert near.diagnostics.reproducibility == whole.diagnostics.reproducibility

    def test_far_edges_lead_to_all_pairs_or_to_a_warning(self):
        data, ends = with_far_edges(120)
        widened, whole, near = (
            dg.learn(data, **HOW, search=each)["cell"] for each in ("auto", "all", "near")
        )
        assert_array_equal(widened.scores, whole.scores)
        assert np.mean(widened.to_sparse()[ends] > 0) > 0.95
        assert "far edges, so all pairs were screened" in widened.diagnostics.reason
        assert widened.diagnostics.far_edges == near.diagnostics.far_edges > 50
        assert not near.to_sparse()[ends].any()
        assert near.diagnostics.flaws == ("far edges",)

    def test_a_comparison_says_that_its_pooled_graph_lacks_far_edges(self):
        data = with_far_edges(120)[0].assign_coords(stage=COAST.stage)
        with pytest.warns(dg.DaskGraphWarning, match=r'pooled graph.*search="all"'):
            dg.compare(data, "stage", **HOW, search="near")

    def test_a_few_far_edges_are_noted_and_cost_no_trust(self):
        found = dg.learn(with_far_edges(6)[0], **HOW, search="near")["cell"].diagnostics
        assert found.trusted
        assert 'search="all"' in found.warnings[0]

    def test_far_pairs_of_noise_do_not_lead_to_all_pairs(self):
        noise = np.random.default_rng(0).standard_normal(DATA.shape)
        found = dg.learn(DATA + 4 * noise, **HOW)["cell"].diagnostics
        assert (found.search, found.far_edges > 0) == ("near", True)

    def test_a_pole_needs_no_far_edge_but_a_far_copy_is_one(self):
        assert (
            dg.learn(DATA.where(DATA.lat > 0, DATA[:, 0, 0]), **HOW)["cell"].diagnostics.search
            == "near"
        )
        folded = DATA.copy()
        folded[:, 10, 15:25] = folded[:, 2, :10] = np.random.default_rng(0).normal(size=(240, 10))
        graph = dg.learn(folded, **HOW)["cell"]
        assert graph.to_sparse()[2 * LON, 10 * LON + 15] == 1

    @pytest.mark.parametrize("options", [{}, {"clean": ["memory", "trend"], "standardize": True}])
    def test_chunks_memory_and_the_way_of_scoring_change_nothing(
        self, options, tmp_path, monkeypatch
    ):
        monkeypatch.setattr(sketch, "BUCKETS", 200)
        options = options | {"search": "near"}
        data = COAST.where(np.random.default_rng(0).random(COAST.shape) > 0.02)
        expected = dg.learn(data, **HOW, **options)["cell"]
        assert "set aside: 1 signal" in expected.diagnostics.reason
        for source, limit in [
            (write_zarr(data, tmp_path / "series", (240, 5, 10)), "3MB"),
            (data.transpose("lon", "time", "lat").chunk(time=30), None),
        ]:
            assert_same(dg.learn(source, **HOW, **options, memory_limit=limit)["cell"], expected)
        monkeypatch.setattr(LocalPasses, "series_turns", lambda *_: None)
        assert_same(dg.learn(data, **HOW, **options)["cell"], expected)

    def test_the_cells_of_a_lake_find_each_other(self):
        graph = dg.learn(COAST, **HOW)["cell"]
        assert graph.to_sparse()[9 * LON + 7, [9 * LON + 6, 9 * LON + 8]].toarray().all()

    def test_an_array_that_was_stacked_and_thinned_beforehand_has_windows_too(self):
        cells = COAST.stack(STACK).dropna("cell")
        graph = dg.learn(cells, sample_dims="time", method="local")["cell"]
        assert graph.diagnostics.search == "near"
        sea = np.flatnonzero(COAST[0].notnull())
        assert dg.metrics.f1(grid()[sea][:, sea], graph) > 0.98

    def test_each_group_has_its_own_search_and_a_comparison_pools_them(self):
        data = xr.concat([with_far_edges(120)[0], COAST.drop_vars("stage")], "time")
        data = data.assign_coords(stage=("time", np.arange(480) // 240))
        groups = dg.learn_groups(data, "stage", **HOW)
        assert [each["cell"].diagnostics.search for each in groups.values()] == ["all", "near"]
        assert_same(groups[1]["cell"], dg.learn(COAST, **HOW)["cell"])
        assert dg.compare(COAST, "stage", **HOW, search="near")["cell"].p_value > 0.01

    def test_weak_edges_get_a_larger_sketch(self, monkeypatch):
        monkeypatch.setattr(sketch, "BUCKETS", 4)
        assert dg.metrics.f1(grid(), dg.learn(DATA, **HOW, search="near")["cell"]) > 0.97

    def test_a_checkpoint_resumes_from_any_of_its_pieces_with_other_memory(self, tmp_path):
        lazy, reads = counted(COAST, (60, LAT, LON))
        expected = dg.learn(lazy, checkpoint=tmp_path, **HOW)["cell"]
        reads.clear()
        assert_same(dg.learn(lazy, checkpoint=tmp_path, **HOW)["cell"], expected)
        assert sum(reads.values()) <= 4  # the few values that identify the data
        for piece in sorted(tmp_path.glob("*.npz"))[::2]:
            piece.unlink()
        assert_same(
            dg.learn(lazy, checkpoint=tmp_path, memory_limit="3MB", **HOW)["cell"], expected
        )

    @pytest.mark.parametrize("search", ["near", "all"])
    def test_the_plan_counts_the_reads_and_the_tasks(self, search, caplog, tmp_path):
        lazy, store = in_watched_store(DATA, (5, LAT, LON), tmp_path / "x")
        how = HOW | {"search": search, "memory_limit": "1500kB"}
        plan, tasks = dg.plan(lazy, **how), collections.Counter()

        def count(key, *_):
            if not key[0].startswith(("merge", "plan")) or "candidates" in key[0]:
                tasks[caplog.records[-1].args[0]] += 1

        caplog.set_level(logging.DEBUG, "daskgraph.pipeline.step")
        with Callback(pretask=count):
            dg.learn(lazy, **how)
        assert store.fetches == 48 * plan.reads
        for step in plan.steps:
            if step.tasks and not step.only_if:
                assert step.tasks == pytest.approx(tasks[step.name], rel=0.1, abs=4), step

    def test_the_command_takes_the_search_and_the_saved_graph_names_it(self, tmp_path):
        store, saved = write_zarr(DATA, tmp_path / "x"), tmp_path / "graphs.zarr"
        words = ["--sample-dims", "time", "--stack", "cell", "lat", "lon", "--method", "local"]
        assert main(["learn", str(store), *words, "--search", "all", "-o", str(saved)]) == 0
        assert dg.load(saved)["cell"].diagnostics.search == "all"

    @pytest.mark.parametrize(("name", "search"), [("3-local", "all"), ("4", "near")])
    def test_a_saved_checkpoint_is_finished_by_its_own_search(
        self, name, search, tmp_path, monkeypatch
    ):
        monkeypatch.undo()
        monkeypatch.setattr(local_steps, "NEAR_NODES", 10)
        data = xr.DataArray(np.load(SAVED / "data.npy").reshape(40, 9, 10), dims=DATA.dims)
        checkpoint = shutil.copytree(SAVED / f"checkpoint-{name}", tmp_path / "checkpoint")
        before = {piece: piece.stat().st_mtime_ns for piece in checkpoint.glob("*.npz")}
        graph = dg.learn(data, checkpoint=checkpoint, **HOW)["cell"]
        assert_same(graph, dg.learn(data, search=search, **HOW)["cell"])
        assert {piece: piece.stat().st_mtime_ns for piece in checkpoint.glob("*.npz")} == before


def test_a_cluster_holds_the_mends_and_the_patches_and_survives_the_loss_of_a_worker(tmp_path):
    data = maps(grid(8, 300), 100, (8, 300)) + xr.DataArray(np.arange(100.0) % 7, dims="time")
    store, dies = write_zarr(data.rename("x"), tmp_path / "x", (25, 8, 300)), tmp_path / "died"
    how = HOW | {"search": "near", "clean": ["outliers", "trend"]}
    expected, plugins = dg.learn(store, **how)["cell"], [processes.DieOnce("scores", 1, dies)]
    with (
        processes.scheduler() as cluster,
        distributed.Client(cluster) as client,
        processes.worker(cluster.scheduler_address, plugins),
        processes.worker(cluster.scheduler_address, plugins),
    ):
        client.wait_for_workers(2)
        assert_same(dg.learn(store, **how)["cell"], expected)
        assert_same(dg.learn(store, compute=False, **how).compute()["cell"], expected)
    assert dies.exists()
