"""Sparse, pint, h5py and Zarr arrays."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pint_xarray
import pytest
import scipy.sparse
import sparse
import zarr
from stations import STATIONS, VALUES, check, covariances, no_warnings, refused
from truth import counted

import daskgraph as dg

pytestmark = no_warnings
THIN = np.where(VALUES > 17, VALUES, 0)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.COO])
def test_sparse_arrays_and_chunks(kind):
    check(kind(THIN), THIN, sample_dims=0)
    check(da.from_array(THIN, (50, 3)).map_blocks(kind), THIN, sample_dims=0)


def test_sparse_chunks_that_dask_takes_for_dense():
    chunks = da.from_array(THIN, (50, 3)).map_blocks(scipy.sparse.csr_array, meta=THIN[:0, :0])
    check(chunks, THIN, sample_dims=0)


def test_a_sparse_dataarray_may_leave_out_its_gaps():
    gappy = np.where(THIN, THIN, np.nan)
    data = STATIONS.copy(data=sparse.COO.from_numpy(gappy, fill_value=np.nan))
    check(data, gappy)


def test_a_checkpoint_sees_every_value_of_a_sparse_array(tmp_path):
    covariances(scipy.sparse.csr_array(THIN), 0, checkpoint=tmp_path)
    refused(
        "values' fingerprint", scipy.sparse.csr_array(THIN * 2), sample_dims=0, checkpoint=tmp_path
    )


def test_quantities_stay_lazy_and_keep_their_units():
    data = STATIONS.assign_attrs(units="m").assign_coords(
        station=("station", range(5), {"units": "km"})
    )
    lazy, reads = counted(data, (60, 5))
    quantified = lazy.pint.quantify()
    dg.plan(quantified, sample_dims="time")
    assert not reads
    assert check(quantified).provenance["units"] == "m"
    first = covariances(data[:60].assign_attrs(units="metres"))
    check(quantified[60:], add_to=first)
    refused("'metres' and 'mm'", quantified[60:].pint.to("mm"), add_to=first)
    bare = pint_xarray.unit_registry.Quantity(VALUES, "hPa")
    assert check(bare, sample_dims=0).provenance["units"] == "hPa"


def test_h5py_datasets_stream_and_travel(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("run/v", data=VALUES, chunks=(30, 5))
        assert dg.plan(dataset, sample_dims=0).chunks == 4
        dataset.dims[0].label, dataset.dims[1].label = STATIONS.dims
        assert list(check(dataset)) == ["station"]
        refused("group\\[name\\].*'run'", file)
        sent = pickle.dumps(covariances(dataset, compute=False))
    np.testing.assert_allclose(pickle.loads(sent).compute()["station"], np.cov(VALUES.T, ddof=0))


def test_a_zarr_array_has_its_names_if_they_are_used(tmp_path):
    array = zarr.create_array(tmp_path / "x.zarr", data=VALUES, dimension_names=STATIONS.dims)
    assert list(check(array)) == ["station"]
    assert list(check(array, sample_dims=0)) == ["dim_1"]
    refused("Did you mean 'time'", array, sample_dims="tme")
