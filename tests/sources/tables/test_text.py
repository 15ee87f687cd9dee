"""CSV and TSV files, as people and spreadsheets save them."""

import gzip
import re
import shlex

import numpy as np
import pandas as pd
import pytest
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
from daskgraph.cli import main

pytestmark = no_warnings
CLEAN = FRAME.to_csv()
HEADER, BODY = CLEAN.split("\n", 1)
LARGE = (FRAME - 15) * 1000


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "unicode text": FRAME.to_csv(sep="\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "bars and spaces": CLEAN.replace(",", " | "),
    "spaces": FRAME.to_csv(sep=" ").replace(" 1", "   1"),
    "quotes": FRAME.to_csv(quoting=1),
    "title": "Mean temperatures, 2020\n\n" + CLEAN,
    "preamble": "sep=,\nExported,2024-01-31,,,,\nTime,12:00,,,,\n,,,,,\n" + CLEAN,
    "comment marks": "# made by NumPy\n# " + CLEAN,
    "group names": ",North,,,South,\n" + CLEAN,
    "units": f"{HEADER}\nUTC,K,K,K,K,K\n{BODY}",
    "empty rows": CLEAN.replace("\n2020-02", "\n\n  \n,,,,,\n2020-02") + ",,,,,\n\n",
    "footnote": CLEAN + "\nSource: the weather service\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "capital header": CLEAN.replace("time,", "TIME ,"),
    "unnamed index": FRAME.rename_axis(None).to_csv(),
    "row numbers": FRAME.reset_index().to_csv(),
    "row names of R": FRAME.to_csv(index_label=False),
    "time last": FRAME.assign(time=TIME).to_csv(index=False),
    **{
        form: FRAME.to_csv(date_format=form)
        for form in ("%d/%m/%Y", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%d %b %Y")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values_and_dates(write, form):
    found = check(write(FORMS[form]), labels=NAMES)
    refused("120 samples are in both", FRAME, add_to=found)


def test_names_and_compression(write):
    check(write(FRAME.to_csv(sep="\t"), "table.TSV"))
    check(write(gzip.compress(CLEAN.encode()), "table.csv.gz"))
    check(write(CLEAN, "download"))


def test_files_without_labels(write):
    check(write(FRAME.to_csv(index=False)), labels=NAMES, sample_dims="row")
    check(write(FRAME.to_csv(index=False, header=False)), labels=range(5), sample_dims=0)
    check(write(pd.DataFrame(VALUES).to_csv(index=False)), sample_dims=0)
    check(write(CLEAN), labels=NAMES, sample_dims=0)
    refused("no column 'date'.*'time'", write(CLEAN), sample_dims="date")


def test_numeric_names(write):
    ids = ["007", "1002", "1010", "2000", "31"]
    check(write(FRAME.set_axis(ids, axis=1).to_csv()), labels=ids)
    check(write(FRAME.set_axis(ids, axis=1).rename_axis(None).to_csv()), labels=ids)
    check(write(FRAME.set_axis(ids, axis=1).to_csv(index=False)), labels=ids, sample_dims=0)
    check(write(STATIONS.assign_coords(station=ids).to_series().to_csv()), labels=ids)


@pytest.mark.parametrize(
    "spell",
    [
        lambda x: f"{x:,.1f}",
        lambda x: f"{x:,.1f}".translate(str.maketrans(",.", ".,")),
        lambda x: f"{x:,.1f}".translate(str.maketrans(",.", "\xa0,")),
        lambda x: f"{x:,.1f}".replace(",", "'").replace("-", "−"),
        lambda x: f"({-x:.1f})" if x < 0 else f"+{x:.1f}",
        lambda x: f"{-x:.1f}-" if x < 0 else f"{x:.6E}",
    ],
)
def test_spellings_of_numbers(write, spell):
    check(write(LARGE.map(spell).to_csv(sep=";")), LARGE)


def test_a_point_is_read_by_the_other_columns(write):
    thousands = np.random.default_rng(0).integers(1, 9, 120)
    text = FRAME.map(lambda x: f"{x}".replace(".", ",")).assign(NA=[f"{n}.500" for n in thousands])
    check(write(text.to_csv(sep=";")), FRAME.assign(NA=1000 * thousands + 500))
    ambiguous = FRAME.map(lambda x: f"{1000 * x:,.0f}").to_csv(sep=";")
    refused("comma in '.*' may be a decimal mark", write(ambiguous))


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "#N/A", " ", "null"])
def test_gaps(write, gap):
    check(write(FRAME.mask(OUTAGE).to_csv(na_rep=gap)), GAPPY)


def test_long_tables_and_levels_of_columns(write):
    check(write(STATIONS.to_series().to_csv()), labels=NAMES)
    check(write(STATIONS.to_series().to_csv(sep=";", decimal=",")), labels=NAMES)
    grid = grid_data(30, 4, 3)
    assert_covariances(covariances(write(grid.to_series().to_csv())), grid)
    assert_covariances(covariances(write(grid.stack(c=("lat", "lon")).to_pandas().to_csv())), grid)


def test_what_is_in_doubt_is_said(write):
    with pytest.warns(dg.DaskGraphWarning, match="not UTF-8.*'Zürich'"):
        check(write(CLEAN.encode("cp1252")), labels=NAMES)
    with pytest.warns(dg.DaskGraphWarning, match="'02/01/2020' may have the day or the month"):
        check(write(FRAME[:12].to_csv(date_format="%d/%m/%Y")), VALUES[:12])
    with pytest.warns(dg.DaskGraphWarning, match="line 121 has fewer cells"):
        covariances(write(CLEAN.rsplit(",", 2)[0]))
    mixed = write(f"{HEADER}\n,K,K,hPa,K,K\n{BODY}")
    with pytest.warns(dg.DaskGraphWarning, match="'S 3' in 'hPa'.*standardize=True"):
        check(mixed)
    assert covariances(mixed, standardize=True)["column"].units[2] == "hPa"


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ("Title\n" + CLEAN + "2021-01-01,1,#DIV/0!,3,4,5\n", "'#DIV/0!'.*'Bern', at line 123 "),
        (f"{HEADER}\n2019-01-01,ERR,ERR,ERR,ERR,ERR\n{BODY}", "'ERR'.*at line 2 "),
        (CLEAN + '2021-01-01,1,"2,5",3,4,5\n', "'2,5'.*at line 122 "),
        (CLEAN + "2021-01-01,1,2,5,3,4,5\n", "line 122 has 7 cells"),
        (f"{HEADER}\n2019-01-01,1,2,5,3,4,5\n{BODY}", "line 2 has 7 cells"),
        (CLEAN + "Total,1,2,3,4,5\n", "'Total', at line 122 "),
        (CLEAN + ",1,2,3,4,5\n", "'time' is empty at line 122 "),
        (CLEAN + CLEAN, "'time', at line 122 "),
        (FRAME.assign(note="ok").to_csv(), "column 'note' holds text"),
        (HEADER, "no rows"),
        ("", "is empty"),
        ("<html>Not found</html>", "web page"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_is_named(write, content, pattern):
    refused(pattern, write(content))


def test_tables_are_joined_by_their_labels(write):
    paths = [write(FRAME[60:].iloc[:, ::-1].to_csv(), "a.csv"), write(FRAME[:60].to_csv(), "b.csv")]
    check(paths, labels=NAMES)
    refused("both hold time = 2020-02-29", [paths[1], write(FRAME[59:].to_csv(), "c.csv")])
    refused("only one has 'Bern'", [paths[1], write(FRAME[60:].drop(columns="Bern").to_csv())])


def test_one_file_for_each_station(write):
    frame = FRAME.mask(OUTAGE)
    paths = [write(frame[n].dropna().rename("t").to_csv(), f"{n}.csv") for n in NAMES]
    assert list(check(paths, GAPPY, NAMES)) == ["file"]
    for number, name in enumerate(NAMES):
        write(
            frame[[name]].set_axis(["t"], axis=1).assign(id=name, p=1.5).to_csv(), f"{number}.txt"
        )
    assert list(check(paths[0].parent / "*.txt", GAPPY, NAMES, variable="t")) == ["id"]


@pytest.mark.parametrize("is_long", [False, True])
def test_a_large_table_comes_with_the_commands_that_convert_it(write, monkeypatch, is_long):
    values = np.random.default_rng(0).standard_normal((4000, 5))
    frame = pd.DataFrame(values, pd.date_range("2000", periods=4000, name="time"), list("abcde"))
    frame = frame.rename_axis(columns="station").stack().rename("v") if is_long else frame
    path = write("A title\n" + frame.to_csv(sep=";", decimal=","))
    monkeypatch.chdir(path.parent)
    for _ in range(1 + is_long):
        message = refused(r"146\.48 kiB", path, memory_limit="150kB")
        exec(shlex.split(message[message.index("python -c") :])[2], {})
        path = re.search(r"to_parquet\('(.*?)'", message)[1]
    check(path, values, memory_limit="150kB")


def test_the_command_line(write, tmp_path):
    path, out = str(write(FORMS["decimal commas"])), str(tmp_path / "out.zarr")
    common = ["--sample-dims", "time", "-o", out, "--overwrite"]
    for words in (
        [path, "--variable", "Bern", "NA"],
        ["--variable", "Bern", "--variable", "NA", path],
    ):
        assert main(["covariances", *words, *common, "--select", "time", "", "2020-02"]) == 0
        np.testing.assert_allclose(dg.load(out)["column"], np.cov(VALUES[:60, [1, 4]].T, ddof=0))
    assert (
        main(["covariances", path, "--add-to", out, *common, "--select", "time", "2020-03", ""])
        == 0
    )
    np.testing.assert_allclose(dg.load(out)["column"], np.cov(VALUES[:, [1, 4]].T, ddof=0))
