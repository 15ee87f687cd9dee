"""Calls that an earlier release could run still run."""

import numpy as np
from truth import grid_data

import daskgraph as dg


def test_cleaning_runs_in_a_budget_that_is_smaller_than_its_probe(tmp_path):
    data = grid_data(800, 40, 30)  # 7.7 MB, all of which the probe keeps
    data.chunk(time=50).to_zarr(tmp_path / "x.zarr", consolidated=False)
    options = {"sample_dims": "time", "clean": ["trend"]}
    tight = dg.mode_covariances(tmp_path / "x.zarr", memory_limit="7MB", **options)
    np.testing.assert_allclose(tight["lat"], dg.mode_covariances(data, **options)["lat"], atol=1e-9)
    plan = dg.plan(tmp_path / "x.zarr", memory_limit="7MB", **options)
    assert 7e6 < plan.peak_memory <= 7e6 + 2 * data.nbytes
