"""The direction of an edge whose ends hardly correlate at the same time."""

import numpy as np
import pytest
import xarray as xr

import daskgraph as dg


@pytest.mark.parametrize(("seed", "gain"), [(1, 0.8), (4, 0.8), (0, -0.8)])
def test_noise_at_lag_zero_does_not_turn_a_lead_around(seed, gain):
    values = np.random.default_rng(seed).standard_normal((300, 5))
    values[1:, 3] += gain * values[:-1, 2]
    edges = np.zeros((5, 5))
    edges[2, 3] = edges[3, 2] = 1
    leads = dg.find_leads(xr.DataArray(values, dims=["time", "node"]), {"node": edges})["node"]
    assert leads.to_pandas()[["source", "target"]].values.tolist() == [[2, 3]]
