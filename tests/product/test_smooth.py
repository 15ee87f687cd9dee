"""Smoothing against the dense heat kernel of the product."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose

import daskgraph as dg

A, B = np.asarray(dg.synthetic.tree(5, seed=0)), 0.5 * np.asarray(dg.synthetic.path(4))
PRODUCT = dg.ProductGraph(
    {"a": xr.DataArray(A, {"a": list("vwxyz")}, ["a", "a_2"]), "b": scipy.sparse.csr_array(B)},
    "strong",
)
SIGNAL = xr.DataArray(
    np.random.default_rng(0).normal(size=(6, 5, 4)),
    {"a": list("vwxyz")},
    ["time", "a", "b"],
    "t2m",
    {"units": "K"},
)


@pytest.mark.parametrize("chunks", [None, {"time": 2, "a": 3}])
def test_smoothing_is_the_heat_kernels_mean_of_the_observed_values(chunks):
    weights = np.kron(A, np.eye(4)) + np.kron(np.eye(5), B)
    kernel = scipy.linalg.expm(0.7 * (weights - np.diag(weights.sum(axis=1))))
    gappy = SIGNAL.where(SIGNAL < 1)
    flat = gappy.values.reshape(6, 20)
    means = np.nan_to_num(flat) @ kernel / (~np.isnan(flat) @ kernel)
    expected = gappy.copy(data=np.where(np.isnan(flat), np.nan, means).reshape(6, 5, 4))
    order = {"a": [2, 0, 1, 4, 3]}
    smoothed = PRODUCT.smooth((gappy.chunk(chunks) if chunks else gappy)[order].T, 0.7)
    assert isinstance(smoothed.data, da.Array) == bool(chunks)
    xr.testing.assert_allclose(smoothed, expected[order].T)
    assert (smoothed.name, smoothed.attrs) == ("t2m", {"units": "K"})


@pytest.mark.parametrize("dtype", ["float32", "int64"])
def test_a_uniform_field_stays_uniform(dtype):
    smoothed = PRODUCT.smooth(np.full((5, 4), 280, dtype), 3)
    assert_allclose(smoothed, 280, rtol=1e-6)
    assert smoothed.dtype == np.result_type(dtype, np.float32)


def test_what_would_roughen_is_refused():
    with pytest.raises(ValueError, match="from 0 up"):
        PRODUCT.smooth(SIGNAL, -1)
    with pytest.raises(ValueError, match="negative weights"):
        dg.ProductGraph({"b": scipy.sparse.csr_array(-B)}, "strong").smooth(SIGNAL)
