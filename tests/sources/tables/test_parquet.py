"""Parquet files and folders, whole and piece by piece."""

import sys

import numpy as np
import pandas as pd
import pytest
from stations import FRAME, GAPPY, NAMES, OUTAGE, STATIONS, check, covariances, no_warnings, refused

import daskgraph as dg

pytestmark = no_warnings


def test_wide_and_long_files_and_folders(tmp_path):
    path = tmp_path / "table.parquet"
    for frame in (FRAME, FRAME.reset_index(), FRAME.rename_axis(None), STATIONS.to_dataframe()):
        frame.to_parquet(path)
        check(path, labels=NAMES)
    FRAME.mask(OUTAGE).convert_dtypes().to_parquet(path)
    check(path, GAPPY)
    long = STATIONS.assign_coords(station=list("abcde")).to_dataframe().reset_index()
    long.to_parquet(tmp_path / "by_station", partition_cols=["station"])
    check(tmp_path / "by_station", labels="abcde")


@pytest.mark.parametrize("rows", [700, 9000])
def test_a_large_table_is_read_in_pieces(tmp_path, rows):
    values = np.random.default_rng(0).standard_normal((6000, 8))
    values[::50, 2] = np.nan
    frame = pd.DataFrame(values, pd.date_range("2000", periods=6000, name="time"), list("abcdefgh"))
    frame.to_parquet(path := tmp_path / "table.parquet", row_group_size=rows)
    assert dg.plan(path, sample_dims="time", memory_limit="300kB").chunks > 10
    found = check(path, values, "abcdefgh", memory_limit="300kB")
    refused(
        "6,000 samples are in both",
        frame,
        add_to=covariances(path, memory_limit="300kB", center=False),
        center=False,
    )
    assert found.provenance["samples"] == 6000


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "table.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.dataset", None)
    refused("'parquet' extra", tmp_path / "table.parquet")


BUDGETS = pytest.mark.parametrize("memory_limit", [None, "300kB"])
TALL = pd.DataFrame(
    np.random.default_rng(0).standard_normal((9000, 5)).round(2),
    pd.date_range("2000", periods=9000, freq="h", name="time"),
    list("abcde"),
)


@BUDGETS
def test_parts_may_differ_or_be_hidden_or_linked(tmp_path, memory_limit):
    wanted, folder = TALL.copy(), tmp_path / "table"
    (folder / "_temporary").mkdir(parents=True)
    wanted.iloc[:3000, 0], wanted.iloc[:3000, 4] = wanted["a"][:3000].round(), np.nan
    wanted[:3000].drop(columns="e").astype({"a": "Int32"}).to_parquet(folder / "part-2.pq")
    wanted[3000:6000].to_parquet(folder / "part-10")
    (tmp_path / "elsewhere").mkdir()
    wanted[6000:].to_parquet(tmp_path / "elsewhere/part.parquet")
    (folder / "rest").symlink_to(tmp_path / "elsewhere")
    for hidden in ("_temporary/part-0.parquet", ".part-0.parquet"):
        wanted[:50].to_parquet(folder / hidden)
    (folder / "README").write_text("Hourly values")
    check(folder, wanted, "abcde", memory_limit=memory_limit)


def test_a_part_with_text_for_numbers_is_named(tmp_path):
    FRAME[:60].to_parquet(tmp_path / "1.parquet")
    FRAME[60:].astype(str).to_parquet(tmp_path / "2.parquet")
    refused("'2.parquet' has other types", tmp_path)


@BUDGETS
def test_partitions_by_date_are_no_nodes(tmp_path, memory_limit):
    dated = TALL.assign(year=TALL.index.year, month=TALL.index.month)
    dated.to_parquet(tmp_path, partition_cols=["year", "month"])
    check(tmp_path, TALL, "abcde", memory_limit=memory_limit)


def test_other_partitions_are_nodes_or_are_pointed_out(tmp_path):
    long = STATIONS.assign_coords(station=range(5)).to_dataframe().reset_index()
    long.assign(month=long.time.dt.month).to_parquet(
        tmp_path / "long", partition_cols=["month", "station"]
    )
    check(tmp_path / "long", labels=range(5))
    FRAME.assign(site=np.arange(120) // 60).to_parquet(tmp_path / "wide", partition_cols=["site"])
    with pytest.warns(dg.DaskGraphWarning, match="folders of 'site'"):
        check(tmp_path / "wide", labels=NAMES)


@BUDGETS
def test_dasks_placeholder_index_is_dropped(tmp_path, memory_limit):
    for start in (0, 4500):
        part = TALL[start : start + 4500].reset_index().rename_axis("__null_dask_index__")
        part.to_parquet(tmp_path / f"part.{start}.parquet", index=True)
    check(tmp_path, TALL, "abcde", memory_limit=memory_limit)
