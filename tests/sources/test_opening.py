"""Each way of reading works from another process."""

import shutil

import distributed
import h5py
import numpy as np
import pandas as pd
from stations import GAPPY, OUTAGE, STATIONS, VALUES, check, no_warnings, saved


@no_warnings
def test_every_reader_reaches_a_worker(tmp_path):
    marked = STATIONS.where(~OUTAGE, -99).assign_attrs(valid_min=-50.0)
    paths = saved(tmp_path / "in", [marked[n:, n] for n in range(5)])
    late = np.where(np.tri(120, 5, dtype=bool), GAPPY, np.nan)
    large = np.tile(VALUES, (100, 1))
    pd.DataFrame(large).rename(columns=str).to_parquet(tmp_path / "x.parquet")
    local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(**local), h5py.File(tmp_path / "x.h5", "w") as file:
        check(paths, late)
        check(shutil.make_archive(tmp_path / "x", "zip", tmp_path / "in"), late)
        check(tmp_path / "x.parquet", large, sample_dims="row", memory_limit="400kB")
        check(file.create_dataset("v", data=VALUES), sample_dims=0)
