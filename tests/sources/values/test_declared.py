"""`missing=`, and the marks and limits that files declare in unusual ways."""

import json
import warnings

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr

import daskgraph as dg
from daskgraph.cleaning.detection import fill_values
from daskgraph.cli import main

GAPS = np.random.default_rng(1).random((300, 4)) < 0.05
COUNTS = np.random.default_rng(0).integers(1, 250, GAPS.shape)


def assert_covariance(source, values, **options):
    (matrix,) = dg.mode_covariances(source, sample_dims=0, **options).values()
    anomalies, count = np.nan_to_num(values - np.nanmean(values, 0)), np.isfinite(values).sum(0)
    expected = anomalies.T @ anomalies / np.sqrt(np.outer(count, count))
    np.testing.assert_allclose(matrix, expected, atol=1e-5 * expected.max())


def netcdf(path, values, fill=None, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", len(values))
        file.createDimension("x", values.shape[1])
        variable = file.createVariable("v", values.dtype, ("time", "x"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = values
    return path


def marked(mark, dtype=float):
    return np.where(GAPS, mark, COUNTS).astype(dtype)


@pytest.mark.parametrize(
    "wrap", [np.asarray, da.from_array, zarr.array, xr.DataArray, pd.DataFrame]
)
@pytest.mark.parametrize(
    ("mark", "dtype"), [(-99.9, "f4"), (-200, "i2"), (0, "u1"), (np.inf, "f8")]
)
def test_a_declared_number_is_missing_in_any_source(wrap, mark, dtype):
    if wrap is pd.DataFrame and mark == np.inf:
        mark = 1e30
    values = marked(mark, dtype)
    assert_covariance(wrap(values), marked(np.nan), missing=[mark, "MM", -1e300])
    np.testing.assert_array_equal(values, marked(mark, dtype))


def test_a_mark_that_was_once_a_float32_is_matched():
    assert_covariance(marked(-99.9, "f4").astype(float), marked(np.nan), missing=-99.9)


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize("mark", [-9999, -989.9])
def test_a_packed_mark_may_be_given_stored_or_unpacked(tmp_path, mark, decode):
    path = netcdf(
        tmp_path / "a.nc", marked(-9999, "i2"), scale_factor=np.float32(0.1), add_offset=10
    )
    with xr.open_dataset(path, mask_and_scale=decode) as data:
        assert_covariance(data, 0.1 * marked(np.nan), missing=mark)


def test_a_mark_that_is_neither_a_number_nor_a_word_is_refused():
    with pytest.raises(dg.DaskGraphError, match="numbers and words"):
        dg.plan(COUNTS, sample_dims=0, missing=True)


def test_marks_belong_to_checkpoints_and_saved_results(tmp_path):
    values, options = marked(-200), {"sample_dims": 0, "checkpoint": tmp_path / "work"}
    dg.mode_covariances(values, missing=-200, **options).save(tmp_path / "sums")
    with pytest.raises(dg.DaskGraphError, match="missing"):
        dg.mode_covariances(values, missing=-300, **options)
    saved = dg.load(tmp_path / "sums")
    assert saved.provenance["missing"] == [-200]
    assert_covariance(values, np.tile(marked(np.nan), (2, 1)), add_to=saved)
    with pytest.raises(dg.DaskGraphError, match="missing"):
        dg.learn(saved, missing=-300)


def test_the_command_takes_negative_marks_and_passes_them_on(tmp_path, capsys):
    path, out = str(netcdf(tmp_path / "a.nc", marked(-1e30))), str(tmp_path / "sums")
    first = ["--sample-dims", "time", "--missing", "-1e30", "---", "-o", out, "-q"]
    assert main(["covariances", path, *first]) == 0
    capsys.readouterr()
    assert main(["covariances", path, "--add-to", out, "-o", out + "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["provenance"]["missing"] == [-1e30, "---"]
    np.testing.assert_allclose(
        dg.load(out + "2")["x"].values.diagonal(), np.nanvar(marked(np.nan), 0)
    )


def test_data_are_opened_again_with_the_marks_of_their_graphs():
    factors = {"a": dg.synthetic.path(4), "b": dg.synthetic.path(5)}
    data = dg.synthetic.diffused_signals(factors, n_samples=400, seed=0).compute()
    kept = np.random.default_rng(0).random(data.shape) > 0.02
    graphs = dg.learn(data.where(kept, -200), sample_dims="sample", missing=-200)
    with_marks = dg.identify_product(data.where(kept, -200), graphs)
    assert with_marks.scales == pytest.approx(dg.identify_product(data.where(kept), graphs).scales)


@pytest.mark.parametrize(("mark", "other_units"), [("-200", 1), ("1987.25", 1), ("-200", 40)])
def test_an_undeclared_mark_is_named_with_the_argument_that_declares_it(mark, other_units):
    values = 100 * np.random.default_rng(0).standard_normal((2000, 6))
    values[:, 3:] *= other_units
    values = (1000 + values).round(2)
    values[::25, :3] = float(mark)
    with warnings.catch_warnings(action="ignore"):
        said = dg.learn(values, sample_dims=0, method="log")["dim_1"].diagnostics.warnings
    assert f"missing={mark}. " in " ".join(said)


@pytest.mark.parametrize("rate", [0.05, 0.3, 2, 30])
def test_counts_and_rain_have_no_marks(rate):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rate, (2000, 30))
    for values in (counts, (counts * rng.exponential(3, counts.shape)).round()):
        assert fill_values(values.astype(float)) == ()


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize(
    ("stored", "attrs", "scale"),
    [
        (marked(0, "u2"), {"fill": 0}, 1),
        (marked(0, "f4"), {"missing_value": 0}, 1),
        (marked(255, "u1").view("i1"), {"valid_range": np.int16([0, 250])}, 1),
        (marked(255, "u1").view("i1"), {"valid_range": np.int8([0, -2]), "fill": -1}, 1),
        (marked(255, "u1").view("i1"), {"valid_max": 255, "fill": -1, "scale_factor": 0.1}, 0.1),
        (marked(400, "i2"), {"valid_range": "0.0, 30.0", "scale_factor": 0.1}, 0.1),
        (marked(400, "i2"), {"valid_range": ["0.", "30."], "scale_factor": 0.1}, 0.1),
        (marked(400, "i2"), {"valid_max": "300", "scale_factor": 0.1}, 0.1),
    ],
)
def test_what_a_file_declares_is_applied(tmp_path, stored, attrs, scale, decode):
    with xr.open_dataset(netcdf(tmp_path / "a.nc", stored, **attrs), mask_and_scale=decode) as data:
        assert_covariance(data, scale * marked(np.nan))


def test_limits_that_hide_most_or_all_values_are_named(tmp_path):
    packed = {"values": 100 * COUNTS.astype("i2"), "scale_factor": 0.01}
    with pytest.raises(dg.DaskGraphError, match=r"valid_range = \[0, 50\]"):
        dg.mode_covariances(netcdf(tmp_path / "a.nc", valid_range=[0, 50], **packed), sample_dims=0)
    with pytest.warns(dg.DaskGraphWarning, match=r"valid_max = \[2500\]"):
        dg.mode_covariances(netcdf(tmp_path / "b.nc", valid_max=2500, **packed), sample_dims=0)


def test_unwritten_chunks_of_a_packed_store_are_pointed_out(tmp_path):
    data = xr.Dataset({"v": (("time", "x"), 280 + COUNTS / 10)}).chunk(time=100)
    packing = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 273.15, "_FillValue": -32767}
    data["v"] -= 0.05
    data.to_zarr(tmp_path, encoding={"v": packing}, compute=False, consolidated=False)
    data.isel(time=slice(200)).to_zarr(tmp_path, region={"time": slice(200)}, consolidated=False)
    with pytest.warns(dg.DaskGraphWarning, match=r"1 of the 3 chunks.*missing=273\.15,"):
        dg.plan(tmp_path, sample_dims=0)
    assert_covariance(tmp_path, COUNTS[:200] / 10, missing=273.15)


def test_other_formats_are_named_with_a_reader(tmp_path):
    scipy.io.savemat(tmp_path / "loadmat", {"x": COUNTS})
    scipy.io.wavfile.write(tmp_path / "wavfile", 8000, COUNTS.astype("i2"))
    pd.DataFrame(COUNTS, columns=list("abcd")).to_stata(tmp_path / "read_stata", version=117)
    (tmp_path / "read_raw_edf").write_text("0".ljust(168) + "01.02.0304.05.06".ljust(900))
    (COUNTS / 7).tofile(tmp_path / "fromfile")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(dg.DaskGraphError, match=path.name):
            dg.plan(path.rename(tmp_path / "a.dat"), sample_dims=0)


@pytest.mark.parametrize("method", ["auto", "local"])
def test_faint_channels_are_not_called_constant(method):
    truth = dg.synthetic.path(8)
    data = dg.synthetic.diffused_signals({"x": truth}, n_samples=3000, seed=0)
    data = data * np.repeat([1e-13, 1], 4)
    with warnings.catch_warnings(action="ignore"):
        graph = dg.learn(data, sample_dims="sample", method=method)["x"]
    said = " ".join(graph.diagnostics.warnings)
    assert "constant" not in said
    assert dg.metrics.f1(truth, graph) == 1 or (
        "standardize=True" in said and not graph.diagnostics.trusted
    )
    assert dg.metrics.f1(truth, dg.learn(data, sample_dims="sample", standardize=True)["x"]) == 1


@pytest.mark.parametrize("clean", [False, ["trend"]])
def test_a_constant_channel_is_not_called_faint(clean):
    data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(8)}, n_samples=3000, seed=0)
    with pytest.warns(dg.DaskGraphWarning, match="constant"):
        graphs = dg.learn(
            data.where(np.arange(8) > 0, 273.15),
            sample_dims="sample",
            clean=clean,
            periods=24 if clean else None,
        )
    assert "scales" not in graphs["x"].diagnostics.flaws
