"""Runs that are killed, lose workers or fill the disk lose no finished work, and stay right."""

import os
import random
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack

import distributed
import numpy as np
import processes
import psutil
import pytest
import xarray as xr
import zarr
from processes import exit_code
from truth import assert_covariances, grid_data
from unattended import CHUNKS, assert_same_graphs, pieces, stalling_server, wait_until, write_store

import daskgraph as dg
from daskgraph.cli import main


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("data") / "data.zarr")


@pytest.fixture(scope="module")
def finished(store, tmp_path_factory):
    """The graphs of an undisturbed run, and its checkpoint."""
    checkpoint = tmp_path_factory.mktemp("finished")
    return dg.learn(store, sample_dims="time", checkpoint=checkpoint), checkpoint


class Run:
    """One command, with its files in `folder`."""

    def __init__(self, source, folder, *flags):
        self.output, self.work, self.log = folder / "out.zarr", folder / "work", folder / "log"
        saving = ("--output", self.output, "--checkpoint", self.work)
        self.words = ["learn", source, "--sample-dims", "time", *saving, *flags]

    def start(self, *flags, **limits):
        return processes.command(*self.words, *flags, log=self.log, **limits)

    def finish(self, *flags):
        return main(list(map(str, [*self.words, *flags])))

    def logged(self):
        return self.log.read_text() if self.log.exists() else ""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_run_stopped_at_70_percent_reads_less_than_half_again(store, finished, tmp_path, how):
    probes = 3  # the chunks that are read to recognise the data
    with stalling_server(store, probes + int(0.7 * CHUNKS)) as gate:
        run = Run(gate.url, tmp_path)
        with run.start("--cores", 1) as process:
            wait_until(lambda: gate.held, run.logged)
            os.kill(process.pid, how)
            assert exit_code(process) == (-how if how == signal.SIGKILL else 128 + how)
        assert not run.output.exists()
        if how != signal.SIGKILL:
            assert f"Stopped by {how.name}. Run the same command to resume." in run.logged()
            assert "Traceback" not in run.logged()
        gate.open()
        assert run.finish("--cores", 2) == 0
        assert gate.served <= (probes + CHUNKS) / 2
    assert_same_graphs(run.output, finished[0])


def test_twenty_kills_never_give_a_wrong_or_half_written_output(store, finished, tmp_path):
    run, moments = Run(store, tmp_path, "--overwrite"), random.Random(0)

    def begun(process):
        wait_until(lambda: "Cores" in run.logged() or not process.is_alive())
        return time.monotonic()

    with run.start() as process:
        started = begun(process)
        assert exit_code(process) == 0
        whole = time.monotonic() - started
    kills = 0
    while kills < 20:
        run.log.unlink()
        if process.exitcode == 0:
            shutil.rmtree(run.work)
        with run.start() as process:
            begun(process)
            process.join(moments.uniform(0, whole))
        assert process.exitcode in (0, -signal.SIGKILL), run.logged()
        kills += process.exitcode != 0
        assert "damaged" not in run.logged()
        assert_same_graphs(run.output, finished[0])
    assert run.finish() == 0
    assert_same_graphs(run.output, finished[0])
    assert not list(run.work.glob(".*.npz.*"))


@pytest.mark.parametrize("earlier", [False, True])
def test_a_kill_while_saving_leaves_the_earlier_output_or_none(finished, tmp_path, earlier):
    data, output = tmp_path / "covariances.zarr", tmp_path / "out.zarr"
    dg.mode_covariances(grid_data(), sample_dims="time").save(data)
    expected = dg.learn(data)
    words = ("learn", data, "--output", output, "--overwrite")
    while not list(tmp_path.glob(".out.zarr.*")):  # until a kill lands within the save
        shutil.rmtree(output, ignore_errors=True)
        if earlier:
            expected.save(output)
        with processes.command(*words, log=tmp_path / "log") as process:
            while process.is_alive() and not list(tmp_path.glob(".out.zarr.*")):
                pass
        if earlier or output.exists():
            assert_same_graphs(output, expected)
    for staged in tmp_path.glob(".out.zarr.*"):
        os.utime(staged, (0, 0))
    expected.save(output, overwrite=True)
    assert not list(tmp_path.glob(".out.zarr.*"))


@pytest.mark.parametrize(("task", "nth"), [("fold", 6), ("solve", 1)])
def test_a_killed_worker_changes_nothing(store, finished, tmp_path, task, nth):
    run, plugin = Run(store, tmp_path), processes.DieOnce(task, nth, tmp_path / "died")
    with processes.scheduler() as cluster, ExitStack() as stack:
        address = cluster.scheduler_address
        workers = [stack.enter_context(processes.worker(address, [plugin])) for _ in range(2)]
        assert run.finish("--scheduler", address, "--workers", 2) == 0
        assert {worker.exitcode for worker in workers} == {None, -signal.SIGKILL}
    assert_same_graphs(run.output, finished[0])


