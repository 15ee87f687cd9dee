"""Identifying the product, and the shape of a flat signal, where the answer is known."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import daskgraph as dg
from daskgraph import errors, synthetic
from daskgraph.analysis.product_kind import identify_product
from daskgraph.analysis.shapes import rank_shapes

pytestmark = pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")

KINDS = ["cartesian", "kronecker", "strong"]
FACTORS = {"a": synthetic.erdos_renyi(12, seed=0), "b": synthetic.erdos_renyi(10, seed=1)}


def draw(kind, factors=FACTORS, response="heat", n_samples=3000):
    return synthetic.diffused_signals(
        factors, kind, n_samples=n_samples, response=response, snr_db=10, seed=0
    ).compute()


@pytest.mark.parametrize("response", ["linear", "heat"])
@pytest.mark.parametrize("kind", KINDS)
def test_kind_from_the_true_factors(kind, response):
    found = identify_product(draw(kind, response=response), FACTORS)
    assert found.kind == kind
    assert found.evidence[kind] > 10 > 1 > sorted(found.evidence.values())[1]


@pytest.mark.parametrize("kind", ["cartesian", "strong"])
def test_scales_are_recovered(kind):
    data = draw(kind, {"a": FACTORS["a"], "b": 0.5 * FACTORS["b"]})
    assert identify_product(data, FACTORS).scales == pytest.approx({"a": 1, "b": 0.5}, rel=0.1)


def test_the_product_that_was_found_has_the_true_weights():
    a, b = FACTORS["a"], 0.5 * FACTORS["b"]
    data = draw("strong", {"a": a, "b": b}, n_samples=10_000)
    graphs = dg.learn(data, sample_dims="sample")
    found = identify_product(data, graphs)
    truth = np.kron(a + np.eye(12), b + np.eye(10)) - np.eye(120)
    np.testing.assert_allclose(graphs.product(found).to_sparse().toarray(), truth, atol=0.12)
    assert graphs["b"].adjacency.max() == 1

    with pytest.raises(errors.InputError, match="Too faint"):
        graphs.product(dataclasses.replace(found, kind=None, reason="Too faint."))
    partial = dataclasses.replace(found, scales={"a": 3.0})
    assert graphs.product(partial, modes="a").to_sparse().max() == 3
    with pytest.raises(errors.InputError, match="none for 'b'"):
        graphs.product(partial)


def test_diffusion_by_the_laplacian_is_cartesian():
    negated_laplacians = {mode: w - np.diag(w.sum(axis=1)) for mode, w in FACTORS.items()}
    data = draw("cartesian", negated_laplacians, lambda eigenvalues: 1 / (1 - eigenvalues))
    assert identify_product(data, FACTORS).kind == "cartesian"


def test_kind_of_a_product_too_large_to_fit_whole():
    factors = {mode: synthetic.hubs(size, seed=size) for mode, size in [("a", 90), ("b", 70)]}
    assert identify_product(draw("strong", factors, n_samples=300), factors).kind == "strong"


def test_kind_of_three_factors_that_are_wrong():
    factors = FACTORS | {"c": synthetic.erdos_renyi(9, seed=2)}
    wrong = {mode: synthetic.erdos_renyi(len(w), seed=5) for mode, w in factors.items()}
    assert identify_product(draw("kronecker", factors), wrong).kind == "kronecker"


def test_kind_from_a_store_with_gaps_and_a_dead_node(tmp_path):
    data = draw("strong").rename(sample="time").pad(a=(0, 1)).assign_coords(a=range(100, 113))
    data = (1e5 + data).where(np.random.default_rng(0).random(data.shape) > 0.05)
    store = tmp_path / "data.zarr"
    xr.Dataset({"x": data, "y": 0 * data}).chunk(time=700, a=5).to_zarr(store, consolidated=False)
    graphs = dg.learn(store, variable="x", sample_dims="time")
    found = identify_product(store, graphs)
    assert found.kind == "strong"
    shuffled = identify_product(data.isel(a=slice(None, None, -1)).transpose(), graphs)
    assert shuffled.evidence == pytest.approx(found.evidence, rel=0.05)


def test_no_kind_when_the_data_cannot_tell():
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(2000, 12, 10)), dims=["t", "a", "b"])
    assert identify_product(noise, dg.learn(noise, sample_dims="t", method="ialm")).kind is None
    assert identify_product(noise, FACTORS | {"b": np.zeros((10, 10))}).kind is None


@pytest.mark.parametrize("weight", [0.1, 10])
def test_a_strong_product_is_not_taken_for_its_limits(weight):
    data = draw("strong", {mode: weight * factor for mode, factor in FACTORS.items()})
    assert identify_product(data, FACTORS).kind == "strong"


@pytest.mark.parametrize(
    ("spoil", "graphs", "message"),
    [
        (lambda x: x, {"a": FACTORS["a"]}, "two or more modes"),
        (lambda x: x.isel(a=slice(5)), FACTORS, "5 entries along 'a'"),
        (lambda x: x.rename(a="z"), FACTORS, "no dimension 'a'"),
        (lambda x: x.where(x < x.max(), np.inf), FACTORS, "infinite"),
        (lambda x: 0 * x, FACTORS, "constant"),
        (lambda x: x[:1], FACTORS, "sample_dims=None"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_input_to_identify_product(spoil, graphs, message):
    with pytest.raises(errors.InputError, match=message):
        identify_product(spoil(draw("strong", n_samples=50)), graphs)


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_shape_ranks_first(kind):
    ranking = rank_shapes(draw(kind, n_samples=1000).values.reshape(-1, 120), sample_dims=0)
    assert ranking[0].shape == (12, 10)
    assert {ranked.shape for ranked in ranking} == {
        (size, 120 // size) for size in range(2, 61) if 120 % size == 0
    }


def test_shapes_of_three_factors_in_chunks_with_gaps():
    factors = [synthetic.erdos_renyi(size, 0.6, seed=size) for size in (4, 6, 5)]
    flat = xr.DataArray(draw("strong", factors, n_samples=1000).values.reshape(-1, 120))
    flat = flat.where(np.random.default_rng(0).random(flat.shape) > 0.02)
    whole, chunked = (
        rank_shapes(data, sample_dims="dim_0", n_factors=3)[0]
        for data in (flat, flat.T.chunk(dim_0=150, dim_1=50))
    )
    assert whole.shape == chunked.shape == (4, 6, 5)
    assert whole.evidence == pytest.approx(chunked.evidence)


def test_shapes_of_noise_come_with_a_warning():
    noise = np.random.default_rng(0).normal(size=(500, 24))
    with pytest.warns(dg.DaskGraphWarning, match="not to be trusted"):
        rank_shapes(noise, sample_dims=0)
    with pytest.raises(errors.InputError, match="23 nodes do not split"):
        rank_shapes(noise[:, 1:], sample_dims=0)
    with pytest.raises(errors.InputError, match="stack the rest"):
        rank_shapes(noise.reshape(-1, 4, 6), sample_dims=0)


@pytest.mark.parametrize("derived", [False, True])
def test_long_chunks_are_read_within_the_budget_and_show_progress(derived, tmp_path, capsys):
    data = draw("strong")
    data.chunk(a=4, b=5).to_zarr(tmp_path / "x.zarr", consolidated=False)
    source = (
        xr.open_zarr(tmp_path / "x.zarr", consolidated=False) * 2
        if derived
        else tmp_path / "x.zarr"
    )
    found = identify_product(source, FACTORS, memory_limit="3MB", progress=True)
    assert found.evidence == pytest.approx(identify_product(data, FACTORS).evidence, rel=1e-3)
    assert "variances: 100%" in capsys.readouterr().err
    with pytest.raises(MemoryError, match="too small"):
        rank_shapes(data.values.reshape(-1, 120), sample_dims=0, memory_limit="10kB")
