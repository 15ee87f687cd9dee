"""The symmetric product, and the ways in which wide modes reach it."""

import numpy as np
import pytest
import xarray as xr
from truth import assert_covariances

import daskgraph as dg
from daskgraph.runtime.syrk import add_to_upper, mirror

FORMS = {
    "rows": lambda x: x,
    "columns": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "single precision": lambda x: x.astype("f4"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (5, 0), (130, 1), (130, 200), (300, 7)])
def test_products_are_added_in_place(shape, form):
    rows = np.random.default_rng(0).integers(-9, 9, shape).astype(float)
    total = np.ones((len(rows), len(rows)))
    add_to_upper(total, FORMS[form](rows), -2)
    np.testing.assert_array_equal(mirror(total), 1 - 2 * rows @ rows.T)


@pytest.mark.parametrize(
    "total", [np.zeros((2, 2)), np.zeros((3, 3), "f4"), np.zeros((3, 6))[:, ::2]]
)
def test_blas_is_never_given_a_total_that_it_would_overrun(total):
    with pytest.raises(ValueError, match="float64 total of 3 x 3"):
        add_to_upper(total, np.ones((3, 4)))


@pytest.mark.parametrize("memory_limit", [None, "20MB"])
@pytest.mark.parametrize("shape", [(7, 130, 260), (5, 2, 130, 260)])
def test_wide_modes_are_multiplied_where_they_lie(shape, memory_limit):
    values = np.random.default_rng(0).standard_normal(shape) + 1e4
    data = xr.DataArray(values, dims=["time", "a", "b", "c"][: len(shape)])
    found = dg.mode_covariances(data, sample_dims="time", memory_limit=memory_limit)
    assert_covariances(found, data)
