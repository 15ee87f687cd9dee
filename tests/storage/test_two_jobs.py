"""Two jobs that write one output never both succeed with the work of one lost."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from truth import assert_covariances, grid_data

import daskgraph as dg
from daskgraph.cli import commands
from daskgraph.cli.run import main
from daskgraph.storage import locks
from daskgraph.storage.location import Location

DATA = grid_data(120, 3, 2)
PARTS = [dg.mode_covariances(DATA[at : at + 30], sample_dims="time") for at in (0, 30, 60, 90)]


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 5)
    if request.param == "folder":
        return str(tmp_path), {}
    server = request.getfixturevalue("server")
    return server.url, {"storage_options": server.options}


def winner(jobs):
    """Start the jobs together, and return the number of the only one that succeeds."""
    barrier = threading.Barrier(len(jobs))

    def succeeds(job):
        barrier.wait()
        try:
            job()
        except dg.DaskGraphError:
            return False
        return True

    with ThreadPoolExecutor(len(jobs)) as pool:
        outcomes = list(pool.map(succeeds, jobs))
    assert sum(outcomes) == 1
    return outcomes.index(True)


def test_one_of_several_first_saves_succeeds(place):
    url, options = f"{place[0]}/c.zarr", place[1]
    number = winner([lambda part=part: part.save(url, **options) for part in PARTS[:3]])
    assert dg.load(url, **options) == PARTS[number]


def test_one_of_two_additions_succeeds_and_the_other_can_be_repeated(place):
    url, options = f"{place[0]}/c.zarr", place[1]
    PARTS[0].save(url, **options)
    sums = [part.merge(dg.load(url, **options)) for part in PARTS[1:3]]
    number = winner([lambda s=s: s.save(url, overwrite=True, **options) for s in sums])
    total = dg.load(url, **options).merge(PARTS[2 - number])
    total.save(url, overwrite=True, **options)
    total.merge(PARTS[3]).save(url, overwrite=True, **options)  # its own save is no rival's
    assert_covariances(dg.load(url, **options), DATA)


def test_a_sum_is_recognised_through_a_link_and_may_go_elsewhere(tmp_path):
    PARTS[0].save(tmp_path / "c")
    (tmp_path / "link").symlink_to(tmp_path / "c")
    earlier = dg.load(tmp_path / "link")
    late = dg.mode_covariances(DATA[60:], sample_dims="time", add_to=earlier)
    earlier.merge(PARTS[1]).save(tmp_path / "c", overwrite=True)
    with pytest.raises(FileExistsError, match="would lose that work"):
        late.save(tmp_path / "c", overwrite=True)
    late.save(tmp_path / "other")
    earlier.save(tmp_path / "c", overwrite=True)  # going back is what overwrite=True asks for
    assert dg.load(tmp_path / "c") == PARTS[0]


def while_writing(monkeypatch, job):
    fsync = os.fsync

    def interrupt(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        job()

    monkeypatch.setattr(os, "fsync", interrupt)


def test_the_merge_command_spares_a_total_that_grew_meanwhile(tmp_path, monkeypatch):
    total, new = str(tmp_path / "total"), str(tmp_path / "new")
    PARTS[0].save(total)
    PARTS[2].save(new)
    while_writing(monkeypatch, lambda: dg.load(total).merge(PARTS[1]).save(total, overwrite=True))
    command = ["merge", total, new, "--output", total, "--overwrite"]
    assert main(command) == 2
    assert main(command) == 0
    assert_covariances(dg.load(total), DATA[:90])


def test_an_overwrite_spares_what_was_saved_while_it_ran(tmp_path, monkeypatch):
    output, compute = str(tmp_path / "c"), commands.compute
    DATA.to_netcdf(tmp_path / "x.nc")
    PARTS[0].save(output)
    while_writing(monkeypatch, lambda: PARTS[1].save(output, overwrite=True))
    with pytest.raises(FileExistsError, match="would lose that work"):
        PARTS[2].save(output, overwrite=True)

    def compute_beside_another_job(*arguments):
        with ThreadPoolExecutor() as pool:
            pool.submit(PARTS[3].save, output, overwrite=True).result()
        return compute(*arguments)

    monkeypatch.setattr(commands, "compute", compute_beside_another_job)
    flags = ["--sample-dims", "time", "--output", output, "--overwrite"]
    assert main(["covariances", str(tmp_path / "x.nc"), *flags]) == 2
    assert dg.load(output) == PARTS[3]


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize("suffix", ["csv", "graphml", "svg"])
def test_an_export_spares_a_file_that_came_meanwhile(tmp_path, monkeypatch, suffix, flags):
    dg.learn(PARTS[0], method="log", modes="lat").save(tmp_path / "g")
    output = tmp_path / f"out.{suffix}"
    while_writing(monkeypatch, lambda: output.write_text("theirs"))
    assert main(["export", str(tmp_path / "g"), "--output", str(output), *flags]) == 2
    assert output.read_text() == "theirs"
    assert {path.name for path in tmp_path.iterdir()} == {"g", output.name}


def test_an_export_spares_an_object_that_came_meanwhile(server):
    def other_job(request):
        if request.method == "PUT":
            server.refuse = None
            server.put("edges.csv", b"theirs")

    graph, server.refuse = dg.learn(PARTS[0], method="log", modes="lat")["lat"], other_job
    with pytest.raises(FileExistsError):
        graph.to_csv(f"{server.url}/edges.csv", storage_options=server.options)
    assert Location(f"{server.url}/edges.csv", server.options).read() == b"theirs"


def test_a_lock_keeps_a_save_waiting_until_its_holder_is_killed(tmp_path):
    hold = "import fcntl, sys; fcntl.flock(f := open(sys.argv[1], 'w'), 2); print(); input()"
    command, pipe = [sys.executable, "-uc", hold, tmp_path / ".c.lock"], subprocess.PIPE
    with ThreadPoolExecutor() as pool, subprocess.Popen(command, stdin=pipe, stdout=pipe) as holder:
        holder.stdout.readline()
        saving = pool.submit(PARTS[0].save, tmp_path / "c")
        with pytest.raises(TimeoutError):
            saving.result(1)
        holder.kill()
        saving.result()
    assert list(tmp_path.iterdir()) == [tmp_path / "c"]


def test_a_dead_claim_is_cleared_and_a_live_one_refuses(server, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2)
    folder = Location(f"{server.url}/c", server.options)
    server.put(f"c/.claim-{'0' * 32}.partial", b"killed")
    with locks.claimed(folder), pytest.raises(OSError, match="Another job is saving"):
        PARTS[0].save(folder.url, storage_options=server.options)
    assert not server.objects()


def test_a_job_that_cannot_renew_its_claim_stops(server, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.3)
    with locks.claimed(Location(f"{server.url}/c", server.options)) as confirm:
        server.refuse = lambda _: True
        time.sleep(0.4)
        server.refuse = None
        with pytest.raises(OSError, match="lost touch"):
            confirm()
