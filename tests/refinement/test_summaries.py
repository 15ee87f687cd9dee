"""The weighted sums against plain NumPy, in both precisions."""

import numpy as np
import pytest
import xarray as xr

from daskgraph.pipeline.options import Options
from daskgraph.pipeline.request import Request
from daskgraph.refinement.reads import Reads
from daskgraph.refinement.weights import Frequencies, Weighting
from daskgraph.sources.opening import open_source
from daskgraph.streaming.anomalies import Anomalies


@pytest.mark.parametrize(("size", "tolerance"), [(5, 1e-12), (260, 1e-5)])
def test_weighted_grams_and_their_halves(size, tolerance):
    rng = np.random.default_rng(0)
    values = 1e30 * (rng.standard_normal((40, size, 2, 4)) + 1)  # whose squares float32 cannot hold
    source = open_source(xr.DataArray(values, dims=("t", "a", "run", "b")).chunk(t=15, run=1))
    stream = Request.open(source, Options(sample_dims="t", blocks=2), "covariances").stream
    reads = Reads.within(stream, ("a", "b"), True)
    a, b = (np.linalg.qr(rng.standard_normal((n, n)))[0] for n in (size, 4))
    frequencies = {0: Frequencies(np.zeros(size), a), 2: Frequencies(np.zeros(4), b)}
    weights = {0: rng.standard_normal((1, 4)), 2: rng.random((size, 1))}
    found = reads.weigh(Anomalies(), {0: Weighting(frequencies, weights, False)})[0]

    rotated = np.einsum("tarb,ai,bj->trij", values, a, b, optimize=True)
    later = rotated[20:] - rotated[20:].mean(0)
    for key, expected in [
        ("squares", np.square(rotated).sum((0, 1))),
        (("block", 0, 0), np.einsum("trij,trkj->ik", rotated[:20] * weights[0], rotated[:20])),
        (("half", 1, 2), np.einsum("trij,trik->jk", later * weights[2], later)),
    ]:
        np.testing.assert_allclose(found[key], expected, 0, tolerance * abs(expected).max())
