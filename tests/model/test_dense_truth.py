"""The factored covariance against the dense matrix that it stands for."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from daskgraph.model import covariance as module
from daskgraph.model.covariance import Covariance

# Time, then the modes. The last is long enough for the fast cosine transform.
SHAPES = [(1, 6, 5), (12, 7), (9, 4, 3), (130, 3)]


def make(shape):
    """Return a covariance, its dense matrix, a draw from it, and gaps."""
    rng, length = np.random.default_rng(0), shape[0]
    templates = [np.linalg.qr(rng.normal(size=(n, n)))[0] for n in shape[1:]]
    bands = min(length, 2)
    power = np.exp(rng.normal(size=(bands, *shape[1:])))
    power[0] *= 10
    steps = np.arange(length)
    cosines = np.cos(np.pi * np.outer(steps + 0.5, steps) / length)
    basis = functools.reduce(np.kron, [cosines / np.linalg.norm(cosines, axis=0), *templates])
    slow = np.clip(0.3 * length - steps, 0, 1)  # the share of each cosine in the first band
    dense = basis * (np.outer(slow, power[0]) + np.outer(1 - slow, power[-1])).ravel() @ basis.T
    covariance = Covariance(
        tuple(map(np.float32, templates)), np.float32(power), np.array([0, 0.3])[:bands], 1e-3
    )
    values = np.linalg.cholesky(dense) @ rng.normal(size=len(dense))
    gaps = rng.random((1, *shape)) < 0.3
    return covariance, dense, np.float32(values).reshape(gaps.shape), gaps


def relative_error(actual, expected):
    """A deviation from n draws is off by about 1/√(2n), which is a quarter for 8."""
    return np.sqrt(np.mean((actual / expected - 1) ** 2))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_fill_is_the_conditional_mean(shape):
    covariance, dense, values, gaps = make(shape)
    gap, seen = gaps.ravel(), ~gaps.ravel()
    expected = dense[gap][:, seen] @ np.linalg.solve(dense[seen][:, seen], values[~gaps])
    filled = covariance.fill(values * ~gaps, gaps)
    assert_allclose(filled[gaps], expected, atol=2e-3)
    assert (filled[~gaps] == values[~gaps]).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_deviations_are_the_conditional_ones(shape, monkeypatch):
    covariance, dense, _, gaps = make(shape)
    gap = gaps.ravel()
    expected = np.sqrt(np.diag(np.linalg.inv(np.linalg.inv(dense)[gap][:, gap])))
    assert relative_error(covariance.deviations(gaps)[gaps], expected) < 0.25
    monkeypatch.setattr(module, "DRAWS", 64)
    assert relative_error(covariance.deviations(gaps)[gaps], expected) < 0.25 / np.sqrt(8)


@pytest.mark.parametrize("shape", SHAPES)
def test_surprise_is_the_standardised_error_of_leaving_one_out(shape, monkeypatch):
    covariance, dense, values, gaps = make(shape)

    def expected(seen):
        precision = np.linalg.inv(dense[seen.ravel()][:, seen.ravel()])
        return precision @ values[seen] / np.sqrt(np.diag(precision))

    none = np.zeros_like(gaps)
    assert_allclose(covariance.surprise(values, none).ravel(), expected(~none), atol=1e-3)
    monkeypatch.setattr(module, "DRAWS", 64)
    beside_gaps = covariance.surprise(values * ~gaps, gaps)[~gaps]
    assert relative_error(beside_gaps, expected(~gaps)) < 0.25 / np.sqrt(8)
