"""Repeat the weak signals with refine=True, and add factors that a Kronecker product hides."""

import warnings
from collections.abc import Iterator

import common
import comparison
import pandas as pd
import xarray as xr
from comparison import Graphs, mean_score

import daskgraph as dg
from daskgraph.synthetic import path, ring, tree

Case = tuple[str, str, int, int, Graphs, xr.DataArray]  # factors, product, dB, T, truth, signals


def cases(seed: int) -> Iterator[Case]:
    for kind in "cartesian", "strong":
        yield "15 × 10", kind, -20, 10_000, *comparison.draw((15, 10), kind, 10_000, -20, seed)
    for kind in "cartesian", "strong", "kronecker":
        yield "12 × 10 × 9", kind, -10, 100, *comparison.draw((12, 10, 9), kind, 100, -10, seed)
    hidden = {
        "path × odd ring": [path(12), ring(9)],
        "path × tree × odd ring": [path(10), tree(9, seed=seed), ring(7)],
    }
    for name, truth in hidden.items():
        signals = dg.synthetic.diffused_signals(
            truth, "kronecker", n_samples=3000, snr_db=0, seed=seed
        )
        yield name, "kronecker", 0, 3000, truth, signals.compute()


def scores(truth: Graphs, signals: xr.DataArray) -> dict[str, float]:
    plain, refined = (
        dg.learn(signals, sample_dims="sample", center=False, refine=refine, progress=False)
        for refine in (False, True)
    )
    return {
        "auto": mean_score(dg.metrics.f1, truth, comparison.weights(plain)),
        "refined": mean_score(dg.metrics.f1, truth, comparison.weights(refined)),
        "share replaced": sum(bool(g.diagnostics.refined) for g in refined.values()) / len(truth),
    }


def main() -> None:
    n_draws = 10 if common.parser(__doc__).parse_args().full else 1
    warnings.simplefilter("ignore", dg.DaskGraphWarning)  # weak signals are the point here
    names = ["factors", "product", "dB", "T"]
    rows = [
        dict(zip(names, case[:4], strict=True)) | scores(*case[4:])
        for seed in range(n_draws)
        for case in cases(seed)
    ]
    print(f"Mean F1 of the factors, over {n_draws} draws:")
    common.print_table(pd.DataFrame(rows).groupby(names, sort=False).mean())


if __name__ == "__main__":
    main()
