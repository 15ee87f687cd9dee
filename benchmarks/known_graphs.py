"""Score daskgraph on real data whose graph is known, beside two common estimators.

    python benchmarks/known_graphs.py FOLDER

Each NetCDF file in the folder holds the variable `x`, a 0/1 matrix `truth_MODE` for each mode with
a known graph, and the attribute `sample_dims`, with commas between names. Needs scikit-learn.
Prints a Markdown table.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import spearmanr
from sklearn.covariance import ledoit_wolf
from sklearn.metrics import average_precision_score

import daskgraph as dg
from daskgraph.solvers.published.biglasso import fit_precisions

# The usual order of magnitude for correlations. Like daskgraph, it is not tuned to any data set.
LASSO_PENALTY = 0.1
COLUMNS = (
    "Data and mode | Nodes | Reproducibility | Trusted | F1 | F1, cleaned | F1, lasso "
    "| F1, Ledoit-Wolf | Ranking | Ranking, lasso | Ranking, Ledoit-Wolf"
)


def cases(folder: Path) -> Iterator[tuple[str, xr.DataArray, list[str], str, np.ndarray]]:
    for path in sorted(folder.glob("*.nc")):
        data = xr.load_dataset(path)
        sample_dims = (data.attrs | data.x.attrs)["sample_dims"].split(",")
        for name in map(str, data):
            if (mode := name.removeprefix("truth_")) != name:
                yield f"{path.stem}, {mode}", data.x, sample_dims, mode, data[name].values > 0


def standardized_fibres(data: xr.DataArray, sample_dims: list[str], mode: str) -> np.ndarray:
    anomalies = (data.astype(float) - data.mean(sample_dims)).fillna(0).transpose(..., mode)
    fibres = anomalies.values.reshape(-1, data.sizes[mode])
    return fibres / np.where(fibres.any(axis=0), fibres.std(axis=0), 1)


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    scale = np.diag(precision) ** -0.5
    return (-precision * np.outer(scale, scale))[np.triu_indices(len(precision), 1)]


def score(data: xr.DataArray, sample_dims: list[str], mode: str, truth: np.ndarray) -> list[float]:
    plain, cleaned = (
        dg.learn(data, sample_dims=sample_dims, clean=clean, progress=False)[mode]
        for clean in (False, True)
    )
    fibres = standardized_fibres(data, sample_dims, mode)
    correlations = fibres.T @ fibres / len(fibres)
    np.fill_diagonal(correlations, 1)
    # On one mode this is the graphical lasso. scikit-learn's solver fails on some of these data.
    (precision,), _, _ = fit_precisions([correlations], [LASSO_PENALTY], 1e-4, 2000, None)
    lasso = partial_correlations(precision)
    shrunk = partial_correlations(np.linalg.inv(ledoit_wolf(fibres)[0]))

    upper = np.triu_indices(len(truth), 1)
    # Shrinkage gives no cut of its own, so it gets as many edges as daskgraph found.
    edges = [graph.adjacency.values[upper] > 0 for graph in (plain, cleaned)]
    edges += [lasso > 0, shrunk >= np.sort(shrunk)[-plain.n_edges]]
    true, rankings = truth[upper], (plain.scores.values[upper], lasso, shrunk)
    return [
        plain.diagnostics.reproducibility or np.nan,
        plain.diagnostics.trusted,
        *(2 * (true & found).sum() / (true.sum() + found.sum()) for found in edges),
        *(average_precision_score(true, ranking) for ranking in rankings),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not any(folder.glob("*.nc")):
        parser.error(f"{folder} holds no .nc file.")
    warnings.simplefilter("ignore")
    print(f"| {COLUMNS} |\n{'|---' * (COLUMNS.count('|') + 1)}|")
    rows = []
    for name, *case in cases(folder):
        rows.append(score(*case))
        reproducibility, trusted, *figures = rows[-1]
        cells = [name, len(case[-1]), f"{reproducibility:.2f}", "yes" if trusted else "no"]
        print("|", " | ".join(map(str, cells + [f"{x:.2f}" for x in figures])), "|", flush=True)
    table = np.array(rows, dtype=float)
    print("| Mean | | | |", " | ".join(f"{x:.2f}" for x in table.mean(axis=0)[2:]), "|\n")
    reproducibility, trusted, f1 = table.T[:3]
    print(f"Mean F1: {f1[trusted > 0].mean():.2f} if trusted, else {f1[trusted == 0].mean():.2f}.")
    agreement = spearmanr(reproducibility, f1, nan_policy="omit")[0]
    print(f"Rank correlation between reproducibility and F1: {agreement:.2f}.")


if __name__ == "__main__":
    main()