def test_losing_every_worker_ends_the_run_and_threads_resume_it(store, finished, tmp_path, capsys):
    run, plugin = Run(store, tmp_path), processes.DieOnce("fold", 12, tmp_path / "died")
    with processes.scheduler() as cluster, processes.worker(cluster.scheduler_address, [plugin]):
        wait_until(lambda: cluster.scheduler.workers)
        assert run.finish("--scheduler", cluster.scheduler_address, "--wait", 1) == 4
    assert "There has been no worker for 1 s. Check" in capsys.readouterr().err
    kept = {piece: piece.stat().st_mtime_ns for piece in pieces(run.work)}
    assert 0 < len(kept) < CHUNKS
    assert run.finish("--cores", 3) == 0
    assert {piece: piece.stat().st_mtime_ns for piece in kept} == kept
    assert len(pieces(run.work)) == len(pieces(finished[1]))
    assert_same_graphs(run.output, finished[0])


def test_losing_the_scheduler_ends_the_run(store, tmp_path):
    with stalling_server(store, 8) as gate, processes.scheduler() as cluster:
        run = Run(gate.url, tmp_path, "--scheduler", cluster.scheduler_address)
        with processes.worker(cluster.scheduler_address), run.start() as process:
            wait_until(lambda: gate.held, run.logged)
            cluster.close()
            assert exit_code(process) == 4, run.logged()
    assert "error: The scheduler" in run.logged()


def test_its_own_workers_listen_on_loopback_and_end_on_sigterm(store, tmp_path):
    with stalling_server(store, 8) as gate:
        run = Run(gate.url, tmp_path, "--workers", 1)
        with run.start() as process:
            wait_until(lambda: gate.held, run.logged)
            family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
            sockets = [each for member in family for each in member.net_connections()]
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
            process.terminate()
            assert exit_code(process) == 143

            def alive(member):
                try:
                    return member.status() != psutil.STATUS_ZOMBIE
                except psutil.NoSuchProcess:
                    return False

            wait_until(lambda: not any(map(alive, family)), seconds=60)
    assert "Traceback" not in run.logged()


def test_a_run_over_tls(store, finished, tmp_path, capsys):
    keys = distributed.Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_client_cert)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    certificates = ["--tls-ca-file", tmp_path / "cert.pem", "--tls-cert", tmp_path / "cert.pem"]
    other = distributed.Security.temporary()
    (tmp_path / "other.pem").write_text(other.tls_client_cert + other.tls_client_key)
    strangers = [*certificates[:3], tmp_path / "other.pem"]
    file = tmp_path / "scheduler.json"
    options = {"security": keys, "scheduler_kwargs": {"scheduler_file": str(file)}}
    run = Run(store, tmp_path, "--scheduler-file", file)
    with (
        processes.scheduler(protocol="tls", **options) as cluster,
        processes.worker(cluster.scheduler_address, security=keys),
    ):
        assert run.finish() == 2
        assert "needs certificates" in capsys.readouterr().err
        assert run.finish(*strangers, "--wait", 0.1) == 4
        assert run.finish(*certificates, "--tls-key", tmp_path / "key.pem") == 0
    assert "Joined the scheduler at tls://127.0.0.1" in capsys.readouterr().err
    assert_same_graphs(run.output, finished[0])


def test_a_failed_write_leaves_the_output_and_the_checkpoint(store, finished, tmp_path):
    run = Run(store, tmp_path, "--overwrite")
    shutil.copytree(finished[1], run.work)
    finished[0].save(run.output)
    for lost in ([], pieces(run.work)[:3]):  # the output fails, and then a piece
        for piece in lost:
            piece.unlink()
        before = contents(run.work) | contents(run.output)
        with run.start("--quiet", largest_file=2000) as process:
            assert exit_code(process) == 3
        assert "Check the free space" in run.logged()
        assert "Traceback" not in run.logged()
        assert contents(run.work) | contents(run.output) == before
        assert {path.name for path in tmp_path.iterdir()} == {"log", "out.zarr", "work"}
        run.log.unlink()


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted here")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk(store, finished, small_disk, capsys):
    run, filler = Run(store, small_disk, "--overwrite"), small_disk / "filler"
    finished[0].save(run.output)
    before = contents(run.output)
    filler.write_bytes(bytes(shutil.disk_usage(small_disk).free - 64_000))
    assert run.finish("--cores", 1) == 3
    assert "No space left on device" in capsys.readouterr().err
    assert contents(run.output) == before
    assert 0 < len(pieces(run.work)) < CHUNKS
    filler.unlink()
    assert run.finish() == 0
    assert "damaged" not in capsys.readouterr().err
    assert_same_graphs(run.output, finished[0])


