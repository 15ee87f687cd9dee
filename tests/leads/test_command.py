"""`daskgraph leads` says what `dg.find_leads` finds."""

import json

import networkx as nx
import numpy as np
import pandas as pd

import daskgraph as dg
from daskgraph.cli import main


def test_prints_the_summary_and_writes_a_table_or_a_graph(in_tmp_path, capsys):
    def run(line, code=0):
        exit_code, printed = main(line.split()), capsys.readouterr()
        assert exit_code == code, printed.err
        return printed.out if code == 0 else printed.err

    first, own = np.random.default_rng(0).normal(size=(2, 600))
    table = pd.DataFrame({"down": first + np.roll(first, 1) / 2 + own / 2, "=up": first})
    table.rename_axis("time").to_csv("data.csv")
    run("learn data.csv --sample-dims time --method log -o graphs.zarr")
    (expected,) = dg.find_leads("data.csv", dg.load("graphs.zarr")).values()
    line = "leads data.csv --graphs graphs.zarr"
    assert run(f"{line} -o leads.csv").strip() == repr(expected)
    assert pd.read_csv("leads.csv")[["source", "target"]].values.tolist() == [["'=up", "down"]]
    (facts,) = json.loads(run(f"{line} -o leads.graphml --json"))["modes"]
    assert facts["edges"] == expected.to_pandas().to_dict("records")
    assert list(nx.read_graphml("leads.graphml").edges) == [("=up", "down")]
    assert "Choose another path" in run(f"{line} -o data.csv --overwrite", 2)
    assert ".csv or .graphml" in run(f"{line} -o leads.zarr", 2)
