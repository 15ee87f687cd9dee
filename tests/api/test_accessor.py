import numpy as np
import pytest

import daskgraph as dg

TRUTH = {"row": dg.synthetic.path(5), "angle": dg.synthetic.ring(6)}


@pytest.fixture(scope="module")
def signals():
    lazy = dg.synthetic.diffused_signals(TRUTH, n_samples=2000, response="heat", seed=0)
    return lazy.compute().assign_coords(half=("sample", np.arange(2000) // 1000))


def test_a_data_array_ends_its_chain_in_graphs(signals):
    graphs = (signals + 5).daskgraph.learn(sample_dims="sample", method="log")
    assert [dg.metrics.f1(TRUTH[mode], graphs[mode]) for mode in TRUTH] == [1, 1]


def test_a_dataset_takes_a_variable_and_groups(signals):
    dataset = signals.to_dataset().assign(other=signals * 0)
    groups = dataset.daskgraph.learn_groups(
        "half", variable="signal", sample_dims="sample", method="log"
    )
    assert [dg.metrics.f1(TRUTH["angle"], groups[half]["angle"]) for half in (0, 1)] == [1, 1]


def test_covariances(signals):
    found = signals.daskgraph.mode_covariances(sample_dims="sample", center=False)["row"]
    np.testing.assert_allclose(found, np.einsum("tia,tja->ij", signals, signals) / (2000 * 6))
