"""What a user is told of a solve's cost, before it and while it runs."""

import numpy as np
import pytest
from truth import grid_data

import daskgraph as dg
from daskgraph.runtime import progress


def test_the_plan_estimates_each_solve():
    data = np.broadcast_to(0.0, (100_000, 1000, 2000))
    quick, usual = (dg.plan(data, sample_dims=0, method=method) for method in ("log", "auto"))
    small, large = usual.solve_seconds.values()
    assert 4 < large / small < 8
    assert quick.solve_seconds["dim_2"] < large
    assert f"about {large:.0f} s on one core" in repr(usual)


@pytest.mark.parametrize(("method", "wanted"), [("auto", None), ("robust", None), ("auto", False)])
def test_a_long_solve_shows_progress_unless_that_is_refused(monkeypatch, capsys, method, wanted):
    monkeypatch.setattr(progress, "_LONG_TASK_SECONDS", 0)
    dg.learn(grid_data(), sample_dims="time", modes="lat", method=method, progress=wanted)
    assert ("solve lat:" in capsys.readouterr().err) == (wanted is None)
