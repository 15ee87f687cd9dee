"""Tables as agencies and loggers publish them: read rightly, or refused with the way out."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import scipy.io
from stations import (
    FRAME,
    GAPPY,
    NAMES,
    OUTAGE,
    STATIONS,
    TIME,
    VALUES,
    check,
    no_warnings,
    refused,
)

import daskgraph as dg
from daskgraph.sources.opening import open_source

pytestmark = no_warnings
HOURS = pd.date_range("1999-12-29", periods=120, freq="h")
PLAIN = FRAME.reset_index(drop=True)
LONG = STATIONS.to_dataframe().reset_index()


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def beside(times, forms):
    return pd.DataFrame({name: times.strftime(form) for name, form in forms.items()}).join(PLAIN)


def assert_read(source, sample_dims, times):
    opened = open_source(source, sample_dims=sample_dims)
    (dim,) = opened.find_dims(sample_dims)
    assert list(opened.coords[dim].to_index()) == list(times)
    check(source, sample_dims=sample_dims)


def warns(pattern):
    return pytest.warns(dg.DaskGraphWarning, match=pattern)


@pytest.mark.parametrize(
    ("times", "forms"),
    [
        (TIME, {"Year": "%Y", "Month": "%m", "Day": "%d"}),
        (TIME, {"year": "%Y", "doy": "%j"}),
        (pd.date_range("1850", periods=120, freq="MS"), {"year": "%Y", "month": "%m"}),
        (HOURS, {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H"}),
        (HOURS, {"Date": "%d.%m.%Y", "Time": "%I:%M %p"}),
        (HOURS, {"day": "%Y-%m-%d", "hour": "%H"}),
    ],
)
def test_the_parts_of_a_date_are_the_samples(write, times, forms):
    path = write(beside(times, forms).to_csv(index=False))
    for sample_dims in ("time", "row", list(forms)):
        assert_read(path, sample_dims, times)


def test_a_cycle_is_removed_along_a_date_in_parts():
    days = pd.date_range("2000", periods=1500)
    noise = np.random.default_rng(0).standard_normal((1500, 3))
    frame = pd.DataFrame(noise + 5 * np.sin(np.arange(1500) * 2 * np.pi / 365.25)[:, None])
    frame = frame.assign(year=days.year, month=days.month, day=days.day)
    parts = ["year", "month", "day"]
    for source in (frame, frame.set_index(parts)):
        check(source, noise, rtol=0.03, sample_dims=parts, clean=["cycles"])


def test_parts_that_make_no_date_stay_dimensions():
    frame = PLAIN.assign(year=2001, month=np.arange(120) // 30 + 1, day=np.arange(120) % 30 + 1)
    check(frame, sample_dims=["year", "month", "day"])


def test_what_measures_nothing_is_no_node_or_mode_in_silence():
    with warns("'month', 'obs_id' holds ids or parts of a date"):
        check(FRAME.assign(month=TIME.month, obs_id=np.arange(120)), labels=NAMES)
    check(FRAME.assign(station=4711), labels=NAMES)
    check(FRAME.reset_index().set_axis(pd.Index([0, 1] * 60, name="__null_dask_index__")))
    with warns("'Tag' takes its values in turn"):
        open_source(PLAIN.assign(Tag=np.arange(120) % 7), sample_dims="row")
    with warns(r"'at' holds a part of the date.*sample_dims=\['date', 'at'\]"):
        open_source(beside(HOURS, {"date": "%Y-%m-%d", "at": "%H:%M"}), sample_dims="date")


def test_counts_with_short_names_are_measurements():
    counts = np.random.default_rng(0).poisson([0.2, 3, 9, 5, 7], (120, 5)) + 1
    check(pd.DataFrame(counts, TIME, ["mm", "min", "hr", "Main Station", "ID"]), counts)


def test_the_reading_is_shown():
    assert open_source(LONG.assign(height=3), sample_dims="time").reading == (
        "a long table, with samples from 'time', nodes from 'station', values in 'v', and "
        "'height' set aside"
    )


def test_numbered_stations():
    numbered = LONG.assign(station=np.tile(range(700, 705), 120))
    apart = numbered.assign(time=numbered.time + pd.to_timedelta(numbered.station, "s"))
    refused("'station' holds ids, but they do not share their times", apart)
    rng = np.random.default_rng(0)
    rows = [(t, n, rng.normal()) for t in range(300) for n in rng.choice(60, 2, replace=False)]
    sparse = pd.DataFrame(rows, columns=["time", "nummer", "v"])
    opened = open_source(sparse, sample_dims="time", variable="v")
    np.testing.assert_array_equal(opened.values[:, :], sparse.pivot(index="time", columns="nummer"))


def test_dates_across_the_top(write):
    turned = FRAME.rename_axis(None).T
    for corner in (None, "Date"):
        path = write(turned.rename_axis(corner).to_csv())
        refused("across the top.*sample_dims='column'", path, sample_dims="date")
        assert_read(path, "column", TIME)
    years = write(turned.set_axis(range(1901, 2021), axis=1).rename_axis("Place").to_csv())
    refused("sample_dims='column'", years, sample_dims="year")
    assert_read(years, "column", range(1901, 2021))
    side = pd.DataFrame({"part": ["N", "S", "", "", ""], "land": list("AABCD"), "lat": 1.5})
    path = write(side.join(turned.reset_index(drop=True)).to_csv(index=False))
    check(path, labels=["N, A", "S, A", "B", "C", "D"], sample_dims="column")


def test_no_header(write):
    for gap in ("NaN", "", "MM"):
        text = FRAME.mask(OUTAGE).to_csv(index=False, header=False, na_rep=gap or "NA")
        check(write(text), GAPPY, sample_dims="row", missing="MM")
    check(write(FRAME.to_csv(header=False)), sample_dims=0)
    check(write(LONG.to_csv(header=False, index=False)), labels=NAMES, sample_dims="row")
    depths = ["3.5", "1.2", "7.7", "2.1", "9.9"]
    check(write(FRAME.set_axis(depths, axis=1).rename_axis(None).to_csv()), labels=depths)
    clocked = beside(HOURS, {"a": "%Y-%m-%d", "b": "%H:%M"})
    assert_read(write(clocked.to_csv(sep=" ", index=False, header=False)), "row", HOURS)


@pytest.mark.parametrize(
    ("title", "separator"),
    [
        ("Jura\n47.25 7.5 980 m", " "),
        ("120 5", " "),
        ("Mast 3 at 47.25 N 7.5 E since 1998", " "),
        ("Mast,47.25,7.5", ","),
    ],
)
def test_titles_with_numbers(write, title, separator):
    text = PLAIN.to_csv(sep=separator, index=False, header=False)
    check(write(f"{title}\n{text}"), sample_dims="row")


def test_a_title_as_wide_as_the_table(write):
    check(write("Mast 3,47.25,7.5,980,m,up\n" + FRAME.to_csv()), labels=NAMES, sample_dims="row")


def test_hour_24(write):
    stamps = [f"{each:%d.%m.%Y} {each.hour + 1:02}:00" for each in HOURS]
    path = write(FRAME.set_axis(pd.Index(stamps, name="time")).to_csv())
    assert_read(path, "time", HOURS + pd.Timedelta(hours=1))


def test_declared_words(write):
    gappy = FRAME.mask(OUTAGE)
    path = write(gappy.to_csv(na_rep="---"))
    refused("'---'.*missing=", path)
    check(path, GAPPY, missing="---")
    check(gappy.astype(object).fillna("MM"), GAPPY, missing=["MM"])
    gappy.iloc[:100, 4] = np.nan
    check(write(gappy.to_csv(na_rep="MM")), gappy, missing="MM")


def test_rows_that_come_twice(write):
    path = write(pd.concat([FRAME[:80], FRAME[70:]]).to_csv())
    refused("2020-03-11 00:00:00 comes a second time at line 82 .* 10 such rows", path)
    refused("station = Zürich comes a second time at row 601", pd.concat([LONG, LONG]))
    with warns("second time at row 2 .*other values"):
        check(FRAME.set_axis(TIME[[0, *range(119)]]))


def test_names_are_kept_as_written(write):
    ids = ["2001", "1500", "1000", "0950", "0007"]
    by_station = STATIONS.assign_coords(station=ids).T.to_series()
    check(write(by_station.to_csv()), labels=ids)
    marked = [f"#{number}" for number in ids]
    check(write(PLAIN.set_axis(marked, axis=1).to_csv(index=False)), labels=marked, sample_dims=0)


@pytest.mark.parametrize("other", ["zürich", "Zürich.", unicodedata.normalize("NFD", "Zürich")])
def test_two_spellings(other):
    frame = LONG.copy()
    frame.loc[5, "station"] = other
    with warns("holds 'Zürich' and '[Zz].*different nodes"):
        assert other in open_source(frame, sample_dims="time").coords["station"]


def test_a_station_with_one_row():
    with warns("'Zurcih' in only one row"):
        open_source(LONG.assign(station=["Zurcih", *LONG.station[1:]]), sample_dims="time")


def test_a_file_for_each_station(write, tmp_path):
    late = FRAME.mask(np.arange(120)[:, None] < np.arange(5))
    for at, name in enumerate(NAMES):
        own = late[name].dropna()
        write(own.to_frame(f"q{at}").assign(site=f"0{at}", flag="A").to_csv(), f"own{at}.csv")
        write(own.to_frame("u").assign(v=-own, site=at).to_csv(), f"id{at}.csv")
        write(own.to_frame("u").assign(v=-own).to_csv(), f"bare{at}.csv")
    names = [f"q{at}" for at in range(5)]
    opened = open_source(tmp_path / "own*.csv", sample_dims="time", variable=names)
    np.testing.assert_array_equal(opened.values[0:120, 0:5], late)
    refused("no column 'q9'", tmp_path / "own*.csv", variable=[*names, "q9"])
    opened = open_source(tmp_path / "id*.csv", sample_dims="time")
    np.testing.assert_array_equal(opened.values[0:120, 0:5, 0:2], np.stack([late, -late], 2))
    refused("If each file is a station, pick one column with variable=", tmp_path / "bare*.csv")


def test_monthly_files_that_number_their_rows(write, tmp_path):
    for month, part in FRAME.reset_index().groupby(TIME.month):
        part = part.reset_index(drop=True).rename_axis("Unnamed: 0").reset_index()
        write(part.to_csv(), f"{month}.csv")
    check(tmp_path / "*.csv", labels=NAMES)


def test_long_lines(write):
    names = [letter * 30_000 for letter in "abcde"]
    check(write(FRAME.set_axis(names, axis=1).to_csv()), labels=names)


def test_binary_files(write, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": VALUES})
    refused("MATLAB file.*loadmat", tmp_path / "a.mat")
    refused("EDF recording", write(f"{0:<8}{'X':<160}01.02.2010.30.00{768:<600}", "a.edf"))
    refused("binary.*numpy.fromfile", write(VALUES.tobytes() + b"\0\1", "a.dat"))
    refused("zero bytes", write(FRAME.to_csv().replace(".5", "\0" + "5")))
    check(write(FRAME.to_csv() + "\0" * 50))


def test_a_table_that_is_read_in_pieces_is_read_alike(tmp_path):
    days = pd.date_range("2000", periods=6000)
    values = np.random.default_rng(0).standard_normal((6000, 4))
    values[::50, 2] = np.nan
    frame = pd.DataFrame(values, columns=list("abcd"))
    frame["c"] = frame["c"].map(str, na_action="ignore").fillna("MM")
    frame.assign(year=days.year, month=days.month, day=days.day).to_parquet(tmp_path / "a.parquet")
    for sample_dims in ("time", ["year", "month", "day"]):
        options = {"sample_dims": sample_dims, "missing": "MM", "memory_limit": "300kB"}
        check(tmp_path / "a.parquet", values, "abcd", **options)


def test_sums_that_have_the_parts_of_a_date_as_dimensions_go_on_growing():
    days, parts = pd.date_range("2020", periods=730), ["year", "month", "day"]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(730, 3)), columns=list("abc"))
    dated = table.assign(year=days.year, month=days.month, day=days.day)
    first = dated[:366].set_index(parts).to_xarray().to_dataarray("column")
    earlier = dg.mode_covariances(first, sample_dims=parts)
    both = dg.mode_covariances(dated[366:], sample_dims=parts, add_to=earlier)
    np.testing.assert_allclose(both["column"], table.cov(ddof=0))
    joined = dg.mode_covariances(dated, sample_dims=parts)
    assert joined.provenance["sample_dims"] == ["time"]
    assert dg.plan(joined, sample_dims=parts).sizes == {"column": 3}
