"""Fill clouds in two real series of maps, beside pyDINEOF (Alvera-Azcárate et al. 2005).

DINEOF chooses its number of EOFs by withheld values, up to a limit. It runs with its default limit
of 5, and with one that leaves it free. Times are seconds of processor, summed over the threads.
"""

import contextlib
import functools
import io
import time
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pydineof
import xarray as xr
from scipy.ndimage import gaussian_filter

import daskgraph as dg

MAPS = {"Sea surface": "ostia_monthly.nc", "North America": "A1B_north_america.nc"}
CLOUDY = 0.4


def temperatures(file: str) -> xr.DataArray:
    dataset = xr.load_dataset(Path(iris_sample_data.path, file), decode_times=False)
    (values,) = (item.values for item in dataset.data_vars.values() if item.ndim == 3)
    days = pd.date_range("2000", periods=len(values))  # pyDINEOF needs dates, and these names
    return xr.DataArray(values, {"time": days}, ("time", "lat", "lon"))


def ours(gappy: xr.DataArray) -> xr.DataArray:
    return dg.fit_model(gappy, sample_dims="time", progress=False).fill(gappy)


def dineof(gappy: xr.DataArray, eofs: int) -> xr.DataArray:
    with contextlib.redirect_stdout(io.StringIO()):
        sea = gappy.notnull().any("time")
        return pydineof.run_2D(gappy, sea, nev=eofs, ncv=eofs + 10, seed=0).transpose(*gappy.dims)


if __name__ == "__main__":
    tools = {f"pyDINEOF, up to {n} EOFs": functools.partial(dineof, eofs=n) for n in (5, 30)}
    print("| Data | Tool | Time | RMSE |\n|---|---|---|---|")
    for name, file in MAPS.items():
        truth = temperatures(file)
        field = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), (0.7, 3, 3))
        gappy = truth.where(field < np.quantile(field, 1 - CLOUDY))
        for tool, fill in ({"daskgraph": ours} | tools).items():
            start = time.process_time()
            errors = (fill(gappy).values - truth.values)[np.isnan(gappy.values)]
            seconds, error = time.process_time() - start, np.sqrt(np.nanmean(errors**2))
            print(f"| {name} | {tool} | {seconds:.1f} s | {error:.3f} K |", flush=True)
