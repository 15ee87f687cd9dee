"""Measure the default method's cost, in eigendecompositions of the same matrix.

    python benchmarks/solver_cost.py [sampled] [hard] [--nodes 200 500] [--real FILE VAR DIM]

sampled  Heat diffusion at 10 dB on geometric and random graphs, with n from P/2 to 100 P samples.
hard     Filters that log C does not solve, and covariances that no filter fits.

Costs are CPU time on one thread, with the diagnostics and the reproducibility. Memory is the peak
of NumPy's allocations, in matrices of the covariance's size. Exits 1 if a case misses its limit.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy.stats import wishart
from threadpoolctl import threadpool_limits

from daskgraph import metrics, synthetic
from daskgraph.solvers import ModeInput, solve_modes

MEAN_DEGREE = 8
SAMPLES_PER_NODE = (0.5, 1.1, 10, 100)
# In eigendecompositions: for the ordinary case, and for any input at all.
USUAL_LIMIT, ANY_LIMIT = 60, 300

FILTERS = {
    "heat": lambda spectrum: np.exp(4 * spectrum / spectrum.max()),
    "high-pass": lambda spectrum: (1 - 0.8 * spectrum / spectrum.max()) ** 2,
    "I + W²/4": lambda spectrum: 1 + spectrum**2 / 4,
}

# A name, the solver's input, the true graph if there is one, and the most that it may cost.
Case = tuple[str, ModeInput, np.ndarray | None, int]


def graphs(size: int, seed: int) -> dict[str, np.ndarray]:
    random = synthetic.erdos_renyi(size, MEAN_DEGREE / size, seed=seed)
    return {"geometric": synthetic.geometric(size, seed=seed), "random": random}


def mixing(graph: np.ndarray, response: Callable) -> np.ndarray:
    """The matrix that turns white noise into signals on the graph, with noise at 10 dB."""
    spectrum, basis = np.linalg.eigh(graph)
    power = response(spectrum)
    return basis * np.sqrt(power + power.mean() / 10)


def sampled(mixer: np.ndarray, per_node: float, rng: np.random.Generator) -> ModeInput:
    size = len(mixer)
    count = round(per_node * size / 2)

    def half() -> np.ndarray:
        if count > size:
            return mixer @ wishart.rvs(count, np.eye(size) / count, random_state=rng) @ mixer.T
        signals = mixer @ rng.standard_normal((size, count))
        return signals @ signals.T / count

    return of_halves(half(), half(), 2 * count)


def of_halves(first: np.ndarray, second: np.ndarray, count: int) -> ModeInput:
    return ModeInput((first + second) / 2, count, halves=[(first, 0.5), (second, 0.5)])


def sampled_cases(size: int, seed: int) -> Iterator[Case]:
    for shape, graph in graphs(size, seed).items():
        mixer, rng = mixing(graph, FILTERS["heat"]), np.random.default_rng(seed)
        for per_node in SAMPLES_PER_NODE:
            limit = USUAL_LIMIT if 1 < per_node <= 10 else ANY_LIMIT
            yield f"{shape}, heat, n = {per_node} P", sampled(mixer, per_node, rng), graph, limit


def hard_cases(size: int, seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for shape, graph in graphs(size, seed).items():
        for name, per_node in [("high-pass", 3), ("I + W²/4", 10), ("I + W²/4", 10_000)]:
            mode = sampled(mixing(graph, FILTERS[name]), per_node, rng)
            yield f"{shape}, {name}, n = {per_node} P", mode, graph, ANY_LIMIT
        gains = rng.lognormal(0, 0.7, (size, 1))
        mode = sampled(gains * mixing(graph, FILTERS["heat"]), 100, rng)
        yield f"{shape}, unequal gains, n = 100 P", mode, graph, ANY_LIMIT


def real_case(path: str, variable: str, dimension: str) -> Case:
    """The covariance along one dimension, about the grand mean."""
    data = xr.load_dataset(path)[variable].transpose(dimension, ...).astype(float)
    fibres = (data - data.mean()).fillna(0).values.reshape(len(data), -1)
    halves = (half @ half.T / half.shape[1] for half in np.array_split(fibres, 2, axis=1))
    return f"{variable} by {dimension}", of_halves(*halves, fibres.shape[1]), None, ANY_LIMIT


def timed(work: Callable, *arguments: object) -> tuple[float, object]:
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def report(name: str, mode: ModeInput, truth: np.ndarray | None, limit: int, memory: bool) -> bool:
    """Print one line, and return whether the case is within its limit."""
    size = len(mode.covariance)
    repeats = 9 if size < 1000 else 1
    unit = np.median([timed(np.linalg.eigh, mode.covariance)[0] for _ in range(repeats)])
    seconds, (solution,) = timed(solve_modes, [mode])
    found = solution.diagnostics
    line = f"{name:38} {size:5} nodes {seconds:5.1f} s {seconds / unit:4.0f}/{limit:<3} eigh"
    if memory:
        tracemalloc.start()
        solve_modes([mode])
        line += f" {tracemalloc.get_traced_memory()[1] / (8 * size**2):3.0f} matrices"
        tracemalloc.stop()
    line += f"  {found.stage:6} reproducibility {found.reproducibility:.2f}"
    if truth is not None:
        line += f" F1 {metrics.f1(truth, solution.adjacency):.3f}"
    holds = seconds / unit <= limit
    print(line + " (cut short)" * bool(found.cut_short) + " MISS" * (not holds), flush=True)
    return holds


def main() -> int:
    sections = {"sampled": sampled_cases, "hard": hard_cases}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--nodes", type=int, nargs="*", default=[200, 500])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", action="store_true", help="solve again, to trace the memory")
    parser.add_argument(
        "--real",
        nargs=3,
        action="append",
        default=[],
        metavar=("FILE", "VARIABLE", "DIMENSION"),
        help="also solve this dimension of a variable in a NetCDF file",
    )
    args = parser.parse_args()
    with threadpool_limits(1):
        results = [
            report(*case, args.memory)
            for section in args.sections
            for size in args.nodes
            for case in sections[section](size, args.seed)
        ]
        results += [report(*real_case(*real), args.memory) for real in args.real]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
