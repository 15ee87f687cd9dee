"""Large graphs stay sparse in test data, metrics, products and pictures, and equal dense ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import daskgraph as dg
from daskgraph.labels import square
from daskgraph.solvers import Diagnostics
from daskgraph.sparse_matrices import as_sparse, lazy_dense, stored_sparse
from daskgraph.synthetic import signals, sparse_graph

SMALL = dg.synthetic.weighted(dg.synthetic.geometric(12, seed=0), seed=0)


def test_the_lazy_array_keeps_its_matrix_only_while_that_holds():
    lazy = pickle.loads(pickle.dumps(lazy_dense(SMALL)))
    assert_array_equal(stored_sparse(lazy).toarray(), SMALL)
    assert stored_sparse(2 * lazy) is None
    lazy[0, 0] = 5
    assert as_sparse(pickle.loads(pickle.dumps(lazy)))[0, 0] == 5


@pytest.mark.parametrize("family", ["geometric", "random", "hubs"])
def test_sparse_graphs_are_simple_connected_and_seeded(family):
    graph, again, other = (sparse_graph(family, 500, 1, seed=seed) for seed in (1, 1, 2))
    assert not (graph != graph.T).nnz + (graph != again).nnz + graph.diagonal().any()
    assert set(graph.data) == {1}
    assert connected_components(graph)[0] == 1
    assert (graph != other).nnz


def test_the_sparse_geometric_graph_is_the_dense_one():
    dense = dg.synthetic.geometric(200, 2, seed=3)
    assert_array_equal(sparse_graph("geometric", 200, 2, seed=3).toarray(), dense)


def test_signals_on_a_sparse_graph_have_the_covariance_of_the_model(monkeypatch):
    monkeypatch.setattr(signals, "MOST_DECOMPOSED", 5)
    factors = [scipy.sparse.csr_array(SMALL), dg.synthetic.path(2)]
    product = np.kron(SMALL, np.eye(2)) + np.kron(np.eye(12), factors[1])
    clean = scipy.linalg.expm(4 * product / np.linalg.norm(product, 2))
    expected = clean + np.eye(24) * np.diag(clean).mean() / 10**0.3
    x = dg.synthetic.diffused_signals(factors, n_samples=50_000, response="heat", snr_db=3, seed=0)
    assert_allclose(np.cov(x.values.reshape(-1, 24).T), expected, atol=0.03 * expected.max())
    with pytest.raises(ValueError, match="smoother"):
        dg.synthetic.diffused_signals(factors, n_samples=5, response=np.sign)


def test_auc_counts_the_pairs_that_neither_graph_has():
    learned = np.random.default_rng(0).integers(-1, 3, SMALL.shape) * np.tri(12, k=-1)
    below = np.tri(12, k=-1, dtype=bool)
    edges, others = learned[below & (SMALL > 0)], learned[below & (SMALL == 0)]
    expected = (np.sign(edges[:, None] - others).mean() + 1) / 2
    found = dg.metrics.auc(scipy.sparse.csr_array(SMALL), learned + learned.T)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["cartesian", "kronecker", "strong"])
def test_a_product_of_sparse_factors_equals_that_of_dense_ones(kind):
    ring = xr.DataArray(dg.synthetic.ring(4), dims=["b", "b_2"])
    dense = dg.ProductGraph({"b": ring, "a": xr.DataArray(SMALL, dims=["a", "a_2"])}, kind)
    sparse = dg.ProductGraph({"b": ring, "a": scipy.sparse.csr_array(SMALL)}, kind)
    signal = xr.DataArray(np.random.default_rng(0).random((12, 3, 4)), dims=["a", "t", "b"])
    assert_allclose(sparse.to_dask(20), dense.to_dask())
    assert_allclose(sparse.to_sparse().toarray(), dense.to_dask())
    assert_allclose(sparse.apply(signal.chunk(t=2)), dense.apply(signal))
    assert_allclose(sparse.filter(signal, np.exp), dense.filter(signal, np.exp))
    assert_allclose(sparse.degrees(), dense.degrees())


def test_a_large_product_works_on_its_edges_and_refuses_eigenvectors():
    graph = sparse_graph("random", 200_000, seed=0)
    product = dg.ProductGraph({"a": graph}, "cartesian")
    assert_array_equal(product.apply(np.ones(200_000)), graph.sum(axis=1))
    assert len(product.neighbors({"a": 7})) == graph[[7]].nnz
    assert dg.metrics.f1(graph, product.factors["a"]) == 1
    with pytest.raises(MemoryError, match=r"200,000 nodes.*eigenvectors"):
        product.eigenvalues()


def test_a_stacked_graph_is_drawn_as_a_map_without_edges_across_it():
    cells = pd.MultiIndex.from_product([[0, 30], range(0, 360, 60)], names=["lat", "lon"])
    labels = xr.Coordinates.from_pandas_multiindex(cells, "cell")
    weights = lazy_dense(np.kron(np.eye(2), dg.synthetic.ring(6)))
    adjacency = square(weights, ("cell", "cell_2"), labels, "adjacency")
    graph = dg.FactorGraph(adjacency, Diagnostics("local", "local", ""))
    ax = graph.plot_network(ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    lines = [path.vertices[:, 0] for path in ax.collections[0].get_paths()]  # NaN lifts the pen
    assert [np.nanmax(np.abs(np.diff(line))) for line in lines] == [60] * 12
