"""The picture of a comparison marks the pairs that rose and fell."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import daskgraph as dg


def compared(*changes, n_samples=1500):
    """A ring of nodes at x = 0 to 5. Each group moves some weight from 3-4 to 0-1."""
    rng, parts = np.random.default_rng(0), []
    for change in changes:
        weights = 0.4 * np.array(dg.synthetic.ring(6))
        weights[[0, 1, 3, 4], [1, 0, 4, 3]] += change * np.array([1, 1, -1, -1])
        parts.append(rng.standard_normal((n_samples, 6)) @ scipy.linalg.expm(weights / 2))
    coords = {"node": np.arange(6), "era": ("time", np.repeat([*"abc"][: len(parts)], n_samples))}
    data = xr.DataArray(np.vstack(parts), coords, ("time", "node"))
    return dg.compare(data, "era", sample_dims="time")["node"]


def lines(comparison, **options):
    ax = comparison.plot("node", np.arange(6) ** 2, ax=Figure().subplots(), **options)
    drawn = [each for each in ax.collections if isinstance(each, LineCollection)]
    return {each.get_label(): {tuple(line[:, 0]) for line in each.get_segments()} for each in drawn}


def test_the_planted_changes_are_marked_in_their_direction():
    comparison, others = compared(0, 0.35), {(1, 2), (2, 3), (4, 5), (0, 5)}
    assert lines(comparison) == {"rose": {(0, 1)}, "fell": {(3, 4)}, "no difference found": others}
    assert lines(comparison, groups=("b", "a"))["rose"] == {(3, 4)}
    assert list(lines(comparison, level=0)) == ["no difference found"]


def test_three_groups_have_a_direction_only_if_two_are_named():
    comparison = compared(0, 0, 0.35)
    assert lines(comparison)["differs"] == {(0, 1), (3, 4)}
    assert lines(comparison, groups=("a", "c"))["fell"] == {(3, 4)}
    with pytest.raises(dg.DaskGraphError, match="must be two of"):
        comparison.plot(groups=("a", "z"))


def test_the_title_says_if_there_was_no_test():
    with pytest.warns(dg.DaskGraphWarning, match="too few"):
        comparison = compared(0, 0.35, n_samples=10)
    assert comparison.plot(ax=Figure().subplots()).get_title() == "node: from a to b\nnot tested"


def test_land_gets_no_dot():
    values = np.random.default_rng(0).normal(size=(400, 10, 10))
    values[:, :2] = np.nan
    data = xr.DataArray(values, {"era": ("time", np.arange(400) // 200)}, ("time", "y", "x"))
    found = dg.compare(data, "era", sample_dims="time", stack={"cell": ("y", "x")})["cell"]
    assert len(found.plot(ax=Figure().subplots()).collections[-1].get_offsets()) == 80
