"""Every summary says how its source was read."""

import numpy as np
import pytest

import daskgraph as dg
from daskgraph.cli import main

LINE = "an array: 1,000 samples along sample; 9 nodes along x (<a>, b, c, d, ..., h, i)"


@pytest.fixture
def data():
    data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(9)}, n_samples=1000, seed=0)
    return data.assign_coords(x=["<a>", *"bcdefghi"]).where(np.arange(1000)[:, None] % 50 > 0)


@pytest.mark.parametrize("options", [{}, {"center": False}, {"clean": ["memory"]}])
@pytest.mark.parametrize("function", [dg.learn, dg.mode_covariances])
@pytest.mark.filterwarnings("ignore")
def test_results_keep_the_line_through_a_save(tmp_path, capsys, data, function, options):
    function(data, sample_dims="sample", **options).save(tmp_path / "out")
    result = dg.load(tmp_path / "out")
    assert f"read as {LINE}; 2.0% missing" in repr(result)
    assert "(&lt;a&gt;, b, c" in result._repr_html_()
    assert main(["show", str(tmp_path / "out")]) == 0
    assert LINE in capsys.readouterr().out


def test_a_plan_counts_the_gaps_only_of_what_it_has_read(data):
    assert dg.plan(data, sample_dims="sample").read_as == LINE
    assert "h, i); 2.0% missing" in repr(dg.plan(data.to_pandas(), sample_dims="sample"))
