"""How the pass runs: reads, memory, task graphs, threads, clusters and progress."""

import asyncio
import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
import zarr
from dask.callbacks import Callback
from dask.utils import key_split
from distributed import Client, get_task_stream
from truth import assert_covariances, assert_grid, counted, grid_data, write_zarr

import daskgraph as dg
from daskgraph.cleaning.inspection import SEARCH_COPIES
from daskgraph.streaming.planner import Workload, plan_sweeps


@pytest.mark.parametrize("gaps", ["none", "mask and steps"])
@pytest.mark.parametrize("compute", [True, False])
def test_each_chunk_is_read_once(gaps, compute):
    data = grid_data()
    if gaps != "none":
        data[:, 0, 0] = data[:70] = data[200] = np.nan
    lazy, reads = counted(data, (30, 6, 5))
    found = dg.mode_covariances(lazy, sample_dims="time", compute=compute)
    assert_covariances(found if compute else found.compute(), data)
    assert list(reads.values()) == [1] * 14


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("budget", ["8MB", "1.2MB", "0.69MB"])
def test_the_plan_counts_the_reads(budget, standardize):
    lazy, reads = counted(grid_data(300, 30, 20), (300, 6, 5))
    options = {"sample_dims": "time", "memory_limit": budget, "standardize": standardize}
    plan = dg.plan(lazy, **options)
    assert not reads
    dg.mode_covariances(lazy, **options)
    assert set(reads.values()) == {plan.reads}


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"checkpoint": "work"}])
def test_compute_false_reads_nothing(options, in_tmp_path):
    lazy, reads = counted(grid_data(), (100, 6, 5))
    graphs = dg.learn(lazy, sample_dims="time", compute=False, **options)
    assert dask.is_dask_collection(graphs)
    assert not reads
    assert_grid(graphs.compute())


def test_each_factor_is_solved_in_an_independent_task():
    data = grid_data().rename(lon="dim-2").chunk(time=100)
    graph = dict(dg.learn(data, sample_dims="time", compute=False).dask)
    solves = {key_split(key): key for key in graph if key_split(key).startswith("solve")}
    assert set(solves) == {"solve_lat", "solve_dim_2"}
    for key in solves.values():
        ancestors, _ = dask.optimization.cull(graph, key)
        assert set(ancestors) & set(solves.values()) == {key}


@pytest.mark.parametrize(
    ("chunks", "budget", "reads"),
    [((150, 200, 300), None, 1), ((600, 50, 100), None, 1), ((600, 50, 100), "128MiB", 2)],
)
def test_the_default_budget_reads_maps_and_tiles_once(chunks, budget, reads):
    stored = zarr.create_array({}, shape=(6000, 200, 300), chunks=chunks, dtype="f4")
    assert dg.plan(stored, sample_dims=0, memory_limit=budget).reads == reads


def test_a_store_is_read_under_a_running_event_loop(tmp_path):
    data = grid_data()
    data.chunk(time=150).to_dataset(name="x").to_zarr(tmp_path / "x", consolidated=False)

    async def as_in_a_notebook():
        with dask.config.set(scheduler="synchronous"):
            return dg.mode_covariances(tmp_path / "x", sample_dims="time", memory_limit="0.3MB")

    assert_covariances(asyncio.run(as_in_a_notebook()), data)


def test_small_chunks_are_folded_into_few_tasks(tmp_path):
    path = tmp_path / "archive.zarr"
    array = zarr.create_array(path, shape=(100_000, 181, 360), chunks=(1, 181, 360), dtype="f4")
    for source in (path, array, da.from_zarr(str(path))):
        assert len(dg.mode_covariances(source, sample_dims=0, compute=False).dask) < 200


def peak_memory(action):
    """The most that is held while any task runs, and the most at any time."""
    in_tasks, between_tasks = [], []

    def note(peaks):
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.reset_peak()

    watch = Callback(pretask=lambda *_: note(between_tasks), posttask=lambda *_: note(in_tasks))
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="sync"), watch:
            action()
        note(between_tasks)
        return max(in_tasks), max(in_tasks + between_tasks)
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    values = np.random.default_rng(0).standard_normal((1024, 96, 96), dtype="f4")
    data = xr.DataArray(values, dims=("time", "lat", "lon"), name="x")
    folder = tmp_path_factory.mktemp("layouts")
    chunkings = {"slabs": (32, 96, 96), "tiles": (128, 48, 32), "series": (1024, 12, 12)}
    return {name: write_zarr(data, folder / name, chunks) for name, chunks in chunkings.items()}


