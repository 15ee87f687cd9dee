"""Find regions and fill gaps in real air temperatures, read from Zarr on a cluster of two workers.

The data are the Met Office's simulation of 1860 to 2099 over North America under the A1B scenario,
from the package iris-sample-data (British Crown copyright, Open Government Licence). The clouds are
made up, so that the error of the fill can be measured.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import daskgraph as dg

DATA = Path(iris_sample_data.path)
REGIONS, CLOUDY, SHOWN_YEAR = 20, 0.4, "2000"


def write_store(store: Path) -> None:
    with xr.open_dataset(DATA / "A1B_north_america.nc") as dataset:
        air = dataset["air_temperature"].reset_coords(drop=True).drop_encoding()
        air.chunk(time=20).to_zarr(store, mode="w", consolidated=False)


def under_clouds(maps: xr.DataArray) -> xr.DataArray:
    noise = gaussian_filter(np.random.default_rng(0).normal(size=maps.shape), (0, 2.5, 2.5))
    return maps.where(noise > np.quantile(noise, CLOUDY))


def as_map(ax: Axes, title: str) -> None:
    """The coast is where an ocean model from the same package has no more temperatures."""
    ocean = xr.load_dataset(DATA / "NEMO/nemo_1m_20150101-20150201_grid-T.nc")
    sea = ocean["tos"][0, 190:300, 140:260]
    coast = sea["nav_lon"] % 360, sea["nav_lat"], sea.isnull(), [0.5]
    ax.contour(*coast, colors="0.25", linewidths=0.6)
    ax.set(xlim=(224, 316), ylim=(14.4, 60.6), aspect=1.35, xticks=[], yticks=[])
    ax.set(xlabel="", ylabel="", title=title)


def draw(regions: dg.Regions, maps: dict[str, xr.DataArray], factors: dg.FactorGraphs) -> Figure:
    panels = [["regions", title, mode] for title, mode in zip(maps, factors, strict=True)]
    figure, axes = plt.subplot_mosaic(
        panels, figsize=(13, 5.4), width_ratios=(2.9, 1.45, 0.95), layout="constrained"
    )
    regions.plot(ax=axes["regions"])
    axes["regions"].legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    as_map(axes["regions"], f"Which distant regions are tied? {len(regions.links)} links")
    for title, values in maps.items():
        image = values.plot(ax=axes[title], vmax=3, center=0, add_colorbar=False)
        axes[title].set_facecolor("0.6")
        as_map(axes[title], title)
    label = f"change to {SHOWN_YEAR} [K]"
    figure.colorbar(image, ax=[axes[title] for title in maps], label=label, shrink=0.5)
    for mode, graph in factors.items():
        graph.plot(ax=axes[mode])
        axes[mode].set_xlabel("")  # the title has it
    return figure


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
        regions = dg.find_regions(change, cells, REGIONS)
    print("\nOne graph for each dimension:", factors, sep="\n")
    print("\nOne graph of all the map's cells:", cells, sep="\n")
    print("\nIts regions:", regions, sep="\n")

    truth = change.compute()
    cloudy = under_clouds(truth)
    model = dg.fit_model(cloudy, sample_dims="time")
    filled = model.fill(cloudy)
    error, spread = (
        float(np.sqrt((e**2).where(cloudy.isnull()).mean())) for e in (filled - truth, truth)
    )
    print(f"\nWith {CLOUDY:.0%} of the values under clouds:", model, sep="\n")
    print(
        f"Under all clouds, the true RMSE is {error:.2f} K, and the values vary by {spread:.2f} K."
    )

    titles = f"{CLOUDY:.0%} under clouds", f"Filled, with an error of {error:.2f} K"
    maps = [each.sel(time=SHOWN_YEAR).squeeze() for each in (cloudy, filled)]
    figure = draw(regions, dict(zip(titles, maps, strict=True)), factors)
    figure.savefig(output / "demo.png", dpi=110, bbox_inches="tight")
    factors.save(output / "graphs.zarr", overwrite=True)
    cells.save(output / "cells.zarr", overwrite=True)
    print(f"\nThe graphs are in {output / 'graphs.zarr'} and {output / 'cells.zarr'}.")
    print(f"The picture is {output / 'demo.png'}.")
    print("Data: Met Office, from iris-sample-data, under the Open Government Licence.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="where results go")
    main(parser.parse_args().output)
