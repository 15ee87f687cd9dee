"""Learn networks from real air temperatures, read from Zarr on a cluster of two workers.

The data are the Met Office's simulation of 1860 to 2099 over North America under the A1B scenario,
from the package iris-sample-data (British Crown copyright, Open Government Licence). daskgraph uses
only the temperatures: it is told neither where the cells lie nor which of them are land.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

import daskgraph as dg

DATA = Path(iris_sample_data.path)
# By the sign of an edge's northward step times its eastward step.
DIRECTIONS = {
    0: ("along a row or column", "#3d5a80", 1.3),
    -1: ("north-west to south-east", "#d1341f", 4),
    1: ("south-west to north-east", "#00873e", 4),
}


def write_store(store: Path) -> None:
    with xr.open_dataset(DATA / "A1B_north_america.nc") as dataset:
        air = dataset["air_temperature"].reset_coords(drop=True).drop_encoding()
        air.chunk(time=20).to_zarr(store, mode="w", consolidated=False)


def draw_land(ax: Axes) -> None:
    """Land is where an ocean model from the same package has no temperature."""
    ocean = xr.load_dataset(DATA / "NEMO/nemo_1m_20150101-20150201_grid-T.nc")
    sea = ocean["tos"][0, 190:300, 140:260]
    ax.contourf(sea["nav_lon"], sea["nav_lat"], sea.isnull(), [0.5, 1], colors="#efe6d2")


def draw_network(ax: Axes, graph: dg.FactorGraph) -> None:
    edges = graph.to_pandas()
    ends = np.array([edges["source"].tolist(), edges["target"].tolist()])  # latitude, longitude
    lines = ends.swapaxes(0, 1)[..., ::-1] - (360, 0)
    slant = np.sign((ends[1] - ends[0]).prod(axis=1))
    for sign, (label, color, width) in DIRECTIONS.items():
        widths = width * edges["weight"][slant == sign]
        ax.add_collection(LineCollection(lines[slant == sign], colors=color, linewidths=widths))
        ax.plot([], color=color, label=label)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.05), ncols=3, frameon=False)
    ax.set(xlim=(-136, -44), ylim=(14, 61), aspect=1.4)
    ax.xaxis.set_major_formatter(lambda degrees, _: f"{-degrees:.0f}°W")
    ax.yaxis.set_major_formatter("{x:.0f}°N")
    ax.set_title(
        f"Which of {graph.n_nodes:,} places warm and cool together? {graph.n_edges:,} edges\n"
        f"reproducibility {graph.diagnostics.reproducibility:.2f}"
    )


def draw(cells: dg.FactorGraph, factors: dg.FactorGraphs, path: Path) -> None:
    panels = [["cell", "latitude"], ["cell", "longitude"]]
    figure, axes = plt.subplot_mosaic(
        panels, figsize=(12, 6.9), width_ratios=(3.3, 1), layout="constrained"
    )
    draw_land(axes["cell"])
    draw_network(axes["cell"], cells)
    for mode, graph in factors.items():
        graph.plot(ax=axes[mode])
    figure.savefig(path, dpi=110, bbox_inches="tight")


def main(output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    write_store(output / "air.zarr")
    air = xr.open_zarr(output / "air.zarr", consolidated=False)["air_temperature"]
    change = air.diff("time")  # from one year to the next, which takes out the warming trend

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        print(f"Learning from {output / 'air.zarr'} on two workers at {cluster.scheduler_address}")
        factors = dg.learn(change, sample_dims="time")
        cells = dg.learn(change, sample_dims="time", stack={"cell": ("latitude", "longitude")})

    print("\nOne graph for each dimension:", factors, sep="\n")
    for mode, graph in factors.items():
        score = dg.metrics.f1(dg.synthetic.path(graph.n_nodes), graph)
        print(f"  {mode} agrees with the chain of grid neighbours to {score:.2f} (F1; 1 is exact)")
    print("\nOne graph of all the map's cells:", cells, sep="\n")

    factors.save(output / "graphs.zarr", overwrite=True)
    cells.save(output / "cells.zarr", overwrite=True)
    draw(cells["cell"], factors, output / "demo.png")
    print(f"\nThe graphs are in {output / 'graphs.zarr'} and {output / 'cells.zarr'}.")
    print(f"The picture is {output / 'demo.png'}.")
    print("Data: Met Office, from iris-sample-data, under the Open Government Licence.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="where results go")
    main(parser.parse_args().output)
