"""Each recipe in deploy/, as shipped, gives the graphs of a local run."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from unattended import CHUNKS, assert_same_graphs, pieces, stalling_server, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
OUTPUT = "my graphs.zarr"
SAMPLES = ("--sample-dims", "time")
WITH_TLS = ("bash", "-c", 'source "$0" && exec "$@"', DEPLOY / "tls.sh")
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


def logs(folder):
    files = sorted(path for path in folder.rglob("*") if path.suffix in (".out", ".err", ".log"))
    return "\n".join(path.read_text() for path in files)


def final_state(slurm, job, folder):
    def ended():
        time.sleep(0.5)
        return state if (state := slurm.state(job)) in ENDED else None

    return wait_until(ended, lambda: logs(folder))


def submit_one_node(slurm, folder, source, *flags):
    recipe = (DEPLOY / "one-node.sbatch", OUTPUT, source, *SAMPLES)
    folder.mkdir(exist_ok=True)
    return slurm.run("sbatch", "--parsable", *flags, *recipe, cwd=folder)


def test_one_node_uses_its_allocation_and_keeps_an_earlier_output(slurm, store, expected, tmp_path):
    job = submit_one_node(slurm, tmp_path, store, "--cpus-per-task=1", "--mem=1G")
    assert final_state(slurm, job, tmp_path) == "COMPLETED", logs(tmp_path)
    assert "Cores: 1. Memory: 1.00 GiB." in logs(tmp_path)
    assert_same_graphs(tmp_path / OUTPUT, expected)

    job = submit_one_node(slurm, tmp_path, store)
    assert final_state(slurm, job, tmp_path) == "FAILED"
    assert "exists" in logs(tmp_path)


def test_jobs_finish_after_their_time_limit(slurm, store, expected, tmp_path):
    """One job requeues itself. The other gets no warning, is cancelled, and is requeued by hand.

    They share a test because Slurm's shortest limit is a minute.
    """
    warned, cancelled = tmp_path / "warned", tmp_path / "cancelled"
    with stalling_server(store, 20) as first, stalling_server(store, 20) as second:
        # Slurm looks at limits every 30 s, so this warning comes 30 to 60 s after the start.
        one = submit_one_node(slurm, warned, first.url, "--time=2", "--signal=B:USR1@60")
        other = submit_one_node(slurm, cancelled, second.url, "--time=1", "--signal=B:CONT@1")

        wait_until(lambda: "goes back in the queue" in logs(warned), lambda: logs(warned))
        assert pieces(warned / f"{OUTPUT}.checkpoint")
        first.open()
        assert final_state(slurm, other, cancelled) == "TIMEOUT", logs(cancelled)
        second.open()
        slurm.run("scontrol", "requeue", other)

        for job, folder, gate in [(one, warned, first), (other, cancelled, second)]:
            assert final_state(slurm, job, folder) == "COMPLETED", logs(folder)
            assert "Stopped by SIGTERM" in logs(folder)
            assert "Resuming the covariances" in logs(folder)
            assert gate.served < CHUNKS
            assert_same_graphs(folder / OUTPUT, expected)


def test_jobqueue_replaces_workers_that_retire(slurm, store, expected, tmp_path):
    environment = slurm.environment | {"JOBS": "1", "LIFETIME": "25"}
    with stalling_server(store, 16) as gate, (tmp_path / "driver.out").open("w") as log:
        command = [*WITH_TLS, "python", DEPLOY / "jobqueue.py", OUTPUT, gate.url, *SAMPLES]
        driver = subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=log, stderr=log)
        try:
            wait_until(
                lambda: "has left" in logs(tmp_path) or driver.poll() is not None,
                lambda: logs(tmp_path),
            )
            gate.open()
            assert driver.wait(240) == 0, logs(tmp_path)
        finally:
            driver.terminate()
            driver.wait()
    assert "Joined the scheduler at tls://127.0.0." in logs(tmp_path)
    assert len(list((tmp_path / "worker-logs").glob("*.err"))) >= 2
    assert_same_graphs(tmp_path / OUTPUT, expected)
    wait_until(lambda: not slurm.active_jobs(), seconds=60)


@pytest.mark.parametrize(("flag", "limit"), [("--mem-per-cpu=1G", "8.00"), ("--mem=6G", "2.00")])
def test_mpi(slurm, private_network, store, expected, tmp_path, flag, limit):
    if not private_network:
        pytest.skip("mpiexec listens on every address, and no private network can be made here")
    assert shutil.which("dask-mpi"), 'This needs the "mpi" extra.'
    assert shutil.which("mpiexec"), "This needs an MPI, as from: pip install mpich"
    recipe = (flag, DEPLOY / "mpi.sbatch", OUTPUT, store, *SAMPLES)
    submitted = slurm.run(*WITH_TLS, "sbatch", "--parsable", "--ntasks=3", *recipe, cwd=tmp_path)
    assert final_state(slurm, submitted.split()[-1], tmp_path) == "COMPLETED", logs(tmp_path)
    assert "Joined the scheduler at tls://127.0.0." in logs(tmp_path)
    assert "Workers: 2." in logs(tmp_path)
    assert re.search(f"Memory: +{limit} GiB", logs(tmp_path))
    assert "BAD TERMINATION" not in logs(tmp_path)
    assert not list(tmp_path.glob("scheduler-*.json"))
    assert_same_graphs(tmp_path / OUTPUT, expected)


def test_job_array(slurm, store, expected, tmp_path):
    recipe = (DEPLOY / "job-array.sh", 3, OUTPUT, store, *SAMPLES)
    merging = slurm.run("bash", *recipe, cwd=tmp_path).split()[-1]
    assert final_state(slurm, merging, tmp_path) == "COMPLETED", logs(tmp_path)
    assert_same_graphs(tmp_path / OUTPUT, expected)
