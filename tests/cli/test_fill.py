"""`daskgraph fill` writes what the model gives, survives a kill, and spares what it reads."""

import json
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
import zarr
from distributed import LocalCluster

import daskgraph as dg
from daskgraph.cli import main

FILL = "fill data.zarr --model model.zarr"


def gappy(count, seed=0):
    rng = np.random.default_rng(seed)
    values = scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal((count, 4)).cumsum(1), axis=0)
    values[rng.random(values.shape) < 0.2] = np.nan
    coords = {"time": pd.date_range("2020", periods=count, freq="h"), "site": list("abcd")}
    return xr.DataArray(values + 280, coords, name="t", attrs={"units": "K"})


DATA = gappy(200)


def store(data, path):
    data.to_zarr(path, mode="w", zarr_format=2, encoding={"t": {"chunks": (2000, 4)}})


def files(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.stat().st_mtime_ns for path in found}


@pytest.fixture(scope="module")
def model():
    return dg.fit_model(DATA, sample_dims="time")


@pytest.fixture
def run(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    store(DATA, "data.zarr")
    model.save("model.zarr")

    def run(line, code=0):
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == code, printed.err
        return printed

    return run


def test_fits_and_writes_a_store_that_xarray_opens(run, model):
    line = "fill data.zarr --sample-dims time --interval 0.8 --save-model new.zarr -o out.zarr"
    facts = json.loads(run(f"{line} --json").out)
    out = xr.open_zarr("out.zarr")
    xr.testing.assert_identical(out.t, model.fill(DATA))
    np.testing.assert_array_equal(out.t_filled, DATA.isnull(), strict=True)
    np.testing.assert_allclose([out.t_low, out.t_high], model.interval(DATA, 0.8))
    assert (facts["filled"], facts["still_missing"]) == (DATA.isnull().sum(), 0)
    assert run("show new.zarr").out.startswith("Model of t")
    assert "exists" in run(f"{FILL} -o out.zarr", 2).err
    run(f"{FILL} -o out.zarr --overwrite --select time 2020-01-02 2020-01-03")
    assert dict(xr.open_zarr("out.zarr").sizes) == {"time": 48, "site": 4}
    assert not list(Path("out.zarr").glob("t_low")) + list(Path("out.zarr").glob(".unfinished"))


def test_a_url_takes_shuffled_samples_in_several_series(run, model):
    series = [gappy(5000, seed) for seed in (1, 2)]
    order = np.random.default_rng(0).permutation(5000)
    data = xr.concat(series, "run").isel(time=order).transpose("site", "time", "run")
    data.to_zarr("runs.zarr", zarr_format=2)
    run("fill runs.zarr --model model.zarr -o memory://filled.zarr")
    out = xr.open_zarr("memory://filled.zarr").load()
    fsspec.filesystem("memory").rm("/filled.zarr", recursive=True)
    np.testing.assert_allclose(out.t.isel(run=1).sortby("time").T, model.fill(series[1]))


def test_tables_keep_their_form(run, model):
    filled = model.fill(DATA).to_pandas()
    DATA.to_pandas().to_csv("wide.csv")
    run("fill wide.csv --sample-dims time -o wide.tsv")
    wide = pd.read_csv("wide.tsv", sep="\t", index_col="time")
    assert list(wide) == [*"abcd", *(f"{site}_filled" for site in "abcd")]
    np.testing.assert_allclose(wide.iloc[:, :4], filled, atol=0.01)
    np.testing.assert_array_equal(wide.iloc[:, 4:], DATA.isnull())

    DATA.to_dataframe().dropna().to_csv("long.csv")
    run("fill long.csv --model model.zarr -o long.parquet")
    long = pd.read_parquet("long.parquet")
    assert list(long) == ["time", "site", "t", "t_filled"]
    np.testing.assert_allclose(long.set_index(["time", "site"]).t.unstack(), filled, atol=1e-3)
    run("fill long.csv --model model.zarr -o long.zarr")
    np.testing.assert_allclose(xr.open_zarr("long.zarr").t.sortby("site"), filled, atol=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FILL} -o data.zarr", "which this fill reads"),
        (f"{FILL} -o data.zarr/t/out.zarr", "which this fill reads"),
        (f"{FILL} -o link.zarr", "which this fill reads"),
        (f"{FILL} -o model.zarr", "which this fill reads"),
        ("fill data.zarr --sample-dims time -o out.zarr --save-model data.zarr/m", "fill reads"),
        ("fill data.zarr --sample-dims time -o out.zarr --save-model out.zarr", "writes too"),
        (f"{FILL} -o other.zarr", "not the output of a fill"),
        (f"{FILL} -o out.nc", "End it in .zarr"),
        (f"{FILL} -o out.zarr --interval 90", "between 0 and 1"),
        ("export model.zarr -o out.csv", "holds a model"),
        ("merge model.zarr -o out.zarr", "holds a model"),
        ("learn model.zarr -o out.zarr", "holds a model"),
    ],
)
def test_refusals_change_nothing(run, line, message):
    Path("link.zarr").symlink_to("data.zarr")
    shutil.copytree("data.zarr", "other.zarr")
    before = files(".")
    assert message in run(f"{line} --overwrite", 2).err
    assert files(".") == before


def test_a_killed_fill_resumes_on_a_cluster(run, model):
    store(data := gappy(100_000), "data.zarr")
    line = f"{FILL} -o out.zarr"
    with subprocess.Popen([sys.executable, "-m", "daskgraph", *line.split(), "--cores=1"]) as job:
        while job.poll() is None and len(list(Path().glob("out.zarr/.unfinished/region-*"))) < 3:
            time.sleep(0.005)
        job.kill()
    with pytest.raises(FileNotFoundError):
        xr.open_zarr("out.zarr", consolidated=False)
    assert "unfinished" in run("learn out.zarr --sample-dims time -o graphs.zarr", 2).err
    store(gappy(100_000, seed=1), "other.zarr")
    assert "other data" in run(line.replace("data", "other"), 2).err
    model.save("second.zarr")
    zarr.open_array("second.zarr/~model/power", mode="r+")[0] *= 2
    assert "model's fingerprint" in run(line.replace("model.zarr", "second.zarr"), 2).err

    before = files("out.zarr/t")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster:
        printed = run(f"{line} --scheduler {cluster.scheduler_address}")
    assert len(before.items() & files("out.zarr/t").items()) >= 3
    assert f"Filled {int(data.isnull().sum()):,} values" in printed.out
    xr.testing.assert_identical(xr.open_zarr("out.zarr").t, model.fill(data))
