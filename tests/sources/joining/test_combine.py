"""One file for each station or member."""

import numpy as np
import pytest
import xarray as xr
from stations import GAPPY, NAMES, STATIONS, check, covariances, no_warnings, refused, saved
from truth import assert_covariances, grid_data

import daskgraph as dg

pytestmark = no_warnings
RUNS = xr.concat([grid_data(30, 4, 3, seed) for seed in range(3)], "member")


@pytest.mark.parametrize("as_dimension", [False, True])
def test_stations_with_their_own_times_and_a_file_for_each_period(tmp_path, as_dimension):
    data = STATIONS.copy(data=GAPPY).assign_coords(lat=("station", [1.5, 2, 2, 3, 9]))
    parts = [
        data[period, [n] if as_dimension else n].dropna("time")
        for n in range(5)
        for period in (slice(50, None), slice(50))
    ]
    found = check(saved(tmp_path, parts), GAPPY, NAMES)
    assert found["station"].lat.values.tolist() == [1.5, 2, 2, 3, 9]


def test_stations_in_other_units_are_refused(tmp_path):
    parts = [STATIONS[:, n].assign_attrs(units=units) for n, units in enumerate(["K", "degC"])]
    refused("'K' and 'degC'", saved(tmp_path, parts))


def test_members_become_a_mode_or_samples(tmp_path):
    paths = saved(tmp_path, list(RUNS.assign_coords(member=[3, 1, 2])))
    found = covariances(paths)
    assert list(found) == ["member", "lat", "lon"]
    assert_covariances(found, RUNS)
    assert_covariances(covariances(paths, ["member", "time"]), RUNS, ["member", "time"])


def test_members_that_nothing_names_are_pointed_out(tmp_path):
    runs = RUNS.rename(member="file")
    paths = saved(
        tmp_path, [run.assign_coords(lat=run.lat + n * 1e-13) for n, run in enumerate(runs)]
    )
    with pytest.warns(dg.DaskGraphWarning, match="became the dimension 'file'"):
        found = covariances(paths)
    assert found["file"].file.values.tolist() == ["part0", "part1", "part2"]
    assert_covariances(found, runs)
    assert_covariances(covariances(paths, ["time", "file"]), runs, ["time", "file"])


def test_a_scalar_does_not_make_members_of_consecutive_files(tmp_path):
    first, second = (STATIONS.assign_coords(version=n) for n in (1, 2))
    check(saved(tmp_path, [first[:60], second[60:]]))
    refused(
        "both hold time = 2020-03-01.* to 2020-03-10",
        saved(tmp_path / "more", [first[:70], second[60:]]),
    )


def test_files_of_the_same_times_with_their_nodes_in_another_order(tmp_path):
    data = STATIONS.drop_vars("station").assign_coords(id=("station", NAMES))
    check(saved(tmp_path, [data[:, :2], data[:, 2:]]))
    refused("both hold id = ", saved(tmp_path / "ids", [data, data[:, ::-1]]))
    numbered = [each.assign_coords(station=np.arange(5)) for each in (data, data[:, ::-1])]
    refused("'id' differs", saved(tmp_path / "numbers", numbered))
