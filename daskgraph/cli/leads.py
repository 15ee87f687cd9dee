"""What `daskgraph leads` prints and writes."""

from collections.abc import Hashable, Mapping

from daskgraph.cli.comparisons import ends_as_text, modes_csv
from daskgraph.cli.reports import Report
from daskgraph.cli.wording import in_flags
from daskgraph.leads.result import Leads


def report(by_mode: Mapping[Hashable, Leads], level: float) -> Report:
    modes = [
        {
            "mode": str(mode),
            "tested": leads._n_tested,
            "edges": ends_as_text(leads.to_pandas(level)).to_dict("records"),
            "notes": [in_flags(note) for note in leads.notes],
        }
        for mode, leads in by_mode.items()
    ]
    text = "\n".join(each._summary("--output", level, in_flags) for each in by_mode.values())
    return Report(text, {"kind": "leads", "modes": modes})


def csv_bytes(by_mode: Mapping[Hashable, Leads], level: float) -> bytes:
    return modes_csv({mode: ends_as_text(each.to_pandas(level)) for mode, each in by_mode.items()})


def graphml_bytes(by_mode: Mapping[Hashable, Leads], level: float) -> bytes:
    (leads,) = by_mode.values()
    return leads._graphml(level)
