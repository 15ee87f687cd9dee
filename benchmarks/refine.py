"""Time `learn(refine=True)`, solves included, beside the plain pass on the layout "slabs".

    python benchmarks/refine.py [--samples N] [--repeat N] [--folder DIR]

On noise the survey promises nothing, and the weighted read is skipped. So the same is timed on
signals from a strong product, which take both reads. Every run has a process of its own.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from layouts import LAYOUTS
from measure import measure, write_noise

import daskgraph as dg

SHAPE, CHUNKS = LAYOUTS["slabs"]


def write_signals(folder: Path, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Path:
    factors = [dg.synthetic.erdos_renyi(size, 6 / size, seed=size) for size in shape[1:]]
    signals = dg.synthetic.diffused_signals(
        factors, "strong", n_samples=shape[0], snr_db=-10, seed=0, dtype="float32"
    )
    signals = signals.rename(sample="time").chunk(time=chunks[0]).to_dataset(name="x")
    signals.to_zarr(folder / "signals.zarr", consolidated=False)
    return folder / "signals.zarr"


def seconds(path: Path, refine: bool) -> tuple[float, float]:
    """On the clock, and of all cores together."""
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    start = time.perf_counter(), time.process_time()
    if refine:
        dg.learn(path, sample_dims="time", refine=True, progress=False)
    else:
        dg.mode_covariances(path, sample_dims="time", progress=False)
    return time.perf_counter() - start[0], time.process_time() - start[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=SHAPE[0])
    parser.add_argument("--repeat", type=int, default=3, help="runs of each; the median is shown")
    parser.add_argument("--folder", help="where to write a 2 GB store at a time")
    args = parser.parse_args()
    print("| Data | Plain pass | With refine=True | Ratio | Ratio of CPU times | Memory |")
    print("|---|---|---|---|---|---|")
    for name, write in [("noise", write_noise), ("signals", write_signals)]:
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            path = write(Path(folder), (args.samples, *SHAPE[1:]), CHUNKS)
            runs = [
                [np.hstack(measure(seconds, path, refine)) for refine in (False, True)]
                for _ in range(args.repeat)
            ]
        (plain, plain_cpu, _), (refined, refined_cpu, memory) = np.median(runs, 0)
        print(
            f"| {name} | {plain:.1f} s | {refined:.1f} s | {refined / plain:.1f} "
            f"| {refined_cpu / plain_cpu:.1f} | {memory / 1e9:.2f} GB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
