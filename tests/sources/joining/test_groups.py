"""What `by=` gives is lined up with the samples by its labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stations import FRAME, STATIONS, TIME, VALUES, saved

import daskgraph as dg

pytestmark = pytest.mark.filterwarnings(
    "ignore::daskgraph.DaskGraphWarning", "ignore::xarray.SerializationWarning"
)
STAGE = pd.Series(["wake"] * 50 + ["sleep"] * 70, TIME, name="stage")
HOW = {"sample_dims": "time", "method": "log"}


def assert_group(source, by, name, rows):
    (found,) = dg.learn_groups(source, by, **HOW)[name].values()
    wanted = dg.learn(VALUES[rows], sample_dims=0, method="log")["dim_1"]
    np.testing.assert_allclose(found.adjacency, wanted.adjacency, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "by"),
    [
        (STATIONS, STAGE[::-1]),
        (STATIONS, STAGE.rename_axis(None).sample(frac=1, random_state=0)),
        (STATIONS, STAGE[::-1].to_xarray()),
        (STATIONS, STAGE.reset_index(drop=True)),
        (STATIONS[:110], STAGE),
        (STATIONS.assign_coords(time=range(120)), STAGE.reset_index(drop=True)[::-1]),
        (xr.Dataset({"v": STATIONS, "stage": STAGE}), "stage"),
        (FRAME.assign(stage=STAGE), "stage"),
        (xr.Dataset({"v": STATIONS, "stage": STAGE}).to_dataframe().reset_index(), "stage"),
    ],
)
def test_series_variables_and_columns(source, by):
    assert_group(source, by, "wake", slice(50))


def test_a_variable_of_several_files(tmp_path):
    data = xr.Dataset({"v": STATIONS, "stage": (STAGE == "wake").astype(int)})
    paths = saved(tmp_path, [data.isel(time=slice(30, None)), data.isel(time=slice(30))])
    assert_group(paths, "stage", 1, slice(50))


def test_a_series_that_lacks_samples_is_refused():
    with pytest.raises(dg.DaskGraphError, match="20 samples have no group, first 2020-04-10"):
        dg.learn_groups(STATIONS, STAGE[:100], **HOW)


def test_months_are_those_of_the_time_zone():
    assert_group(FRAME.tz_localize("Asia/Tokyo"), "time.month", 2, slice(31, 60))


def test_dates_on_both_sides_of_2262(tmp_path):
    data = STATIONS.assign_coords(
        time=xr.date_range("2257", periods=120, freq="MS", use_cftime=True)
    )
    assert_group(saved(tmp_path, [data[:50], data[50:]]), "time.month", 1, slice(None, None, 12))
