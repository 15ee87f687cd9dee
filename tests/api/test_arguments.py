"""Arguments mean the same wherever they are taken, and a slip in one is named."""

import inspect

import numpy as np
import pytest
from distributed import Client
from processes import scheduler
from scipy.linalg import expm
from truth import assert_grid, grid_data, path_graph

import daskgraph as dg

DATA = grid_data()


@pytest.mark.parametrize("function", [dg.learn, dg.plan])
@pytest.mark.parametrize("method", ["auto", "ialm"])
@pytest.mark.parametrize(("typed", "meant"), [("sample_dim", "sample_dims"), ("centre", "center")])
def test_a_misspelt_argument_gets_the_nearest_name(function, method, typed, meant):
    with pytest.raises(dg.DaskGraphError, match=f"Did you mean '{meant}'"):
        function(DATA, method=method, **{typed: "time"})


def test_plan_takes_what_learn_takes_and_writes_nothing(tmp_path):
    running = {"checkpoint": tmp_path / "work", "progress": False, "compute": False}
    assert dg.plan(DATA, sample_dims="time", method="ialm", threshold=0.2, **running).reads == 1
    assert not any(tmp_path.iterdir())
    plan = dg.plan(dg.mode_covariances(DATA, sample_dims="time"), modes="lat")
    assert (plan.reads, list(plan.solve_memory)) == (0, ["lat"])


@pytest.mark.parametrize("flag", [False, True, np.False_, [False]])
@pytest.mark.parametrize("name", ["sample_dims", "modes"])
def test_a_boolean_is_no_axis(name, flag):
    with pytest.raises(TypeError, match="There is no dimension"):
        dg.learn(DATA.values, **{"sample_dims": 2, name: flag})


@pytest.mark.parametrize("data", [DATA.transpose("lat", "time", "lon"), DATA.values.swapaxes(0, 1)])
def test_axis_numbers_mean_the_same_on_covariances(data, tmp_path):
    dg.mode_covariances(data, sample_dims=1).save(tmp_path / "c.zarr")
    for axis in (-1, 0):
        direct = dg.learn(data, sample_dims=1, modes=axis, method="log")
        later = dg.learn(tmp_path / "c.zarr", sample_dims=-2, modes=axis, method="log")
        assert list(later) == list(direct)


@pytest.mark.parametrize(("first", "blocks"), [(100, 8), (100, 30), (3, 8)])
def test_updates_keep_the_number_of_blocks_asked_for(first, blocks, tmp_path):
    dg.mode_covariances(DATA[:first], sample_dims="time", blocks=blocks).save(tmp_path / "c.zarr")
    both = dg.mode_covariances(
        DATA[first:], sample_dims="time", add_to=dg.load(tmp_path / "c.zarr")
    )
    assert both.provenance["blocks"] == blocks


def test_templates_work_with_the_default_method():
    graph = dg.synthetic.weighted(dg.synthetic.erdos_renyi(10, seed=1), seed=1)
    assert dg.metrics.f1(graph, dg.learn_graph(templates=np.linalg.eigh(graph)[1])) == 1


@pytest.mark.parametrize("name", ["covariance", "templates"])
def test_the_values_under_a_mask_are_not_used(name):
    matrix = expm(path_graph(5)) if name == "covariance" else np.eye(5)
    with pytest.raises(ValueError, match=r"Entry \[0, 1\]"):
        dg.learn_graph(**{name: np.ma.masked_array(matrix, path_graph(5) > 0)})


def test_the_accessor_has_the_functions_signatures():
    parameters = inspect.signature(DATA.daskgraph.learn).parameters
    assert list(parameters) == list(inspect.signature(dg.learn).parameters)[1:]


def test_a_cluster_without_workers_says_so(monkeypatch):
    said = []
    with scheduler(processes=False) as cluster, Client(cluster):

        def start_a_worker(message, *_, **__):
            said.append(str(message))
            cluster.scale(1)

        monkeypatch.setattr("warnings.showwarning", start_a_worker)
        assert_grid(dg.learn(DATA, sample_dims="time", method="log"))
    assert any("no workers" in message for message in said)
