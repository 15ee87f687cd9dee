"""Cut and altered tables are read, or refused by daskgraph itself.

DASKGRAPH_FUZZ_SECONDS sets how long inputs are tried. Each follows from its number alone.
"""

import itertools
import os
import random
import time
import warnings

import numpy as np
import pandas as pd
from stations import FRAME, STATIONS, refused

import daskgraph as dg
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.tables.arranging import from_table
from daskgraph.sources.tables.text import read_text
from daskgraph.storage.location import Location

WIDE = FRAME[:14]
HOURS = pd.date_range("2001-01-31 20:00", periods=14, freq="h")
PARTS = WIDE.assign(year=HOURS.year, month=HOURS.month, day=HOURS.day, hour=HOURS.hour)
CLOCKED = WIDE.assign(date=HOURS.strftime("%d/%m/%Y"), time=HOURS.strftime("%H:%M"))
LONG = STATIONS[:5].to_dataframe().reset_index()
SEEDS = [
    (WIDE.to_csv(), ["time"]),
    ("Title 2020\n\n" + WIDE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"), ["time"]),
    (WIDE.to_csv(sep=" ", header=False, index=False), ["row"]),
    (WIDE.rename_axis(None).T.to_csv(sep="\t"), ["column"]),
    (PARTS.to_csv(index=False), ["year", "month", "day", "hour"]),
    (CLOCKED.to_csv(index=False, quoting=1), ["time"]),
    (LONG.to_csv(), ["time"]),
    (LONG.assign(station=["07", "8", "9", "10", "11"] * 5).to_csv(index=False), ["time"]),
    (pd.concat({"u": WIDE, "v": WIDE}, axis=1).to_csv(), ["time"]),
]
PIECES = [
    *"\n\r\t,;| \"'#-+.:/0e\0é²٣\ufeff",
    *["", "NA", "MM", "inf", "1e999", "9" * 30, "24:00", "time", "year", "id", "True", "column"],
    *["0001-01-01", "9999-12-31 24:00", "2020-01-01T00:00+01:00", "1 May 2020", "1,234", "row"],
]


def altered(rng, text):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, lines = rng.randrange(len(text) + 1), text.splitlines(keepends=True) or [""]
        line = rng.choice([0, rng.randrange(len(lines))])
        cells = lines[line].split(",")
        cells[rng.randrange(len(cells))] = rng.choice(PIECES)
        text = rng.choice([
            text[:at],
            text[at:],
            text[:at] + rng.choice(PIECES) + text[at + rng.randrange(12) :],
            text.replace(rng.choice([*PIECES[:16], "2020", "Bern"]), rng.choice(PIECES)),
            "".join(lines[:line] + lines[line + 1 :]),
            "".join(lines[: line + 1] + lines[line:]),
            "".join([*lines[:line], ",".join(cells), *lines[line + 1 :]]),
        ])  # fmt: skip
    content = bytearray(text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace"))
    if content and rng.random() < 0.1:
        content[rng.randrange(len(content))] = rng.randrange(256)
    return bytes(content)


def attempt(number, path):
    """Return whether the input was read. This goes below the layer that rewords other errors."""
    rng = random.Random(number)
    text, samples = rng.choice(SEEDS)
    path.write_bytes(altered(rng, text))
    samples = rng.choice([samples] * 6 + [["row"], ["column"], [0], []])
    variable = rng.choice([None] * 6 + ["v", ["Bern", "NA"]])
    choice = Choice(variable, samples, rng.choice([[], [], ["month"]]), 2**26, ("MM",))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", dg.DaskGraphWarning)
        try:
            source = from_table(read_text(Location(str(path)), choice), choice)
        except dg.DaskGraphError:
            return False
    assert source.dtype.kind == np.dtype(float).kind
    return True


def test_altered_tables_are_read_or_refused(tmp_path):
    end = time.monotonic() + float(os.environ.get("DASKGRAPH_FUZZ_SECONDS", 2))
    outcomes = []
    for number in itertools.count():
        try:
            outcomes.append(attempt(number, tmp_path / "table.csv"))
        except Exception as error:
            error.add_note(f"Input {number}: {(tmp_path / 'table.csv').read_bytes()!r}")
            raise
        if number >= 20 and time.monotonic() > end:
            break
    print(f"{len(outcomes)} inputs, of which {sum(outcomes)} were read")
    assert 0 < sum(outcomes) < len(outcomes)


def test_header_rows_that_share_a_name_are_refused():
    frame = pd.concat({"u": FRAME, "v": FRAME}, axis=1).rename_axis(columns=["site", "site"])
    refused("rows of the header share a name", frame, sample_dims="time")
