"""The command line gives what the functions give, and meets a mistake with a plain message."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import networkx
import pandas as pd
import processes
import pytest
import zarr
from truth import assert_covariances, assert_grid, grid_data
from unattended import assert_same_graphs, stalling_server

import daskgraph as dg
from daskgraph.cli import main
from daskgraph.cli.arguments import build_parser
from daskgraph.cli.wording import in_flags
from daskgraph.runtime import allocation

DATA = grid_data()
LEARN = "learn data.zarr --sample-dims time"
COVARIANCES = "covariances data.zarr --sample-dims time"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    DATA.to_zarr(folder / "data.zarr", zarr_format=2, encoding={"x": {"chunks": (30, 6, 5)}})
    covariances = dg.mode_covariances(DATA, sample_dims="time")
    covariances.save(folder / "cov.zarr")
    dg.learn(covariances).save(folder / "graphs.zarr")
    return folder


@pytest.fixture
def run(shared, tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds data.zarr, cov.zarr and graphs.zarr."""
    for path in shared.iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == code, printed.err
        assert "Traceback" not in printed.err
        return printed

    return run


def test_learn(run):
    printed = run(f"{LEARN} --output out.zarr")
    assert_same_graphs("out.zarr", dg.load("graphs.zarr"))
    assert printed.out.startswith("lat: 6 nodes, 5 edges")
    assert re.search(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d Saved .*out.zarr", printed.err, re.M)
    assert run("learn cov.zarr -o out.zarr --overwrite --quiet").err == ""
    assert_grid(dg.load("out.zarr"))


def test_flags_mean_what_the_keywords_mean(run):
    flags = "--variable x --modes lon --standardize --no-center --memory-limit 50MB --max-nodes 9"
    run(f"{LEARN} {flags} --method ialm --option threshold=.3 --stability 2 -o out.zarr")
    how = {"method": "ialm", "threshold": 0.3, "standardize": True, "center": False}
    assert_same_graphs("out.zarr", dg.learn(DATA, sample_dims="time", modes="lon", **how))
    assert dg.load("out.zarr")["lon"].stability is not None
    run("covariances data.zarr --single-tensor -o single.zarr")
    assert_covariances(dg.load("single.zarr"), DATA, sample_dims=None)
    run(f"{COVARIANCES} lat -o two.zarr")
    assert_covariances(dg.load("two.zarr"), DATA, sample_dims=["time", "lat"])


def test_json(run):
    learned = json.loads(run(f"{LEARN} -o out.zarr --json").out)
    assert [(mode["mode"], mode["edges"]) for mode in learned["modes"]] == [("lat", 5), ("lon", 4)]
    assert json.loads(run("show out.zarr --json").out)["modes"] == learned["modes"]
    assert json.loads(run("show cov.zarr --json").out)["provenance"]["samples"] == 400
    plan = json.loads(run("plan data.zarr --sample-dims time --json").out)
    assert (plan["reads"], plan["bytes_read"]) == (1, DATA.nbytes)
    for line in ("show nothing.zarr --json", "show --json"):
        assert json.loads(run(line, 2).out)["error"]["kind"] == "input"


def test_show_and_plan(run):
    assert "lon: 5 nodes, 4 edges" in run("show graphs.zarr").out
    assert "lat: 6 nodes, 2,000 fibres" in run("show cov.zarr").out
    assert "solve lat" in run("plan cov.zarr --method ialm --option threshold=0.2 -o out.zarr").out
    assert "memory per task" in run("plan data.zarr --sample-dims time").out


def test_doubts_reach_the_log_in_terms_of_flags(run):
    (DATA * DATA.lat.copy(data=[1, 1, 1, 1, 1e4, 1e8])).rename("x").to_netcdf("units.nc")
    printed = run("learn units.nc --sample-dims time -o out.zarr --quiet --json")
    assert re.search("warning: lat: .*pass --standardize", printed.err)
    assert any("--standardize" in message for message in json.loads(printed.out)["warnings"])
    assert "--standardize" in run("show out.zarr").out
    assert "--standardize" in run("export out.zarr --mode lat -o lat.csv").err


@pytest.mark.parametrize("options", ["", "--standardize"])
def test_parts_merge_into_the_whole(run, options):
    for part in (1, 2, 3):
        run(f"{COVARIANCES} {options} --part {part}/3 -o part{part}.zarr --checkpoint work")
    run("merge 'part*.zarr' -o all.zarr")
    assert_covariances(dg.load("all.zarr"), DATA, standardize=bool(options))
    assert "count twice" in run("merge all.zarr part2.zarr -o twice.zarr", 2).err


def test_parts_of_many_files(run):
    for start in (0, 100, 250):
        DATA[start : {0: 100, 100: 250}.get(start)].to_netcdf(f"{start}.nc")
    for part in range(1, 6):
        run(f"covariances '*.nc' --sample-dims time --part {part}/5 -o part{part}.zarr")
    run("merge 'part*.zarr' -o all.zarr")
    assert_covariances(dg.load("all.zarr"), DATA)


def test_nightly_updates(run):
    run(f"{COVARIANCES} --no-center --select time '' 2020-12 -o sums.zarr")
    update = "covariances data.zarr --add-to sums.zarr -o sums.zarr --overwrite --select time"
    run(f"{update} 2021-01-01 2021-01-01")
    assert "2021-01-01" in run(f"{update} 2021-01-01 ''", 2).err
    run(f"{update} 2021-01-02 ''")
    assert_covariances(dg.load("sums.zarr"), DATA, center=False)


def test_select_several_dimensions(run):
    run(f"{COVARIANCES} --select lat 59 56.5 --select lon -10 4 -o out.zarr")
    assert_covariances(dg.load("out.zarr"), DATA.sel(lat=slice(59, 56.5), lon=slice(-10, 4)))


def test_export(run):
    run("export graphs.zarr --mode lat -o lat.csv")
    assert len(pd.read_csv("lat.csv")) == 5
    run("export graphs.zarr --mode lon -o lon.xml --format graphml")
    assert networkx.read_graphml("lon.xml").number_of_edges() == 4
    run("export graphs.zarr --mode lon -o lon.PNG")
    assert Path("lon.PNG").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in run("export graphs.zarr --mode lon -o lat.csv", 2).err
    run("export graphs.zarr --mode lon -o lat.csv --overwrite")
    assert len(pd.read_csv("lat.csv")) == 4


def test_names_stay_text(run):
    DATA.rename(time="0", lat="sample_dims", lon="höhe, 2").to_zarr("odd.zarr", zarr_format=2)
    run("learn odd.zarr --sample-dims 0 --modes 'höhe, 2' -o out.zarr")
    assert list(dg.load("out.zarr")) == ["höhe, 2"]
    assert "'sample_dims'" in run("plan odd.zarr --sample-dims 1", 2).err
    message = (
        "/data/max_nodes=3 has 'center=False'; the store's max_nodes=5 isn't sample_dims=None."
    )
    assert in_flags(message) == (
        "/data/max_nodes=3 has 'center=False'; the store's --max-nodes 5 isn't --single-tensor."
    )


@pytest.mark.parametrize(
    ("line", "code", "said"),
    [
        ("lern data.zarr", 2, "'learn'"),
        (LEARN, 2, "--output"),
        (f"{LEARN} -o ''", 2, "empty"),
        (f"{LEARN} -o out --over", 2, "'--over' is not understood"),
        ("learn data.zarr -o out", 2, "--sample-dims is required"),
        ("learn dat.zarr --sample-dims time -o out", 2, "Did you mean 'data.zarr'"),
        ("learn data.zarr --sample-dims tme -o out", 2, "Did you mean 'time'"),
        (f"{LEARN} -o out --variable y", 2, "'x'"),
        (f"{LEARN} -o out --method ilam", 2, "Did you mean 'ialm'"),
        (f"{LEARN} -o out --option checkpoint=work", 2, "'checkpoint'"),
        (f"{LEARN} -o out --option threshold", 2, "NAME=VALUE"),
        (f"{LEARN} -o out --memory-limit lots", 2, "--memory-limit 'lots'"),
        (f"{LEARN} -o out --memory-limit 1kB", 5, "Raise --memory-limit"),
        (f"{LEARN} -o out --max-nodes 3", 5, "--max-nodes 6"),
        (f"{LEARN} -o out --cores 0", 2, "at least 1"),
        (f"{LEARN} -o graphs.zarr --checkpoint work", 2, "--overwrite"),
        (f"{LEARN} -o data.zarr --overwrite", 2, "not a daskgraph result"),
        (f"{LEARN} -o data.zarr/.zgroup/out --checkpoint work", 3, "Could not"),
        (f"{LEARN} -o out --checkpoint out/work", 2, "within the output"),
        (f"{LEARN} -o out --checkpoint data.zarr/.zgroup", 3, "folder"),
        (f"{LEARN} -o out --select time 1999 1998", 2, "runs from 2020-01-01"),
        (f"{LEARN} -o out --select lat north south", 2, "runs from 60.0 to 55.0"),
        (f"{LEARN} -o out --scheduler 127.0.0.1:port", 2, "not a scheduler's address"),
        (f"{LEARN} -o out --scheduler-file none.json --wait 0.1", 4, "names no scheduler"),
        (f"{LEARN} -o out --scheduler-file none.json --tls-ca-file none --wait 1", 2, "both"),
        (
            f"{LEARN} -o out --scheduler-file f --tls-ca-file a --tls-cert b --wait 1",
            2,
            "TLS files",
        ),
        (f"{LEARN} -o out --tls-cert cert.pem", 2, "--scheduler"),
        (f"{COVARIANCES} -o out --part 0/4", 2, "from 1 to N"),
        (f"{COVARIANCES} -o out --part 1/400", 2, "fewer parts"),
        (f"{COVARIANCES} -o out --add-to graphs.zarr", 2, "holds graphs"),
        (f"{COVARIANCES} -o out --add-to cov.zarr", 2, "count twice"),
        ("learn cov.zarr -o out --stability", 2, "--blocks 20 to 'daskgraph covariances'"),
        ("learn cov.zarr -o out --standardize", 2, "Pass --standardize"),
        ("learn graphs.zarr -o out", 2, "holds graphs"),
        (f"{LEARN} -o out.csv", 2, "daskgraph export"),
        ("covariances cov.zarr -o out", 2, "needs data"),
        ("merge cov.zarr cov.zarr -o out", 2, "listed twice"),
        ("show data.zarr", 2, "'daskgraph learn'"),
        ("export cov.zarr -o out.csv", 2, "holds covariances"),
        ("export graphs.zarr -o out.csv", 2, "--mode, one of: 'lat', 'lon'"),
        ("export graphs.zarr --mode lat -o out.txt", 2, "--format"),
    ],
)
def test_a_mistake_gets_its_cause_and_writes_nothing(run, line, code, said):
    printed = run(line, code)
    assert said in printed.err
    assert not re.search(r"[a-z]=(True|False|None)|sample_dims|max_nodes", printed.err)
    assert printed.out == ""
    assert {path.name for path in Path().iterdir()} == {"data.zarr", "cov.zarr", "graphs.zarr"}


def test_a_damaged_chunk_is_a_storage_error(run):
    DATA.to_zarr("cut.zarr", zarr_format=2)
    next(Path("cut.zarr/x").glob("0*")).write_bytes(b"cut")
    assert "chunk 0" in run("covariances cut.zarr --sample-dims time --part 1/2 -o out", 3).err


def test_a_bare_array(run):
    zarr.save_array("bare.zarr", DATA.values)
    run("learn bare.zarr --sample-dims dim_0 -o out.zarr")
    assert list(dg.load("out.zarr")) == ["dim_1", "dim_2"]


def test_the_wait_for_a_cluster_is_bounded(run):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        flags = f"--scheduler 127.0.0.1:{unused.getsockname()[1]} --wait 0.1"
        assert "Check that the scheduler is running" in run(f"{LEARN} -o out {flags}", 4).err
    with processes.scheduler() as cluster:
        flags = f"--scheduler {cluster.scheduler_address} --workers 2 --wait 0.1"
        assert "0 of the 2 workers wanted. Check" in run(f"{LEARN} -o out {flags}", 4).err


def test_secrets_stay_out_of_the_log_and_the_result(run, shared):
    options = """'{"headers": {"X-Key": "hunter2-header"}}'"""
    with stalling_server(shared / "data.zarr", 1000) as gate:
        url = gate.url.replace("://", "://me:hunter2@") + "?token=hunter2"
        rest = "--sample-dims time -o out.zarr --json"
        printed = [
            run(f"learn {url} {rest} --checkpoint work --storage-options {options}"),
            run(f"learn {url.replace('data.zarr', 'none.zarr')} {rest} --overwrite", 2),
            run(f"learn {url} {rest} --storage-option {options}", 2),
            run(f"learn {url} {rest} --storage-options hunter2", 2),
            run(f"show out.zarr {url}", 2),
            run(url, 2),
            run("show out.zarr"),
        ]
    assert "hunter2" not in str(printed)
    files = [path for name in ("work", "out.zarr") for path in Path(name).rglob("*")]
    assert not any(b"hunter2" in path.read_bytes() for path in files if path.is_file())


@pytest.fixture
def no_batch_system(monkeypatch):
    for name in os.environ:
        if name.startswith(("SLURM_", "PBS_", "LSB_", "NCPUS", "NSLOTS")):
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_CPUS_PER_TASK": "1", "SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_NODE": "200"},
        {"SLURM_CPUS_ON_NODE": "1", "SLURM_MEM_PER_CPU": "200", "SLURM_MEM_PER_NODE": "0"},
    ],
)
def test_the_allocation_sets_cores_and_budget(run, no_batch_system, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    printed = run("plan data.zarr --sample-dims time --json")
    assert "Cores: 1. Memory: 200.00 MiB." in printed.err
    assert json.loads(printed.out)["memory_limit"] <= 100 * 2**20


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/slurm/job/task\n",
            "slurm/job/task/memory.max": "max\n",
            "slurm/job/task/cpu.max": "max 100000\n",
            "slurm/job/memory.max": "123000000\n",
            "slurm/job/cpu.max": "50000 100000\n",
        },
        {
            "cgroup": "4:memory:/pbs/job\n3:cpu,cpuacct:/pbs/job\n1:name=systemd:/\n",
            "memory/pbs/job/memory.limit_in_bytes": "123000000\n",
            "cpu,cpuacct/pbs/job/cpu.cfs_quota_us": "100000\n",
            "cpu,cpuacct/pbs/job/cpu.cfs_period_us": "100000\n",
        },
    ],
)
def test_limits_of_enclosing_cgroups(tmp_path, no_batch_system, files):
    for name, text in files.items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert allocation.allocated_cores(tmp_path) == 1
    assert allocation.allocated_memory(tmp_path) == 123_000_000


def test_every_flag_is_in_the_help_and_the_manual(capsys):
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text()
    for command in ("learn", "plan", "covariances", "fill", "merge", "show", "export"):
        with pytest.raises(SystemExit, match="0"):
            build_parser().parse_args([command, "--help"])
        flags = re.findall(r"^  (?:-\w(?: \w+)?, )?(--[a-z-]+)", capsys.readouterr().out, re.M)
        assert "--json" in flags
        assert [flag for flag in flags if flag not in manual] == []


def test_the_module_runs_as_a_program(shared):
    words = [sys.executable, "-m", "daskgraph", "show", shared / "none.zarr"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