def test_damaged_pieces_are_computed_again(store, finished, tmp_path, capsys):
    run = Run(store, tmp_path)
    shutil.copytree(finished[1], run.work)
    cut, emptied, flipped, swapped, other, *whole = pieces(run.work)
    cut.write_bytes(cut.read_bytes()[:-100])
    emptied.write_bytes(b"")
    swapped.write_bytes(other.read_bytes())
    content = bytearray(flipped.read_bytes())
    content[content.index(b"NUMPY", len(content) // 3) + 125] ^= 1  # within an array's values
    flipped.write_bytes(content)
    pieces(run.work, "factor")[0].write_bytes(b"not an archive")
    (run.work / "manifest.json").write_text('{"daskgraph_fo')
    stamps = [piece.stat().st_mtime_ns for piece in whole]
    assert run.finish() == 0
    assert capsys.readouterr().err.count("so it is computed again") == 5
    assert [piece.stat().st_mtime_ns for piece in whole] == stamps
    assert_same_graphs(run.output, finished[0])


def test_a_checkpoint_is_small_and_a_finished_one_is_only_read(store, finished):
    graphs, checkpoint = finished
    size = sum(map(len, contents(checkpoint).values()))
    probe = 2048 * 64 * 8  # the samples in which flaws are looked for, however large the data
    assert size - probe < sum(map(len, contents(store).values())) / 40
    stamps = {path: path.stat().st_mtime_ns for path in checkpoint.iterdir()}
    again = dg.learn(store, sample_dims="time", checkpoint=checkpoint)
    assert {path: path.stat().st_mtime_ns for path in checkpoint.iterdir()} == stamps
    for mode in graphs:
        xr.testing.assert_identical(again[mode].adjacency, graphs[mode].adjacency)
        assert again[mode].diagnostics == graphs[mode].diagnostics


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True},
        {"center": False},
        {"blocks": 4},
        {"gaps": True},
        {"sample_dims": None, "modes": "lat"},
    ],
    ids=str,
)
def test_every_kind_of_pass_resumes(tmp_path, options):
    data, options = grid_data(12_000), {"sample_dims": "time"} | options
    if options.pop("gaps", False):
        data = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    dg.mode_covariances(data, checkpoint=tmp_path, **options)
    every = pieces(tmp_path)
    for piece in every[::2]:
        piece.unlink()
    resumed = dg.mode_covariances(data, checkpoint=tmp_path, **options)
    assert pieces(tmp_path) == every
    defining = {name: options[name] for name in options.keys() - {"blocks", "modes"}}
    assert_covariances(resumed, data, **defining)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--standardize"], "standardize (False, now True)"),
        (["--modes", "lat"], "modes"),
        (["--method", "log"], "method ('auto', now 'log')"),
    ],
)
def test_a_checkpoint_of_other_options_is_refused(store, finished, tmp_path, capsys, flags, named):
    run = Run(store, tmp_path, *flags)
    shutil.copytree(finished[1], run.work)
    before = contents(run.work)
    assert run.finish() == 2
    assert named in capsys.readouterr().err
    assert contents(run.work) == before
    assert not run.output.exists()


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    data, path = grid_data(), tmp_path / "data.zarr"
    data.to_zarr(path, zarr_format=2, encoding={"x": {"chunks": (20, 6, 5)}})
    dg.mode_covariances(path, sample_dims="time", checkpoint=tmp_path / "stored")
    path = path.rename(tmp_path / "moved.zarr")
    dg.mode_covariances(path, sample_dims="time", checkpoint=tmp_path / "stored")
    zarr.open_array(path / "x", mode="r+")[101, 2, 3] += 1
    with pytest.raises(dg.DaskGraphError, match="modification times"):
        dg.mode_covariances(path, sample_dims="time", checkpoint=tmp_path / "stored")

    dg.mode_covariances(data, sample_dims="time", checkpoint=tmp_path / "held")
    data[101, 2, 3] += 1
    with pytest.raises(dg.DaskGraphError, match="values"):
        dg.mode_covariances(data, sample_dims="time", checkpoint=tmp_path / "held")


def test_a_checkpoint_of_another_selection_is_refused(tmp_path):
    values = np.full((2, 400, 6, 5), np.nan)
    values[:, 100:150] = np.random.default_rng(0).standard_normal((2, 50, 6, 5))
    xr.DataArray(values, name="x").to_zarr(tmp_path / "data.zarr", zarr_format=2)
    stored = xr.open_zarr(tmp_path / "data.zarr", chunks=None).x
    how = {"sample_dims": "dim_1", "checkpoint": tmp_path / "work"}
    for _ in range(2):
        dg.mode_covariances(stored[0], **how)
    with pytest.raises(dg.DaskGraphError, match="values"):
        dg.mode_covariances(stored[1], **how)
