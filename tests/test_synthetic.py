"""Synthetic graphs and signals, and the scores that compare graphs."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from daskgraph import errors, metrics, synthetic

RANDOM = ["erdos_renyi", "tree", "hubs", "communities", "geometric"]
FACTORS = {"row": synthetic.path(3), "angle": synthetic.ring(4)}


@pytest.mark.parametrize("name", RANDOM)
def test_random_graphs_are_simple_connected_and_seeded(name):
    graph, again, other = (getattr(synthetic, name)(30, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(graph, graph.T)
    assert set(graph.ravel()) == {0, 1}
    assert not np.diag(graph).any()
    assert connected_components(graph)[0] == 1
    assert_array_equal(graph, again)
    assert (graph != other).any()


def test_graphs_have_their_structure():
    assert list(synthetic.path(4).sum(axis=1)) == [1, 2, 2, 1]
    assert list(synthetic.ring(4).sum(axis=1)) == [2, 2, 2, 2]
    assert synthetic.tree(50, seed=0).sum() == 2 * 49
    assert synthetic.hubs(300, seed=0).sum(axis=1).max() > 20
    assert synthetic.geometric(40, 3, seed=0).sum(axis=1).min() >= 3
    blocks = synthetic.communities(60, 2, seed=0)
    assert blocks[:30, :30].mean() > 5 * blocks[:30, 30:].mean()
    assert_array_equal(synthetic.weighted(blocks, seed=0) >= 0.5, blocks > 0)


@pytest.mark.parametrize("kind", ["cartesian", "kronecker", "strong"])
def test_signals_have_the_covariance_of_the_model(kind):
    first, second = FACTORS.values()
    cartesian = np.kron(first, np.eye(4)) + np.kron(np.eye(3), second)
    kronecker = np.kron(first, second)
    adjacency = cartesian * (kind != "kronecker") + kronecker * (kind != "cartesian")
    clean = scipy.linalg.expm(4 * adjacency / np.linalg.norm(adjacency, 2))
    expected = clean + np.eye(12) * np.diag(clean).mean() / 10**0.3
    signals = synthetic.diffused_signals(
        FACTORS, kind, n_samples=100_000, response="heat", snr_db=3, seed=0
    )
    assert_allclose(np.cov(signals.values.reshape(-1, 12).T), expected, atol=0.02 * expected.max())


def test_signals_are_lazy_and_do_not_depend_on_chunks():
    def draw(**options):
        return synthetic.diffused_signals(FACTORS, seed=0, dtype="float32", **options)

    signals = draw(n_samples=12_000, samples_per_chunk=5000)
    assert signals.chunks == ((5000, 5000, 2000), (3,), (4,))
    assert signals.dtype == signals.values.dtype == np.float32
    assert_array_equal(signals, draw(n_samples=20_000)[:12_000])
    assert draw(n_samples=10**9).data.npartitions < 2000


def test_signals_take_the_labels_of_their_factors():
    factor = xr.DataArray(synthetic.path(3), dims=["x", "x_2"], coords={"x": list("abc")})
    signals = synthetic.diffused_signals({"site": factor}, n_samples=2, sample_dim="time")
    assert signals.dims == ("time", "site")
    assert list(signals.site.values) == list("abc")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: synthetic.erdos_renyi(10, 0), "connected"),
        (lambda: synthetic.erdos_renyi(10, 3), "from 0 to 1"),
        (lambda: synthetic.ring(2), "at least 3"),
        (lambda: synthetic.diffused_signals(FACTORS, n_samples=0), "n_samples"),
        (lambda: synthetic.diffused_signals(FACTORS, "tensor", n_samples=1), "'kronecker'"),
        (lambda: synthetic.diffused_signals(FACTORS, n_samples=1, response="hot"), "'heat'"),
        (lambda: synthetic.diffused_signals(FACTORS, n_samples=1, dtype=int), "float32"),
        (lambda: synthetic.diffused_signals(FACTORS, n_samples=1, snr_db=np.nan), "snr_db"),
        (lambda: metrics.f1(synthetic.path(3), synthetic.path(4)), "3 nodes"),
        (lambda: metrics.f1(synthetic.path(3), np.full((3, 3), np.nan)), "not finite"),
        (lambda: metrics.f1(synthetic.path(3), np.ma.masked_equal(synthetic.ring(3), 1)), "masked"),
        (lambda: metrics.auc(synthetic.ring(3), synthetic.path(3)), "non-edges"),
        (lambda: metrics.edge_error(np.zeros((3, 3)), synthetic.path(3)), "no edges"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(errors.InputError, match=message):
        call()


def test_scores_of_a_worked_example():
    truth = scipy.sparse.csr_array(synthetic.path(4))
    upper = np.array([[0, 4, 2, 0], [0, 0, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    learned = SimpleNamespace(adjacency=upper + upper.T)
    assert metrics.f1(truth, learned) == pytest.approx(2 / 3)
    assert metrics.edge_error(truth, learned) == pytest.approx((0.5**2 + 0.75**2 + 1) / 3)
    assert metrics.auc(truth, learned) == pytest.approx((3 + 2 + 1) / 9)
    assert metrics.f1(truth, np.zeros((4, 4))) == 0


def test_scores_match_nodes_by_label():
    truth = xr.DataArray(synthetic.path(4), dims=["x", "x_2"], coords={"x": list("abcd")})
    order = [2, 0, 3, 1]
    assert metrics.f1(truth, truth.isel(x=order, x_2=order)) == 1
    with pytest.raises(errors.InputError, match="differently"):
        metrics.f1(truth, truth.assign_coords(x=list("abce")))


def test_a_data_frame_is_matched_by_its_labels():
    names = list("abcde")
    truth = pd.DataFrame(synthetic.path(5), names, names)
    learned = xr.DataArray(truth)
    shuffled = truth.loc[list("cadeb"), list("cadeb")]
    assert metrics.f1(shuffled, learned) == metrics.f1(truth, shuffled) == 1
    assert metrics.f1(shuffled.to_numpy(), learned) < 1
