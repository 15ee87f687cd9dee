"""The lazy product against its dense definition."""

import functools
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse.linalg
import xarray as xr
from numpy.testing import assert_allclose

from daskgraph import errors, synthetic
from daskgraph.product.graph import ProductGraph

KINDS = ["cartesian", "kronecker", "strong"]
SHAPES = [(5,), (4, 3), (3, 1, 4), (3, 4, 2, 3)]


def factor(mode, size, labels=None):
    weights = synthetic.weighted(synthetic.erdos_renyi(size, 0.6, seed=size), seed=size)
    coords = {} if labels is None else {mode: labels, f"{mode}_2": labels}
    return xr.DataArray(weights, dims=[mode, f"{mode}_2"], coords=coords)


def make(shape, kind):
    return ProductGraph({m: factor(m, size) for m, size in zip("abcd", shape, strict=False)}, kind)


def dense(product):
    factors = [w.values for w in product.factors.values()]
    eyes = [np.eye(len(w)) for w in factors]
    kron = functools.partial(functools.reduce, np.kron)
    if product.kind == "kronecker":
        return kron(factors)
    if product.kind == "strong":
        return kron([w + eye for w, eye in zip(factors, eyes, strict=True)]) - kron(eyes)
    return sum(kron([*eyes[:k], w, *eyes[k + 1 :]]) for k, w in enumerate(factors))


def signal_on(product, n_samples=6):
    values = np.random.default_rng(0).normal(size=(n_samples, *product.sizes.values()))
    return xr.DataArray(values, dims=["time", *product.sizes], coords={"time": range(n_samples)})


def never(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.fixture(params=[(shape, kind) for shape in SHAPES for kind in KINDS], ids=str)
def product(request):
    return make(*request.param)


@pytest.fixture
def labelled():
    factors = {"site": factor("site", 4, list("wxyz")), "depth": factor("depth", 3, [30, 20, 10])}
    product = ProductGraph(factors, "strong")
    return product, signal_on(product).assign_coords(site=list("wxyz"), depth=[30, 20, 10])


def test_matrix_forms(product):
    expected = dense(product)
    assert_allclose(product.to_dask(chunks=17).compute(), expected, atol=1e-14)
    assert_allclose(product.to_dask(chunks=2)[1:4, ::-3].compute(), expected[1:4, ::-3], atol=1e-14)
    assert_allclose(product.to_sparse().toarray(), expected, atol=1e-14)
    assert product.to_sparse().nnz == np.count_nonzero(expected)
    operator = product.as_operator()
    assert_allclose(operator @ np.eye(product.n_nodes), expected, atol=1e-14)
    assert_allclose(operator.T @ expected[0], expected @ expected[0], atol=1e-14)


def test_eigenvalues_degrees_and_neighbors(product):
    expected, shape = dense(product), tuple(product.sizes.values())
    eigenvalues = np.sort(product.eigenvalues().values.ravel())
    assert_allclose(eigenvalues, np.linalg.eigvalsh(expected), atol=1e-12)
    assert_allclose(product.degrees().values.ravel(), expected.sum(axis=1), atol=1e-12)
    node = dict(zip(product.sizes, np.unravel_index(2, shape), strict=True))
    row = np.zeros(shape)
    for neighbor, weight in product.neighbors(node).items():
        row[neighbor] = weight
    assert_allclose(row.ravel(), expected[2], atol=1e-14)


@pytest.mark.parametrize("chunks", [None, 2])
def test_signal_operations(product, chunks):
    expected, eager = dense(product), signal_on(product, 3)
    flat = eager.values.reshape(3, -1)
    signal = (eager if chunks is None else eager.chunk(chunks)).transpose(*eager.dims[::-1])
    with dask.config.set(scheduler=never):
        applied, filtered = product.apply(signal), product.filter(signal, np.exp)
        coefficients = product.fourier(signal)
        restored = product.inverse_fourier(coefficients)
        via_spectrum = product.inverse_fourier(coefficients * product.eigenvalues())
    for result, matrix in [
        (applied, expected),
        (via_spectrum, expected),
        (filtered, scipy.linalg.expm(expected)),
        (restored, np.eye(len(expected))),
    ]:
        assert result.dims == signal.dims
        values = result.transpose(*eager.dims).values.reshape(3, -1)
        assert_allclose(values, flat @ matrix, rtol=1e-9, atol=1e-9)
    assert applied.chunks == filtered.chunks == restored.chunks == signal.chunks


@pytest.mark.parametrize("kind", KINDS)
def test_samples_larger_than_a_chunk(kind):
    product = make((6, 5, 4), kind)
    signal = signal_on(product, 2)
    with dask.config.set({"array.chunk-size": 32 * 40}):
        applied = product.apply(signal.chunk(3))
        filtered = product.filter(signal.chunk(3), np.cos)
        with pytest.raises(errors.InputError, match="each eigenvalue alone"):
            product.filter(signal.chunk(3), lambda lam: lam / lam.max())
    assert_allclose(applied.values, product.apply(signal), atol=1e-12)
    assert_allclose(filtered.values, product.filter(signal, np.cos), atol=1e-12)


def test_bare_and_flat_signals():
    product = make((4, 3), "strong")
    values = signal_on(product).values
    expected = values.reshape(6, 12) @ dense(product)
    assert_allclose(product.apply(values).reshape(6, 12), expected)
    assert_allclose(product.apply(values[0].ravel()), expected[0])
    assert_allclose(product.apply(da.from_array(values.reshape(6, 12), 5)).compute(), expected)
    assert product.apply(values.astype("f4")).dtype == np.float32
    assert_allclose(product.apply(np.full(12, 200, "u1")), 200 * dense(product).sum(axis=1))
    with pytest.raises(errors.InputError, match=r"must end in \(4, 3\)"):
        product.apply(values.T)


def test_operator_serves_scipy():
    product = make((5, 4), "cartesian")
    top = scipy.sparse.linalg.eigsh(product.as_operator(), 1, which="LA", v0=np.ones(20))[0]
    assert_allclose(top, np.linalg.eigvalsh(dense(product))[-1])


def test_reordered_labels_are_matched(labelled):
    product, signal = labelled
    order = {"site": [2, 0, 3, 1], "depth": [2, 1, 0]}
    shuffled = signal.isel(order)
    xr.testing.assert_allclose(product.apply(shuffled), product.apply(signal).isel(order))
    xr.testing.assert_allclose(product.fourier(shuffled), product.fourier(signal))
    filtered = product.filter(signal, np.exp)
    xr.testing.assert_allclose(product.filter(shuffled, np.exp), filtered.isel(order))
    coefficients = product.fourier(signal).isel(site_frequency=[3, 0, 1, 2])
    xr.testing.assert_allclose(product.inverse_fourier(coefficients), signal)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.assign_coords(site=list("wxyq")), "has no 'q'"),
        (lambda x: x.assign_coords(site=list("wxyy")), "repeated"),
        (lambda x: x.isel(site=[0, 1]), "2 entries along 'site'"),
        (lambda x: x.rename(site="place"), "no dimension 'site'"),
        (lambda x: x.astype(str), "must hold numbers"),
        (lambda x: x.to_dataset(name="x"), "Dataset"),
    ],
)
def test_mismatched_signals_are_refused(labelled, spoil, message):
    product, signal = labelled
    with pytest.raises(errors.InputError, match=message):
        product.apply(spoil(signal))


