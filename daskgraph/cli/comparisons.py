"""What `daskgraph compare` prints and writes."""

import csv
from collections.abc import Hashable, Mapping

import pandas as pd

from daskgraph.cli.reports import Report
from daskgraph.cli.wording import in_flags
from daskgraph.comparison.result import Comparison
from daskgraph.results.export import defuse


def report(comparisons: Mapping[Hashable, Comparison], level: float) -> Report:
    modes = [
        {
            "mode": str(mode),
            "p_value": comparison.p_value,
            "groups": comparison._groups,
            "pairs": _pairs(comparison, level).to_dict("records"),
            "notes": [in_flags(note) for note in comparison.notes],
        }
        for mode, comparison in comparisons.items()
    ]
    text = "\n".join(each._summary("--output", in_flags) for each in comparisons.values())
    return Report(text, {"kind": "comparison", "modes": modes})


def csv_bytes(comparisons: Mapping[Hashable, Comparison], level: float) -> bytes:
    return modes_csv({mode: _pairs(each, level) for mode, each in comparisons.items()})


def modes_csv(tables: Mapping[Hashable, pd.DataFrame]) -> bytes:
    """One table of every mode's pairs. Text is quoted, and never left to run as a formula."""
    table = pd.concat(
        {str(mode): table for mode, table in tables.items()}, names=["mode"]
    ).reset_index("mode")
    table = table.assign(**{name: table[name].map(defuse) for name in ("mode", "source", "target")})
    text = table.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return text.encode(errors="backslashreplace")


def _pairs(comparison: Comparison, level: float) -> pd.DataFrame:
    return ends_as_text(comparison.to_pandas(level))


def ends_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Labels are text, since the modes' labels may be of different types."""
    return table.assign(**{end: _as_text(table[end]) for end in ("source", "target")})


def _as_text(labels: pd.Series) -> list[str]:
    if labels.dtype.kind != "O":  # float32 and dates keep their short forms
        labels = labels.astype(str)
    return [", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in labels]