DERIVED = {
    "gaps": lambda x: x.where(x < 3),
    "anomalies": lambda x: x - x.mean("time"),
    "scores": lambda x: (x - x.mean("time")) / (x - x.mean("time")).std("time"),
}


@pytest.mark.parametrize("form", ["path", "standardized", *DERIVED])
@pytest.mark.parametrize("layout", ["slabs", "tiles", "series"])
def test_memory_stays_within_the_plan(layouts, layout, form):
    source = layouts[layout]
    if form in DERIVED:
        source = DERIVED[form](xr.open_zarr(source, consolidated=False).x)
    options = {"sample_dims": "time", "memory_limit": "12MB", "standardize": form == "standardized"}
    plan = dg.plan(source, **options)
    reading, whole = peak_memory(lambda: dg.mode_covariances(source, **options))
    assert plan.peak_memory <= plan.memory_limit < plan.nbytes / 3
    # Beside the one task, the scheduler holds the graph and the partials that await merging.
    allowed = plan.peak_memory + (4e6 if form in DERIVED else 1e6)
    probe = plan.search_memory / SEARCH_COPIES  # whose parts are joined in a merge, and then again
    assert plan.peak_memory / 3 < reading < allowed + 3 * probe
    assert whole < plan.search_memory


@pytest.mark.parametrize("layout", ["slabs", "series"])
def test_derived_arrays_give_the_right_answer_in_a_small_budget(layouts, layout):
    data = xr.open_zarr(layouts[layout], consolidated=False).x.astype(float)
    derived = xr.concat([data[:500], data[500:] + 1], "time")[:, 3:] - data.mean("time")[3:] ** 2
    found = dg.mode_covariances(derived, sample_dims="time", memory_limit="20MB", center=False)
    assert_covariances(found, derived, center=False)


def most_held_for_a_climatology(data):
    lazy, reads = counted(data, (40, 30, 30))
    held = []

    def measure(key, result, graph, state, worker):
        held.append(len(held) % 50 or sum(getattr(v, "nbytes", 0) for v in state["cache"].values()))

    anomalies = lazy.groupby("time.month") - lazy.groupby("time.month").mean()
    with Callback(posttask=measure), dask.config.set(scheduler="sync"):
        found = dg.mode_covariances(anomalies, sample_dims="time", memory_limit="2MB")
    assert_covariances(found, data.groupby("time.month") - data.groupby("time.month").mean())
    assert set(reads.values()) == {2}
    return max(held)


def test_a_climatology_costs_one_more_read_and_holds_no_chunks():
    data = grid_data(1461, 30, 30)
    # Dask's order varies with the tasks' names, and groupby's shuffle then holds 16 to 30% of the
    # data. Dask alone, which reads each chunk once, always holds 39%.
    assert any(most_held_for_a_climatology(data) < data.nbytes / 4 for _ in range(6))


def blas_setting():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info()}


def test_the_pass_takes_one_blas_thread_and_restores_the_setting():
    seen = []

    class Watched(zarr.storage.MemoryStore):
        async def get(self, key, *args, **kwargs):
            if key.startswith("c/"):
                seen.append(blas_setting())
            return await super().get(key, *args, **kwargs)

    array = zarr.create_array(Watched(), data=grid_data().values)
    seen.clear()
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()  # another package's BLAS may have no threads
        assert 2 in blas_setting()
        dg.learn(array, sample_dims=0)
        assert threadpoolctl.threadpool_info() == before
    assert set().union(*seen) == {1}


def test_progress_is_plain_lines_in_a_log(capsys):
    dg.learn(grid_data(), sample_dims="time", progress=True)
    log = capsys.readouterr().err
    assert "covariances: 100% (1 of 1 tasks)" in log
    assert "graphs: 100% (2 of 2 tasks)" in log
    assert "\r" not in log
    dg.learn(grid_data(), sample_dims="time", progress=False)
    assert not capsys.readouterr().err


def test_the_callers_own_callbacks_still_run():
    names = set()
    with Callback(pretask=lambda key, *_: names.add(key_split(key))):
        dg.learn(grid_data(), sample_dims="time")
    assert {"fold-covariances", "solve_lat", "solve_lon"} <= names


def test_the_plan_is_readable_and_keeps_text_as_text():
    plan = dg.plan(grid_data().rename(lat="<b>").chunk(time=100), sample_dims="time")
    assert "93.75 kiB in 4 chunks" in repr(plan)
    assert "&lt;b&gt;" in plan._repr_html_()
    assert "<b>" not in plan._repr_html_()


class TestOnACluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def client():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
        with Client(n_workers=2, threads_per_worker=1, **options) as client:
            yield client

    @pytest.mark.parametrize("compute", [True, False])
    @pytest.mark.parametrize("form", ["zarr", "netcdf", "derived", "persisted", "memory"])
    def test_threads_and_processes_agree(self, client, tmp_path, form, compute):
        data = grid_data()
        data[5, 1, 1] = np.nan
        path = write_zarr(data, tmp_path / "x.zarr", (50, 6, 5))
        for half in (0, 1):
            data[200 * half : 200 * (half + 1)].to_netcdf(tmp_path / f"{half}.nc")
        source = {
            "zarr": lambda: path,
            "netcdf": lambda: tmp_path / "*.nc",
            "derived": lambda: xr.open_zarr(path, consolidated=False).x * 2,
            "persisted": lambda: data.chunk(time=50).persist(),
            "memory": lambda: data,
        }[form]()
        with get_task_stream() as stream:
            graphs = dg.learn(source, sample_dims="time", compute=compute)
            graphs = graphs if compute else graphs.compute()
        assert {"solve_lat", "solve_lon"} <= {key_split(task["key"]) for task in stream.data}
        with dask.config.set(scheduler="threads"):
            local = dg.learn(data, sample_dims="time")
        assert_grid(graphs)
        for mode in graphs:
            xr.testing.assert_allclose(graphs[mode].adjacency, local[mode].adjacency, atol=1e-6)

    def test_persisted_chunks_serve_several_sweeps(self, client):
        data = grid_data(300, 30, 20)
        source = data.chunk(lat=6, lon=5).persist()
        for derived in (source, source * 1):
            found = dg.mode_covariances(derived, sample_dims="time", memory_limit="0.69MB")
            assert_covariances(found, data)

    @pytest.mark.parametrize("compute", [True, False])
    def test_a_warning_reaches_the_caller(self, client, compute):
        noise = da.random.default_rng(0).standard_normal((500, 8), chunks=(100, 8))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            dask.compute(dg.learn(noise, sample_dims=0, compute=compute))
            client.submit(int, pure=False).result()  # lets the forwarded warning arrive
        assert [
            w for w in caught if w.category is dg.DaskGraphWarning and "dim_1" in str(w.message)
        ]

    def test_an_error_reaches_the_caller(self, client):
        data = grid_data()
        data[7, 2, 3] = np.inf
        with pytest.raises(dg.DaskGraphError, match="time=7, lat=2, lon=3"):
            dg.learn(data.chunk(time=50), sample_dims="time")

    def test_the_budget_is_within_the_workers_limits(self, client):
        large = da.zeros((1000, 500, 500), chunks=(100, 500, 500))
        with pytest.raises(MemoryError, match="too small"):
            dg.plan(large, sample_dims=0)
        with pytest.raises(MemoryError, match="a worker has"):
            dg.plan(large.rechunk({0: 500}), sample_dims=0, memory_limit="8GB")

    def test_progress_comes_from_the_cluster(self, client, capsys):
        dg.learn(grid_data().chunk(time=100), sample_dims="time", progress=True)
        assert "graphs: 100% (2 of 2 tasks)" in capsys.readouterr().err


def planned_sweep(shape, chunks, budget):
    sizes = da.core.normalize_chunks(chunks, shape)
    work = Workload(shape, sizes, 4, (0,), tuple(range(1, len(shape))))
    return plan_sweeps(work, budget * 2**20)[0]


@pytest.mark.parametrize(
    ("shape", "chunks", "budget", "starts"),
    [
        ((2000, 721, 1440), (1, 721, 1440), 256, [0, 828, 1656]),
        ((200_000, 4000), (1000, 4000), 512, [0]),
        ((4000, 181, 360), (128, 181, 360), 256, [0, 768, 1536, 2304, 3072, 3840]),
    ],
)
def test_tasks_share_out_the_pieces_of_a_format_1_checkpoint(shape, chunks, budget, starts):
    sweep = planned_sweep(shape, chunks, budget)
    segments = sweep.segments(sweep.partial_bytes)
    assert [sweep.samples(segment[0][0])[0].start for segment in segments] == starts
    assert len(sweep.runs()) > 2 * len(segments)
    assert [slab for run in sweep.runs() for slab in run] == list(range(*sweep.slab_grid))
