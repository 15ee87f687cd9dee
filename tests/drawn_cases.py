"""Data and options that are drawn from a seed, and the ways in which the data can be stored.

A new flaw, layout of time or option joins the draws as one entry of its table.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from truth import grid_data, write_zarr
from zarr.storage import LocalStore

SAMPLES = 360


def _with_memory(values, rng):
    for moment in range(1, len(values)):
        values[moment] += 0.9 * values[moment - 1]


def _with_cycle(values, rng):
    phases = np.arange(len(values)) * 2 * np.pi / 12
    values += 6 * np.multiply.outer(np.sin(phases), rng.standard_normal(values.shape[1:]))


def _with_trend(values, rng):
    values += np.multiply.outer(np.linspace(-8, 8, len(values)), rng.normal(size=values.shape[1:]))


def _setting(share, value):
    return lambda values, rng: np.putmask(values, rng.random(values.shape) < share, value)


def _with_outage(values, rng):
    values[: len(values) // 3, ..., 1, :] = np.nan


def _with_dead_cell(values, rng):
    values[..., 0, 0] = np.nan


# Each changes values of shape (time, ..., lat, lon) in place, in this order.
FLAWS = {
    "memory": _with_memory,
    "cycle": _with_cycle,
    "trend": _with_trend,
    "spikes": lambda values, rng: np.putmask(values, rng.random(values.shape) < 0.003, values * 90),
    "fill values": _setting(0.01, -999.0),
    "gaps": _setting(0.05, np.nan),
    "outage": _with_outage,
    "dead cell": _with_dead_cell,
}

# Each gives the moments that are stored, in their stored order.
TIMES = {
    "in order": lambda n, rng: np.arange(n),
    "absent": lambda n, rng: np.flatnonzero(np.arange(n) % 40 < 33),
    "reversed": lambda n, rng: np.arange(n)[::-1],
    "shuffled": lambda n, rng: rng.permutation(n),
}

# How often each option is drawn, and its values.
OPTIONS = {
    "standardize": (0.3, [True]),
    "center": (0.12, [False]),
    "clean": (0.55, [True, True, True, ["memory", "outliers"], ["outages"], ["cycles", "trend"]]),
    "periods": (0.15, [12, "12D"]),
    "regressors": (0.15, ["forcing"]),
    "independent": (0.4, ["run", "spell"]),
    "stack": (0.25, [{"cell": ("lat", "lon")}, {"cell": ("lon", "lat")}]),
    "method": (0.85, ["log", "log", "log", "log", "local"]),
    "refine": (0.25, [True]),
    "stability": (0.15, [3]),
    "by": (0.35, ["stage", "era"]),
}


@dataclass(frozen=True)
class Case:
    data: xr.DataArray
    options: dict
    about: str

    def __repr__(self):
        return f"{dict(self.data.sizes)}, {self.about}, {self.options}"

    def with_data(self, data):
        return replace(self, data=data)


def draw_case(rng):
    options = {
        name: values[rng.integers(len(values))]
        for name, (share, values) in OPTIONS.items()
        if rng.random() < share
    }
    runs = 3 if options.get("independent") == "run" or rng.random() < 0.3 else 1
    cells = (4, 3)
    if options.get("method") == "local":  # the local solve reads for itself only if a mode is large
        cells, options["stack"] = (9, 8), {"cell": ("lat", "lon")}
    length = SAMPLES // min(runs, 2)
    grid = grid_data(length * runs, *cells, seed=rng.integers(2**32))
    values = grid.values.reshape(length, runs, *cells) + 5 * rng.normal(size=cells)
    if "independent" in options:
        values += 4 * rng.normal(size=(runs, *cells))
    flaws = [name for name in FLAWS if rng.random() < 0.22]
    for name in flaws:
        FLAWS[name](values, rng)
    moments = np.arange(length)
    data = xr.DataArray(values, grid[:length].coords, ("time", "run", "lat", "lon"), name="x")
    data = data.assign_coords(
        forcing=("time", rng.normal(size=length)),
        spell=("time", moments * 4 // length),
        stage=("time", moments // 20 % 3),
        era=("time", moments * 2 // length),
    )
    times = rng.choice(list(TIMES))
    data = data.isel(time=TIMES[times](length, rng))
    options["sample_dims"] = ["time", "run"] if runs > 1 else ["time"]
    return Case(data if runs > 1 else data.squeeze("run"), options, f"{flaws}, times {times}")


def draw_layout(data, rng):
    """Return the data with their dimensions in another order, and chunks for them."""
    data = data.transpose(*map(str, rng.permutation(data.dims)))
    parts = {dim: rng.integers(1, 5 if dim == "time" else 3) for dim in data.dims}
    return data, tuple(math.ceil(size / parts[dim]) for dim, size in data.sizes.items())


class WatchedStore(LocalStore):
    """Counts the chunks of values that are fetched, and fails after `most` of them."""

    fetches, most = 0, math.inf

    async def get(self, key, *arguments, **options):
        if key.startswith("x/c"):
            self.fetches += 1
            if self.fetches > self.most:
                raise RuntimeError("the store has gone")
        return await super().get(key, *arguments, **options)


def in_watched_store(data, chunks, path):
    store = WatchedStore(write_zarr(data, path, chunks), read_only=True)
    opened = xr.open_zarr(store, chunks=None, consolidated=False)["x"]
    return opened.assign_coords(data.coords), store
