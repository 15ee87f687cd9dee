"""Labels as text."""

import pytest
import xarray as xr
from stations import STATIONS, VALUES

import daskgraph as dg


@pytest.mark.filterwarnings("ignore::daskgraph.DaskGraphWarning")
def test_labels_that_are_bytes_are_text_in_every_export(tmp_path):
    names = [name.encode() for name in STATIONS.station.values]
    data = xr.DataArray(VALUES, {"station": names, "code": ("station", names)}, STATIONS.dims, "v")
    data.to_netcdf(tmp_path / "x.nc", format="NETCDF3_CLASSIC")
    dg.learn(tmp_path / "x.nc", sample_dims="time", method="log").save(tmp_path / "graphs.zarr")
    graph = dg.load(tmp_path / "graphs.zarr")["station"]
    graph.to_csv(tmp_path / "edges.csv"), graph.to_graphml(tmp_path / "edges.graphml")
    texts = [(tmp_path / name).read_text() for name in ("edges.csv", "edges.graphml")]
    texts += [repr(graph.to_networkx().nodes(data=True)), graph.to_pandas().to_string()]
    assert all("Zürich" in text and "b'" not in text for text in texts)
