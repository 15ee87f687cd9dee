"""Trends and regressors are fitted to what varies within the independent members."""

import numpy as np
import pytest
import xarray as xr

import daskgraph as dg

MEMBER, TIME = np.arange(2000) // 250, np.linspace(-1, 1, 2000)
DRIVER = np.random.default_rng(1).normal(size=2000) + 3 * MEMBER


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"regressors": DRIVER}, np.c_[DRIVER]),
        ({"clean": ["trend"]}, np.c_[TIME, TIME**2, TIME**3]),
    ],
    ids=["regressor", "trend"],
)
def test_what_differs_in_level_between_members_is_removed(options, columns):
    values = np.random.default_rng(0).normal(size=(2000, 6)) + 30 * columns[:, :1]
    data = xr.DataArray(values, {"member": ("time", MEMBER)}, ("time", "node"))
    covariances = dg.mode_covariances(data, sample_dims="time", independent="member", **options)
    design = np.c_[np.eye(8)[MEMBER], columns]
    residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    np.testing.assert_allclose(covariances["node"], residuals.T @ residuals / 2000, atol=1e-7)
