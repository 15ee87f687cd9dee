"""DataFrames and Series, wide and long."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stations import (
    FRAME,
    GAPPY,
    NAMES,
    OUTAGE,
    STATIONS,
    TIME,
    VALUES,
    check,
    covariances,
    no_warnings,
    refused,
)
from truth import assert_covariances, grid_data

import daskgraph as dg

pytestmark = no_warnings
LONG = STATIONS.to_dataframe().reset_index()
GRID = grid_data(40, 4, 3)


@pytest.mark.parametrize(
    ("frame", "sample_dims"),
    [
        (FRAME, "time"),
        (FRAME, 0),
        (FRAME.rename_axis(None), "time"),
        (FRAME.reset_index(), "time"),
        (FRAME.reset_index().rename_axis("id"), "Time"),
        (FRAME.reset_index(drop=True), "sample"),
        (FRAME.tz_localize("Europe/Zurich"), "time"),
        (FRAME.to_period(), "time"),
        (FRAME.convert_dtypes(), "time"),
        (FRAME.convert_dtypes(dtype_backend="pyarrow"), "time"),
        (FRAME.astype(str), "time"),
        (FRAME.T, "time"),
    ],
)
def test_wide_frames(frame, sample_dims, tmp_path):
    check(frame, labels=NAMES, sample_dims=sample_dims).save(tmp_path / "saved.zarr")
    assert dg.load(tmp_path / "saved.zarr").provenance["samples"] == len(TIME)


def test_gaps_of_every_kind():
    check(FRAME.mask(OUTAGE).convert_dtypes(), GAPPY)
    check(FRAME.astype(object).mask(OUTAGE, None), GAPPY)


def test_rows_that_are_only_numbered_merge():
    first, second = (pd.DataFrame(half) for half in np.split(VALUES, 2))
    check(second, sample_dims=0, add_to=covariances(first, 0))


def test_each_level_of_the_columns_is_a_mode():
    frame = GRID.stack(cell=("lat", "lon")).to_pandas()
    for source in (frame, frame.reset_index(), frame.sample(frac=1, axis=1, random_state=0)):
        found = covariances(source)
        assert list(found) == ["lat", "lon"]
        assert_covariances(found, GRID.sel(lat=found["lat"].lat))


def test_nested_levels_of_the_columns_are_one_mode():
    columns = pd.MultiIndex.from_arrays([list("NNNSS"), NAMES], names=["region", "station"])
    check(FRAME.set_axis(columns, axis=1), labels=columns)


def test_long_series():
    check(STATIONS.to_series(), labels=NAMES)
    check(
        STATIONS.to_series()[~OUTAGE.ravel() | (LONG.time == TIME[0]).values],
        np.r_[VALUES[:1], GAPPY[1:]],
    )
    assert_covariances(covariances(GRID.to_series()), GRID)


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.astype({"station": "category"}),
        LONG.set_index("time"),
        LONG.assign(station=np.tile([701, 702, 710, 711, 800], len(TIME))),
        LONG.assign(region=np.tile(list("NNNSS"), len(TIME))).iloc[:, ::-1],
        LONG.sort_values("station", key=lambda names: names.map(NAMES.index)),
    ],
)
def test_long_frames(frame):
    assert list(check(frame)) == ["station"]


def test_what_describes_a_station_stays_with_it():
    found = check(LONG.assign(height=np.tile([4.5, 3, 2, 2, 9], len(TIME))))
    assert found["station"].height.values.tolist() == [4.5, 3, 2, 2, 9]


def test_a_long_grid_and_several_columns_of_values():
    frame = xr.Dataset({"u": GRID, "v": GRID**2}).to_dataframe().reset_index()
    assert_covariances(covariances(frame, variable="v"), GRID**2)
    assert_covariances(covariances(frame), xr.concat([GRID, GRID**2], "column"))


def test_chosen_columns():
    found = check(FRAME.assign(note="ok"), VALUES[:, [3, 0]], variable=["Genève", "Zürich"])
    assert found.provenance["variable"] == ["Genève", "Zürich"]


def test_what_is_no_number_is_named():
    refused("column 'note' holds text.*'ok'", FRAME.assign(note="ok"))
    refused("column 'took' holds text or dates", FRAME.assign(took=TIME - TIME[0]))
    refused("column 'tags' holds text", FRAME.assign(tags=[[1, 2]] * 120))
    dirty = FRAME.astype(object)
    dirty.iloc[7, 1] = "ca. 12"
    refused("'ca. 12' in the column 'Bern', at row 8 ", dirty)


def test_slips_are_refused():
    refused("Did you mean 'time'", FRAME, sample_dims="tiem")
    refused("no column 'time'", FRAME.reset_index(drop=True).assign(year=np.arange(120) + 1900))
    refused("station = Bern comes a second time at row 601", pd.concat([LONG, LONG[1:2]]))
    refused("no rows", FRAME[:0])
    refused(
        "spans.*share their times",
        LONG.assign(time=range(600)).set_index(["time", "station"]),
        memory_limit=9000,
    )


def test_doubtful_tables_are_pointed_out():
    with pytest.warns(dg.DaskGraphWarning, match="'record' rises in equal steps"):
        covariances(FRAME.assign(record=np.arange(120)))
    with pytest.warns(dg.DaskGraphWarning, match="labels of 'time' repeat"):
        covariances(FRAME.set_axis(TIME[:30].repeat(4)))


def of_subjects(frame):
    """The same times twice, with other values."""
    values = frame.select_dtypes(float).columns
    other = frame.assign(**{name: frame[name] * 2 + 1 for name in values})
    return pd.concat([frame.assign(subject="a"), other.assign(subject="b")], ignore_index=True)


def test_subjects_that_share_their_times_are_no_doubt_in_a_wide_table():
    wide = of_subjects(FRAME.reset_index())
    pooled = dg.mode_covariances(wide, sample_dims="time", independent="subject")
    assert pooled.provenance["samples"] == 2 * len(FRAME)


def test_a_long_table_of_subjects_says_which_sample_dims_it_needs():
    long = of_subjects(LONG)
    for variable in (None, STATIONS.name):
        with pytest.raises(dg.errors.InputError, match="repeats for each 'subject'"):
            dg.mode_covariances(long, sample_dims="time", independent="subject", variable=variable)
    pooled = dg.mode_covariances(long, sample_dims=["subject", "time"], independent="subject")
    assert list(pooled) == ["station"]


def test_a_fills_flags_are_not_taken_for_nodes_in_silence():
    filled = FRAME.join(FRAME.gt(FRAME.median()).add_suffix("_filled"))
    with pytest.warns(dg.DaskGraphWarning, match="may be the flags of a fill"):
        dg.mode_covariances(filled, sample_dims="time")