def test_coordinates_that_are_no_index_must_agree():
    product = ProductGraph({"a": factor("a", 3).assign_coords(name=("a", list("xyz")))}, "strong")
    signal = signal_on(product).assign_coords(name=("a", list("xyz")))
    assert list(product.apply(signal)["name"].values) == list("xyz")
    with pytest.raises(errors.InputError, match="'name' differs"):
        product.apply(signal.isel(a=[2, 1, 0]))


def test_multiindex_and_duplicate_labels():
    cells = pd.MultiIndex.from_product([["n", "s"], [1, 2]], names=["side", "rank"])
    coords = xr.Coordinates.from_pandas_multiindex(cells, "cell")
    cell = xr.DataArray(synthetic.path(4), dims=["cell", "other"], coords=coords)
    product = ProductGraph({"cell": cell, "b": factor("b", 3, list("ppq"))}, "cartesian")
    signal = signal_on(product).assign_coords(coords).assign_coords(b=list("ppq"))
    xr.testing.assert_allclose(product.inverse_fourier(product.fourier(signal)), signal)
    flipped = product.apply(signal.isel(cell=[1, 0, 2, 3]))
    xr.testing.assert_allclose(flipped, product.apply(signal).isel(cell=[1, 0, 2, 3]))
    assert product.degrees().indexes["cell"].equals(cells)
    assert (("n", 2), "q") in list(product.neighbors({"cell": ("n", 1), "b": "q"}).index)
    with pytest.raises(errors.InputError, match="by_position"):
        product.neighbors({"cell": ("n", 1), "b": "p"})
    assert len(product.neighbors({"cell": 0, "b": 1}, by_position=True)) >= 2


def test_bad_requests_are_refused(labelled):
    product, signal = labelled
    with pytest.raises(errors.UnknownNameError, match="no node 'v'"):
        product.neighbors({"site": "v", "depth": 10})
    with pytest.raises(errors.InputError, match="none for 'depth'"):
        product.neighbors({"site": "w"})
    with pytest.raises(errors.InputError, match="not finite"):
        product.filter(signal, lambda lam: np.where(lam > 0, lam, np.nan))
    with pytest.raises(errors.UnknownNameError, match="Did you mean 'strong'"):
        ProductGraph(product.factors, "Strong")
    with pytest.raises(errors.InputError, match="first dimension"):
        ProductGraph({"b": factor("a", 3)}, "strong")
    with pytest.raises(errors.InputError, match="not symmetric"):
        ProductGraph({"a": xr.DataArray(np.eye(3, k=1), dims=["a", "b"])}, "strong").degrees()


def test_making_a_product_computes_nothing():
    with dask.config.set(scheduler=never):
        text = repr(ProductGraph({"a": factor("a", 4).chunk(), "b": factor("b", 3)}, "strong"))
    assert text == "<ProductGraph: strong product of a (4) × b (3), 12 nodes>"


def test_a_billion_nodes():
    ring = synthetic.ring(1000)
    product = ProductGraph({m: xr.DataArray(ring, dims=[m, "to"]) for m in "abc"}, "cartesian")
    start = 765_432_100
    window = product.to_dask()[start : start + 100, start : start + 100]
    assert len(window.dask) < 20
    assert_allclose(window.compute(), synthetic.path(100))
    assert window.sum().compute() == 198
    assert product.degrees()[999, 5, 7].compute() == 6
    assert (999, 999, 0) in product.neighbors({"a": 999, "b": 999, "c": 999}).index
    with pytest.raises(errors.LimitError, match="6,000,000,000 non-zero"):
        product.to_sparse()


def test_apply_streams():
    product = make((20, 16), "strong")
    values = da.random.default_rng(0).random((40_000, 20, 16), chunks=(1000, 10, 16))
    total = product.apply(xr.DataArray(values, dims=["time", "a", "b"])).sum()
    tracemalloc.start()
    try:
        total.compute(scheduler="synchronous")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 4
