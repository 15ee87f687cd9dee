"""Parts whose dimensions are stored in different orders make one sum."""

import numpy as np
import pytest
import xarray as xr
from truth import assert_covariances

import daskgraph as dg
from daskgraph.covariance.settings import Settings

SIZES = {"time": 60, "run": 2, "a": 3, "b": 4, "c": 3}
RNG = np.random.default_rng(0)
LABELS = {dim: 10 * axis + np.arange(n) for axis, (dim, n) in enumerate(SIZES.items())}
DATA = xr.DataArray(RNG.gamma(2, size=list(SIZES.values())), LABELS, list(SIZES), name="x")
DATA = DATA.assign_coords(height=(("a", "b"), RNG.random((3, 4))))
GAPPY = DATA.where(RNG.random(DATA.shape) > 0.1)
SAMPLES, OTHER = ["time", "run"], ("b", "run", "c", "time", "a")


@pytest.mark.parametrize("data", [DATA, GAPPY], ids=["whole", "gaps"])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("modes", [None, ["a", "c"]])
def test_sums_merge_in_any_order(data, standardize, modes, tmp_path):
    options = {"sample_dims": SAMPLES, "standardize": standardize, "modes": modes}
    first = dg.mode_covariances(data[:20], **options)
    turned = dg.mode_covariances(data[20:40].transpose(*OTHER), **options)
    dg.mode_covariances(data[40:], add_to=turned, **options).save(tmp_path / "c")
    total = first.merge(dg.load(tmp_path / "c"))
    assert list(total) == list(first)
    assert_covariances(total, data, SAMPLES, standardize=standardize)
    with pytest.raises(ValueError, match="count twice"):
        dg.mode_covariances(data[25:27].transpose(*OTHER), add_to=total, **options)


@pytest.mark.parametrize("data", [DATA, GAPPY], ids=["whole", "gaps"])
def test_blocks_and_halves_follow(data):
    def sums(*dims):
        parts = (data[:10, 0], data[10:, 0].transpose(*dims))
        first, second = (dg.mode_covariances(p, sample_dims="time", blocks=4) for p in parts)
        statistics = first.merge(second)._statistics
        return statistics.blocks + statistics.halves

    same, turned = sums(), sums("time", "c", "a", "b")
    assert len(same) == 6
    for expected, actual in zip(same, turned, strict=True):
        for axis in range(3):
            np.testing.assert_allclose(actual.grams[axis], expected.grams[axis], atol=1e-9)
            np.testing.assert_allclose(actual.counts[axis], expected.counts[axis])


def test_files_and_variables_join_in_any_order(tmp_path):
    GAPPY[:30].to_netcdf(tmp_path / "1.nc")
    chunks = {"x": {"chunksizes": (2, 1, 3, 7, 2)}}
    GAPPY[30:].transpose(*OTHER).to_netcdf(tmp_path / "2.nc", encoding=chunks)
    assert_covariances(dg.mode_covariances(tmp_path / "*.nc", sample_dims=SAMPLES), GAPPY, SAMPLES)
    both = xr.Dataset({"u": DATA, "v": GAPPY.transpose(*OTHER).chunk(time=20)})
    joined = dg.mode_covariances(both, variable=["u", "v"], sample_dims=SAMPLES)
    assert_covariances(joined, both.compute().to_dataarray(), SAMPLES)


def test_members_that_were_centred_apart_do_not_merge(monkeypatch):
    first, second = (dg.mode_covariances(p, sample_dims=SAMPLES) for p in (DATA[:30], DATA[30:]))
    describe = Settings.describe
    monkeypatch.setattr(Settings, "describe", lambda self: describe(self) | {"independent": "run"})
    with pytest.raises(ValueError, match="all samples together"):
        first.merge(second)
