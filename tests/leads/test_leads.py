"""`find_leads` against series whose delays are known."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from drawn_cases import in_watched_store
from scipy.ndimage import gaussian_filter1d

import daskgraph as dg
from daskgraph.errors import InputError, StorageError

DELAYS = {("b", "=a"): 1.5, ("b", "c"): 0.4, ("d", "c"): 3.0}
PATH = {"node": dg.synthetic.path(5)}


def smooth(shape, width=3, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return gaussian_filter1d(noise, width, axis=0, mode="wrap")


def late(series, delays):
    """A column for each delay, in samples."""
    turns = np.multiply.outer(np.fft.rfftfreq(len(series)), delays)
    return np.fft.irfft(np.fft.rfft(series)[:, None] * np.exp(-2j * np.pi * turns), axis=0)


@pytest.fixture(scope="module")
def chain():
    """Along a path, with `DELAYS`. The last edge has none."""
    values = late(smooth(3000), [1.5, 0, 0.4, -2.6, -2.6]) + 0.2 * smooth((3000, 5), seed=1)
    return xr.DataArray(values, {"node": ["=a", "b", "c", "d", "e"]}, ["time", "node"], "x")


@pytest.fixture(scope="module")
def leads(chain):
    return dg.find_leads(chain, PATH)["node"]


def delays_in(leads):
    return leads.to_pandas().set_index(["source", "target"])["delay"].to_dict()


def test_directions_and_delays(leads):
    assert delays_in(leads) == pytest.approx(DELAYS, abs=0.1)
    assert "3 of 4 edges" in repr(leads)
    assert "not a cause" in repr(leads)


def test_gaps_gains_and_signs_change_no_delay(chain):
    gappy = chain.where(np.random.default_rng(0).random(chain.shape) > 0.3) * [1, -50, 1, 1e-3, 1]
    gappy[:1000, 2] = np.nan
    assert delays_in(dg.find_leads(gappy, PATH)["node"]) == pytest.approx(DELAYS, abs=0.15)


def test_a_long_delay_is_cut_and_says_so(chain, leads):
    cut = dg.find_leads(chain, PATH, max_delay=2)["node"]
    assert delays_in(cut)["d", "c"] == 2
    assert "max_delay=2" in repr(cut)
    np.testing.assert_allclose(cut.to_pandas().p_value, leads.to_pandas().p_value)


def test_a_graph_is_matched_to_the_data_by_label(chain, leads):
    graph = xr.DataArray(PATH["node"], {"node": chain.node.values}, ["node", "other"])
    mixed = dg.find_leads(chain[:, [3, 0, 4, 2, 1]], {"node": graph})["node"]
    assert delays_in(mixed) == pytest.approx(delays_in(leads))


@pytest.mark.parametrize("width", [0.1, 6], ids=["no memory", "memory longer than a block"])
def test_the_level_holds_over_all_edges(width):
    def has_alarm(seed):
        series = smooth((300, 81), width, seed)
        data = xr.DataArray(series[:, 1:] + series[:, :-1], dims=["time", "node"])
        leads = dg.find_leads(data, {"node": dg.synthetic.path(80)}, max_delay=1)["node"]
        return len(leads.to_pandas()) > 0

    assert sum(map(has_alarm, range(12))) <= 2


@pytest.mark.parametrize("parted_by", ["a break", "members"])
def test_no_lag_reaches_into_the_next_part(parted_by):
    """Each part starts as the other node ended the one before, and holds no lead within."""
    values = np.random.default_rng(0).normal(size=(300, 4, 2))
    values[:, :, 1] += values[:, :, 0]
    values[1:, 0, 1] += 3 * values[:-1, -1, 0]
    data = xr.DataArray(values.reshape(-1, 2), dims=["time", "node"])
    graph, part = {"node": dg.synthetic.path(2)}, np.arange(1200) // 4
    assert len(dg.find_leads(data, graph)["node"].to_pandas()) == 1
    if parted_by == "members":
        leads = dg.find_leads(data.assign_coords(part=("time", part)), graph, independent="part")
    else:
        leads = dg.find_leads(data.assign_coords(time=np.arange(1200) + 5 * part), graph)
    assert leads["node"].to_pandas().empty
    assert "No direction" in repr(leads["node"])


def test_each_mode_has_its_own_leads_and_the_flow_crosses_the_seam():
    """A ring of longitudes, whose seam lies between 350 and 0. The wave goes east and south."""
    lag = np.add.outer(0.5 * np.arange(3), np.arange(4.0))
    values = late(smooth(1500), lag.ravel()).reshape(-1, 3, 4) + 0.1 * smooth((1500, 3, 4), seed=1)
    coords = {"lat": [10, 0, -10], "lon": [340, 350, 0, 10]}
    data = xr.DataArray(values, coords, ["time", "lat", "lon"])
    lat, lon = dg.synthetic.path(3), dg.synthetic.path(4)
    by_mode = data.daskgraph.find_leads({"lat": lat, "lon": lon})
    assert delays_in(by_mode["lat"]) == pytest.approx({(10, 0): 0.5, (0, -10): 0.5}, abs=0.05)
    assert list(delays_in(by_mode["lon"])) == [(340, 350), (350, 0), (0, 10)]

    grid = np.kron(lat, np.eye(4)) + np.kron(np.eye(3), lon)
    leads = dg.find_leads(data.stack(cell=["lat", "lon"]), {"cell": grid})["cell"]
    flow = leads.flow().unstack().sel(lat=0, lon=[350, 0])
    np.testing.assert_allclose(flow.to_dataarray().T, [[2 / 3, -1 / 3]] * 2, atol=0.02)
    assert "east" in repr(leads)


def test_the_data_are_cleaned_as_the_saved_graphs_were(chain, tmp_path):
    """A cycle that reaches the last node late is a lead, until it is removed."""
    data = chain + np.sin((np.arange(3000)[:, None] - [0, 0, 0, 0, 2]) * np.pi / 12)
    assert ("d", "e") in delays_in(dg.find_leads(data, PATH)["node"])
    graphs = dg.learn(data, sample_dims="time", periods=24, method="log")
    graphs.save(tmp_path / "graphs.zarr")
    delays = delays_in(dg.find_leads(data, dg.load(tmp_path / "graphs.zarr"))["node"])
    assert graphs["node"].adjacency[3, 4] > 0
    assert not {("d", "e"), ("e", "d")} & set(delays)
    assert delays["b", "c"] == pytest.approx(0.4, abs=0.1)


@pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
def test_the_graphs_of_a_group_take_its_samples(chain):
    data = xr.concat([chain, chain[::-1]], "time")
    data = data.assign_coords(tide=("time", np.repeat(["ebb", "flood"], 3000)))
    groups = dg.learn_groups(data, "tide", sample_dims="time", method="log")
    assert ("c", "b") in delays_in(dg.find_leads(data, groups["flood"])["node"])
    with pytest.warns(dg.DaskGraphWarning, match="all of their samples"):
        assert ("b", "c") in delays_in(dg.find_leads(chain, groups["flood"])["node"])
    with pytest.raises(InputError, match="one group"):
        dg.find_leads(data, groups)


@pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
def test_a_large_mean_hides_no_lead_though_the_graphs_kept_it(chain):
    graphs = dg.learn(chain, sample_dims="time", center=False, method="log")
    assert delays_in(dg.find_leads(chain + 300, graphs)["node"])["b", "c"] == pytest.approx(
        0.4, 0.2
    )


def test_short_memory_reads_again_and_a_kill_resumes(tmp_path):
    values = late(smooth(64), np.linspace(0, 2, 70)) + 0.1 * smooth((64, 70), seed=1)
    data, graph = xr.DataArray(values, dims=["time", "node"], name="x"), {"node": 1 - np.eye(70)}
    stored, store = in_watched_store(data, (16, 70), tmp_path / "data.zarr")
    how = {"memory_limit": "8MB", "checkpoint": tmp_path / "work"}
    dg.find_leads(stored, graph, **how | {"checkpoint": tmp_path / "unbroken"})
    whole, store.fetches, store.most = store.fetches, 0, store.fetches - 2
    with pytest.raises(StorageError):
        dg.find_leads(stored, graph, **how)
    store.fetches, store.most = 0, np.inf
    resumed = dg.find_leads(stored, graph, **how)["node"].to_pandas(1)
    assert store.fetches <= whole - 2 * 4  # the means are kept, and so are the first edges
    pd.testing.assert_frame_equal(resumed, dg.find_leads(data, graph)["node"].to_pandas(1))


def test_exports_are_directed_and_keep_every_node(leads, tmp_path):
    leads.to_graphml(tmp_path / "leads.graphml")
    for graph in leads.to_networkx(), nx.read_graphml(tmp_path / "leads.graphml"):
        assert graph.is_directed()
        assert len(graph) == 5
        assert nx.get_edge_attributes(graph, "delay") == pytest.approx(delays_in(leads))
    leads.to_csv(tmp_path / "leads.csv")
    rows = pd.read_csv(tmp_path / "leads.csv")[["source", "target"]].values.tolist()
    assert rows == [["b", "'=a"], ["b", "c"], ["d", "c"]]


def test_arrows_point_at_the_end_that_follows(leads):
    from matplotlib.figure import Figure
    from matplotlib.quiver import Quiver

    ax = leads.plot(np.arange(5), np.zeros(5), ax=Figure().subplots())
    (heads,) = (each for each in ax.collections if isinstance(each, Quiver))
    assert dict(zip(heads.X, heads.U, strict=True)) == {0.5: -1, 1.5: 1, 2.5: -1}


def test_copies_and_constants_are_not_tested(chain):
    data = chain[:, [0, 0, 0, 0, 0]].drop_vars("node") * [1, 3, 0.7, 0, 1]
    with pytest.warns(dg.DaskGraphWarning, match="4 of 4 edges could not be tested"):
        leads = dg.find_leads(data, PATH)["node"]
    assert leads.to_pandas(1).empty
    assert "no edges" in repr(dg.find_leads(chain, {"node": np.zeros((5, 5))})["node"])


@pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
def test_refusals(chain, leads):
    single = dg.learn(chain[:6], sample_dims=None, method="log")
    for call, reason in [
        (lambda: dg.find_leads(chain[:6], single), "single tensor"),
        (lambda: dg.find_leads(chain[0], PATH), "single tensor"),
        (lambda: dg.find_leads(chain[:, :4], PATH), "graph has 5 nodes"),
        (lambda: dg.find_leads(chain, single["node"]), "result of learn"),
        (lambda: dg.find_leads(chain, PATH, max_delay=0.5), "whole number"),
        (lambda: leads.to_pandas(5), "from 0 to 1"),
        (leads.flow, "no positions"),
    ]:
        with pytest.raises(InputError, match=reason):
            call()
