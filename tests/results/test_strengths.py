"""A graph's strengths are the logarithm of the correlation matrix, however it was learned."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import daskgraph as dg
from daskgraph import solvers
from daskgraph.sparse_matrices import stored_sparse

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
SAVED = Path(__file__).parents[1] / "saved"


def ring(size=8, n_samples=600):
    noise = np.random.default_rng(0).standard_normal((n_samples, size))
    return xr.DataArray(noise + 0.4 * np.roll(noise, 1, axis=1), dims=("time", "node"))


def logarithm(covariance, ridge=0):
    deviations = np.sqrt(np.diag(covariance))
    correlations = np.asarray(covariance) / np.outer(deviations, deviations)
    matrix = scipy.linalg.logm(correlations + ridge * np.eye(len(deviations)))
    return matrix - np.diag(np.diag(matrix))


@pytest.mark.parametrize(("method", "size"), [("auto", 8), ("auto", 2), ("log", 8), ("ialm", 8)])
def test_neither_the_method_nor_the_gains_matter(method, size):
    values = ring(size).values
    expected = logarithm(np.cov(values.T))
    graph = dg.learn_graph(np.cov((values * np.arange(1, size + 1)).T), method=method)
    np.testing.assert_allclose(graph.strengths, expected, atol=1e-10)
    xr.testing.assert_identical(graph.strongest(1).strengths, graph.strengths)


def test_a_constant_node_has_zeros():
    data = ring()
    data[:, 0] = 3
    strengths = dg.learn(data, sample_dims="time")["node"].strengths.values
    np.testing.assert_allclose(strengths, np.pad(logarithm(np.cov(data.T[1:])), (1, 0)), atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "log"])
@pytest.mark.parametrize("flaw", ["copy", "reference"])
def test_a_singular_covariance_is_raised_by_its_least_eigenvalue(method, flaw):
    data = ring()
    data = data[:, [0, *range(8)]] if flaw == "copy" else data - data.mean("node")
    expected = logarithm(np.cov(data.T), np.linalg.eigvalsh(np.corrcoef(data.T))[1])
    graph = dg.learn_graph(np.cov(data.T), n_samples=600, method=method)
    np.testing.assert_allclose(graph.strengths, expected, atol=1e-8)


def test_refining_leaves_them_alone():
    truth = {"a": dg.synthetic.erdos_renyi(10, 0.3, seed=0), "b": dg.synthetic.path(8)}
    data = dg.synthetic.diffused_signals(truth, n_samples=400, kind="kronecker", seed=0).load()
    graphs = dg.learn(data, sample_dims="sample", refine=True)
    assert any(graph.diagnostics.refined for graph in graphs.values())
    for mode, covariance in dg.mode_covariances(data, sample_dims="sample").items():
        np.testing.assert_allclose(graphs[mode].strengths, logarithm(covariance), atol=1e-6)


@pytest.mark.parametrize("from_covariance", [False, True])
def test_patches_come_close_to_the_whole_logarithm(from_covariance, tmp_path):
    data = ring(80, 1500)
    if from_covariance:
        graph = dg.learn_graph(np.cov(data.T), n_samples=1500, method="local")
    else:
        dg.learn(data, sample_dims="time", method="local").save(tmp_path / "graphs.zarr")
        graph = dg.load(tmp_path / "graphs.zarr")["node"]
        assert stored_sparse(graph.strengths) is not None
    # The edges have strengths near 0.4, and scores near 1.
    strengths, scored = graph.strengths.values, graph.scores.values != 0
    np.testing.assert_array_equal(strengths != 0, scored)
    np.testing.assert_allclose(strengths[scored], logarithm(np.cov(data.T))[scored], atol=0.05)


def test_they_survive_a_checkpoint_and_a_save(tmp_path, monkeypatch):
    data = ring().assign_coords(strengths=("node", np.arange(8)))  # the name is the user's too
    dg.learn(data, sample_dims="time", checkpoint=tmp_path / "work")
    monkeypatch.delattr(solvers, "solve_modes")
    dg.learn(data, sample_dims="time", checkpoint=tmp_path / "work").save(tmp_path / "graphs.zarr")
    strengths = dg.load(tmp_path / "graphs.zarr")["node"].strengths
    np.testing.assert_allclose(strengths, logarithm(np.cov(data.T)), atol=1e-10)
    np.testing.assert_array_equal(strengths["strengths"], np.arange(8))


def test_templates_and_earlier_releases_have_none():
    templates = np.linalg.eigh(dg.synthetic.path(4))[1]
    assert dg.learn_graph(templates=templates).strengths is None
    for name in ("graphs-1", "graphs-2", "graphs-2-sparse"):
        assert {graph.strengths for graph in dg.load(SAVED / f"{name}.zarr").values()} == {None}
