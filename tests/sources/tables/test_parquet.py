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
