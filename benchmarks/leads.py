"""`find_leads`: how often it errs, how near its delays are, and its cost beside `learn`.

python benchmarks/leads.py {level,delays,cost}
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import xarray as xr
from measure import measure
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import daskgraph as dg

SERIES = {
    "no memory": lambda noise: noise,
    "lag-one correlation 0.9": lambda noise: lfilter([1], [1, -0.9], noise, axis=0),
    "smoothed over 4 samples": lambda noise: gaussian_filter1d(noise, 4, axis=0, mode="wrap"),
    "slow waves in noise": lambda noise: 8 * gaussian_filter1d(noise[::-1], 10, axis=0) + noise,
    "random walks": lambda noise: noise.cumsum(axis=0),
}


def leads_of(values: np.ndarray, graph: object) -> dg.Leads:
    data = xr.DataArray(values, dims=["time", "node"])
    return dg.find_leads(data, {"node": graph}, max_delay=4, progress=False)["node"]


def level(draws: int = 200, nodes: int = 50, samples: int = 600) -> None:
    """Neighbours along a path share a series, with no delay. Every other draw has 10% gaps."""
    for name, shaped in SERIES.items():
        alarms = 0
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            series = shaped(rng.normal(size=(samples + 200, nodes + 1)))[100:-100]
            values = series[:, 1:] + series[:, :-1]
            values[rng.random(values.shape) < 0.1 * (seed % 2)] = np.nan
            alarms += len(leads_of(values, dg.synthetic.path(nodes)).to_pandas()) > 0
        print(f"{name}: a direction in {alarms / draws:.1%} of {draws} draws")


def delays(pairs: int = 20, samples: int = 5000) -> None:
    """Series are made ten times finer than they are sampled, so a delay can be any tenth."""
    rng, graph = np.random.default_rng(0), scipy.sparse.eye_array(2 * pairs, k=pairs)
    noise = rng.normal(size=(2, 10 * samples + 100, pairs))
    shapes = {
        "smooth": gaussian_filter1d(noise, 40, axis=1),
        "rough": lfilter([1], [1, -(0.9**0.1)], noise, axis=1),
    }
    for name, (shared, own) in shapes.items():
        for tenths in (3, 10, 25):
            late = np.roll(shared, tenths, axis=0) + 0.5 * own
            table = leads_of(np.hstack([shared, late])[100::10], graph).to_pandas()
            right = table[table.source < table.target]
            print(
                f"{name}, {tenths / 10}: {len(right)} of {pairs} right, "
                f"{len(table) - len(right)} wrong, median delay {right.delay.median():.2f}"
            )


def _learn(folder: Path) -> tuple[float, int]:
    start = time.process_time()
    graphs = dg.learn(folder / "x.zarr", sample_dims="sample", progress=False)
    seconds = time.process_time() - start
    graphs.save(folder / "graphs.zarr")
    return seconds, graphs["node"].n_edges


def _find_leads(folder: Path) -> tuple[float, int]:
    graphs, start = dg.load(folder / "graphs.zarr"), time.process_time()
    leads = dg.find_leads(folder / "x.zarr", graphs, progress=False)["node"]
    return time.process_time() - start, len(leads.to_pandas())


def cost(nodes: int = 100_000, samples: int = 300) -> None:
    """Heat diffusion on a geometric graph, which has no leads, from a store in fresh processes."""
    truth = dg.synthetic.sparse_graph("geometric", nodes, seed=0)
    how = {"response": "heat", "snr_db": 10, "seed": 0, "dtype": "f4"}
    data = dg.synthetic.diffused_signals({"node": truth}, n_samples=samples, **how)
    with tempfile.TemporaryDirectory() as folder:
        data.to_zarr(Path(folder, "x.zarr"), consolidated=False)
        for call in _learn, _find_leads:
            (seconds, edges), memory = measure(call, Path(folder))
            print(
                f"{call.__name__[1:]}: {seconds:.1f} CPU s, {memory / 1e9:.2f} GB, {edges:,} edges"
            )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (level, delays, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    cases[parser.parse_args().case]()
