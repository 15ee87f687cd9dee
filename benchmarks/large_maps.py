"""One graph of a map's cells: its cost beside all pairs and GmGM, and what the windows lose.

    python benchmarks/large_maps.py CASE

The signals are heat diffusion at 10 dB on the grid, 1,000 samples of it, read from a Zarr store in
a fresh process with the default options.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse
import xarray as xr
from large_modes import MATCHES, RANKS, SAMPLES, all_pairs_seconds, signals, with_gmgm
from measure import measure

import daskgraph as dg

HOW = {"sample_dims": "sample", "stack": {"cell": ("lat", "lon")}, "progress": False}


def grid(rows: int, columns: int) -> scipy.sparse.csr_array:
    paths = (scipy.sparse.csr_array(dg.synthetic.path(size)) for size in (columns, rows))
    return scipy.sparse.kronsum(*paths, "csr")


@contextmanager
def stored(rows: int, columns: int, truth: scipy.sparse.csr_array | None = None) -> Iterator[Path]:
    """Diffuse on the grid, or on `truth` if that is given."""
    if truth is None:
        factors = {"lat": dg.synthetic.path(rows), "lon": dg.synthetic.path(columns)}
        how = {"response": "heat", "snr_db": 10, "seed": 0, "dtype": "f4"}
        data = dg.synthetic.diffused_signals(factors, n_samples=SAMPLES, **how)
    else:
        values = signals(truth, SAMPLES).data.reshape(SAMPLES, rows, columns)
        data = xr.DataArray(values, dims=["sample", "lat", "lon"], name="signal")
    latitudes = (np.arange(rows) + 0.5) * 180 / rows - 90
    data = data.assign_coords(lat=latitudes, lon=np.arange(columns) * 360 / columns)
    with tempfile.TemporaryDirectory() as folder:
        data.to_zarr(path := Path(folder, "x.zarr"), consolidated=False)
        yield path


def ours(path: Path, saved: Path | None = None) -> tuple[float, scipy.sparse.csr_array, str]:
    start = time.perf_counter()
    graphs = dg.learn(path, **HOW)
    seconds, found = time.perf_counter() - start, graphs["cell"].diagnostics
    if saved:
        graphs.save(saved)
    search = f"search {found.search!r}, {found.far_edges} far edges in the audit"
    return seconds, graphs["cell"].to_sparse(), search


def use(path: Path, saved: Path) -> str:
    """Load the graph, draw it into the current folder, and find its regions."""
    times = [time.perf_counter()]
    graphs = dg.load(saved)
    times.append(time.perf_counter())
    graphs["cell"].plot_network().figure.savefig("million.png")
    times.append(time.perf_counter())
    dg.find_regions(path, graphs, 60, progress=False).plot().figure.savefig("million-regions.png")
    times.append(time.perf_counter())
    return "load {:.0f} s, draw {:.0f} s, regions {:.0f} s".format(*np.diff(times))


def million() -> None:
    """A quarter-degree grid. All pairs are timed before and after, and the faster counts."""
    with stored(720, 1440) as path:
        saved, before = path.with_name("graphs.zarr"), all_pairs_seconds(720 * 1440)[0]
        (seconds, found, search), memory = measure(ours, path, saved)
        least = min(before, all_pairs_seconds(720 * 1440)[0])
        print(f"F1 {dg.metrics.f1(grid(720, 1440), found):.4f} (0.98), {search}")
        print(f"{seconds:.0f} s, {seconds / least:.1%} of {least:.0f} s for all pairs (at most 8%)")
        print(f"{memory / 1e9:.2f} GB, with saving (under 4)", flush=True)
        report, memory = measure(use, path, saved)
        print(f"{report}, in {memory / 1e9:.2f} GB")


def growth() -> None:
    """Ten times the cells. The small map is timed before and after, since speeds drift."""
    with stored(180, 360) as small, stored(570, 1137) as large:
        first, middle, last = (measure(ours, path)[0][0] for path in (small, large, small))
    print(f"64,800 cells: {first:.1f} and {last:.1f} s. 648,090 cells: {middle:.1f} s")
    print(f"{2 * middle / (first + last):.1f} times the time (at most 12)")


def far() -> None:
    """One cell in twenty has an edge to anywhere."""
    rng, size = np.random.default_rng(0), 250 * 400
    ends = rng.permutation(size)[: size // 20].reshape(2, -1)
    links = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    truth = grid(250, 400).maximum(links + links.T)
    with stored(250, 400, truth) as path:
        (seconds, found, search), memory = measure(ours, path)
    print(f"{np.mean(found[tuple(ends)] > 0):.1%} of the far edges are found (95%), {search}")
    print(f"F1 {dg.metrics.f1(truth, found):.4f}, {seconds:.0f} s, {memory / 1e9:.2f} GB")


def real() -> None:
    """Real maps from iris-sample-data, by the windows alone and by all pairs."""
    import iris_sample_data

    for name in ("A1B_north_america", "E1_north_america", "ostia_monthly"):
        maps = xr.load_dataset(Path(iris_sample_data.path, f"{name}.nc"))
        data = max(maps.values(), key=lambda each: each.size)
        how = {"sample_dims": "time", "stack": {"cell": data.dims[1:]}, "method": "local"}
        near, whole = (dg.learn(data, **how, search=each)["cell"] for each in ("near", "all"))
        found = f"F1 {dg.metrics.f1(whole, near):.4f} (0.98)"
        print(f"{name} {data.shape}: {found}, {near.diagnostics.far_edges} far edges in the audit")


def gmgm() -> None:
    """At 100,000 cells. GmGM is told the number of edges, and its rank is raised."""
    truth, results = grid(250, 400), []
    with stored(250, 400) as path:
        (seconds, found, _), memory = measure(ours, path)
        goal = dg.metrics.f1(truth, found)
        print(f"daskgraph: F1 {goal:.3f}, {seconds:.1f} s, {memory / 1e9:.2f} GB", flush=True)
        for rank in RANKS[0], RANKS[-1]:
            (theirs, _, found), memory = measure(with_gmgm, path, rank, truth.nnz / 1e10)
            results.append((dg.metrics.f1(truth, found), theirs))
            print(f"GmGM, rank {rank}: F1 {results[-1][0]:.3f}, {theirs:.1f} s,", end=" ")
            print(f"{memory / 1e9:.2f} GB", flush=True)
    best = min(theirs for f1, theirs in results if f1 >= max(results)[0] - MATCHES)
    print(f"{best / seconds:.1f} times as fast as GmGM at its best F1 (at least 5)")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (million, growth, far, real, gmgm)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=cases)
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    cases[parser.parse_args().case]()
