"""`compare` finds a changed edge, and nothing else, whatever else differs between the groups."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm, logm
from scipy.signal import lfilter
from truth import counted

import daskgraph as dg
from daskgraph.errors import InputError

ON_TIME = {"by": "era", "sample_dims": "time"}
ON_SUBJECTS = {"by": "era", "sample_dims": ["subject", "time"], "independent": "subject"}


def ring_signals(rng, shape, change=0.0, nodes=6):
    weights = 0.3 * np.roll(np.eye(nodes), 1, axis=1)
    weights[0, 1] += change
    return rng.normal(size=(*shape, nodes)) @ expm((weights + weights.T) / 2)


def eras(changes=(0, 0.5), samples=960, nodes=6):
    rng = np.random.default_rng(0)
    values = np.vstack([ring_signals(rng, [samples], change, nodes) for change in changes])
    era = ("time", np.repeat(list("abc")[: len(changes)], samples))
    return xr.DataArray(values, {"era": era, "node": range(10, 10 + nodes)}, ["time", "node"])


def subjects(groups):
    """`groups` has two letters for each subject: the eras of its two halves."""
    rng = np.random.default_rng(0)
    values = [
        np.vstack([ring_signals(rng, [150], 0.7 * (era == "b")) for era in own]) for own in groups
    ]
    values = values * rng.lognormal(0, 0.3, size=(len(groups), 1, 6)) + rng.normal(
        size=(len(groups), 1, 6)
    )
    era = (("subject", "time"), np.repeat([list(own) for own in groups], 150, axis=1))
    return xr.DataArray(values, {"era": era, "node": range(10, 16)}, ["subject", "time", "node"])


def differing(comparison):
    return comparison.to_pandas(0.02)[["source", "target"]].values.tolist()


def test_one_changed_edge_is_found_in_one_read():
    data = eras()
    lazy, reads = counted(data, (500, 6))
    comparison = dg.compare(lazy, **ON_TIME)["node"]
    assert set(reads.values()) == {1}
    assert differing(comparison) == [[10, 11]]
    assert comparison.p_value == comparison.p_values.sel(node=11, node_2=10) < 0.002
    assert comparison.to_pandas().change[0] == pytest.approx(0.5, abs=0.1)
    assert "10 - 11: from" in repr(comparison)
    expected = logm(np.corrcoef(data[960:].T)) * (1 - np.eye(6))
    np.testing.assert_allclose(comparison.strengths.sel(era="b"), expected, atol=1e-9)


def test_gains_and_levels_change_nothing():
    data = eras((0, 0))
    other = data.where(data.era == "a", data * np.arange(1, 7) + 50)
    first, second = (dg.compare(each, **ON_TIME)["node"] for each in (data, other))
    xr.testing.assert_allclose(first.p_values, second.p_values)
    assert "No difference" in repr(first)


def test_a_group_with_more_gaps_does_not_differ_for_that():
    data = eras((0, 0, 0.5), 2400)
    data.values[2400:4800][np.random.default_rng(1).random((2400, 6)) < 0.4] = np.nan
    assert differing(dg.compare(data, **ON_TIME)["node"]) == [[10, 11]]


def test_long_memory_is_subtracted_and_the_edge_still_found():
    data = eras()
    data.values = lfilter([1], [1, -0.97], data.values, axis=0)
    comparison = dg.compare(data.chunk(time=333), **ON_TIME)["node"]
    assert differing(comparison) == [[10, 11]]
    assert "long memory" in repr(comparison)


def test_two_slow_nodes_make_the_blocks_longer():
    data = eras((0, 0))
    data.values[:, :2] = lfilter([1], [1, -0.95], data.values[:, :2], axis=0)
    assert any(f" {n} blocks" in dg.compare(data, **ON_TIME)["node"].notes[0] for n in (4, 6, 8))


def test_a_step_of_cleaning_that_one_group_needs_is_taken_for_all():
    data = eras((0, 0))
    data[960:] += np.outer(np.linspace(-9, 9, 960), [1, -1, 2, 1, 0, 1])
    mended = dg.compare(data, **ON_TIME, clean=True)["node"]
    named = dg.compare(data, **ON_TIME, clean=["trend"])["node"]
    xr.testing.assert_allclose(mended.strengths, named.strengths)
    assert differing(mended) == []


def test_a_node_that_is_constant_in_one_group_is_not_tested():
    data = eras()
    data[960:, 4] = 3
    comparison = dg.compare(data, **ON_TIME)["node"]
    assert comparison.p_values[4].isnull().all()
    assert differing(comparison) == [[10, 11]]


@pytest.mark.parametrize(
    ("groups", "shuffled"),
    [
        (["aa"] * 60 + ["bb"] * 6, "of whole members."),
        (["ab"] * 9, "511 shuffles of the groups within members"),
        (["ab", "ba", "aa", "bb"] * 4, "whole members and the groups within"),
    ],
    ids=["between", "within", "mixed"],
)
def test_members_are_shuffled_as_the_design_allows(groups, shuffled):
    comparison = dg.compare(subjects(groups), **ON_SUBJECTS)["node"]
    assert differing(comparison) == [[10, 11]]
    assert shuffled in comparison.notes[0]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (eras(samples=15), ON_TIME),
        (subjects(["aa", "bb"] * 3), ON_SUBJECTS),
        (subjects(["aa", "bb"]), ON_SUBJECTS),
        (subjects(["ab"] * 5), ON_SUBJECTS),
    ],
)
def test_too_few_blocks_or_members_give_no_p_value(data, options):
    with pytest.warns(dg.DaskGraphWarning, match="too few"):
        comparison = dg.compare(data, **options)["node"]
    assert np.isnan(comparison.p_value)
    assert comparison.p_values.isnull().all()
    assert comparison.to_pandas().empty
    assert comparison.strengths.any()
    assert "too few" in repr(comparison)


def test_one_group_is_refused():
    with pytest.raises(InputError, match="two groups or more"):
        dg.compare(eras((0,)), **ON_TIME)


def test_a_large_mode_is_tested_on_the_pooled_edges():
    data = eras(nodes=80)
    data = data.where(data.era == "a", data * np.linspace(0.1, 30, 80))
    comparison = dg.compare(data, **ON_TIME, method="local")["node"]
    tested = comparison.to_pandas(1)
    assert np.isin(tested.target - tested.source, [1, 79]).sum() == 80 > len(tested) - 20
    assert differing(comparison) == [[10, 11]]
    assert comparison.p_values.chunks
    assert comparison.p_values.count() == 2 * len(tested)
    fisher = np.arctanh(np.corrcoef(data[:960, :2].T)[0, 1])
    assert comparison.strengths[0, 0, 1].values == pytest.approx(fisher)
    again = dg.compare(data.chunk(time=480), **ON_TIME, method="local", memory_limit="2MB")["node"]
    np.testing.assert_allclose(again.to_pandas(1), tested, atol=1e-9)
