"""`daskgraph compare` says what `dg.compare` finds."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskgraph as dg
from daskgraph.cli import main

LINE = "compare data.csv --sample-dims time --by stage"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).standard_normal((1200, 4))
    values[600:, 1] += values[600:, 0]
    table = pd.DataFrame(values, columns=["=1+1", 'b, "c"', "d", "e"]).rename_axis("time")
    table.assign(stage=np.repeat([1, 2], 600)).to_csv("data.csv")

    def run(line, code=0):
        exit_code, printed = main(shlex.split(line)), capsys.readouterr()
        assert exit_code == code, printed.err
        return printed

    return run


def test_prints_the_summary_and_writes_labels_as_text(run):
    (expected,) = dg.compare("data.csv", "stage", sample_dims="time").values()
    assert run(f"{LINE} -o pairs.csv").out.strip() == repr(expected)
    table = pd.read_csv("pairs.csv")
    assert table[["source", "target"]].values.tolist() == [["'=1+1", 'b, "c"']]
    pd.testing.assert_frame_equal(table.iloc[:, 3:], expected.to_pandas().iloc[:, 2:])


def test_json_lists_the_pairs_of_a_selection(run):
    (mode,) = json.loads(run(f"{LINE} --select time 100 1100 --level 1 --json").out)["modes"]
    assert (mode["groups"], len(mode["pairs"])) == (["1", "2"], 6)
    assert (mode["pairs"][0]["source"], mode["pairs"][0]["p_value"]) == ("=1+1", mode["p_value"])


def test_several_modes_share_a_table_even_if_it_is_empty(run):
    values = np.random.default_rng(0).standard_normal((600, 3, 2, 2))
    coords = {"stage": ("time", np.repeat([1, 2], 300)), "depth": np.float32([0.1, 0.2, 0.3])}
    xr.DataArray(values, coords, ("time", "depth", "y", "x"), "t").to_zarr("t.zarr", zarr_format=2)
    line = "compare t.zarr --sample-dims time --by stage --stack cell y x -o t.csv --overwrite"
    run(f"{line} --level 1")
    sources = pd.read_csv("t.csv").groupby("mode")["source"].agg(set).to_dict()
    assert sources == {"depth": {"0.1", "0.2"}, "cell": {"0, 0", "0, 1", "1, 0"}}
    run(f"{line} --level 0")
    assert pd.read_csv("t.csv").shape == (0, 7)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o data.csv --overwrite", "data.csv"),
        ("-o earlier.csv", "--overwrite"),
        ("-o pairs.zarr", "End it in .csv"),
        ("--level 5", "from 0 to 1"),
    ],
)
def test_refusals_lose_nothing(run, flags, message):
    Path("earlier.csv").write_text("kept")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(f"{LINE} {flags}", 2).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
