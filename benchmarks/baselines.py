"""Mean F1 of the published methods, and how often Theorem 1 applies.

python benchmarks/baselines.py
"""

import warnings

import numpy as np

import daskgraph as dg
from daskgraph.solvers.published.recovery import recovery_conditions

METHODS = ("ialm", "spectemp", "biglasso", "pgl")
SHAPE = (12, 10, 9)


def recovery(kind, draws=10):
    """Three random factors, the linear filter, 1,000 samples at -10 dB, default options."""
    rng, scores = np.random.default_rng(0), {method: [] for method in METHODS}
    for _ in range(draws):
        factors = [dg.synthetic.erdos_renyi(size, 0.3, seed=rng) for size in SHAPE]
        data = dg.synthetic.diffused_signals(factors, kind, n_samples=1000, snr_db=-10, seed=rng)
        covariances = dg.mode_covariances(data.compute(), sample_dims="sample")
        for method in METHODS:
            scores[method] += map(
                dg.metrics.f1, factors, dg.learn(covariances, method=method).values()
            )
    print(kind, *(f"{method} {np.mean(f1):.2f}" for method, f1 in scores.items()))


def theorem(name, draw, draws=50):
    """Exact templates, with the node of highest degree first."""
    holds = recovered = both = 0
    for seed in range(draws):
        graph = draw(seed)
        order = np.argsort(-graph.sum(axis=1), kind="stable")
        graph = graph[np.ix_(order, order)]
        templates = np.linalg.eigh(graph)[1]
        promised = recovery_conditions(templates, graph).holds
        exact = dg.metrics.f1(graph, dg.learn_graph(templates=templates, method="spectemp")) == 1
        holds, recovered, both = holds + promised, recovered + exact, both + (promised and exact)
    print(f"{name}: of {draws}, conditions hold {holds}, recovered {recovered}, both {both}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dg.DaskGraphWarning)
    for kind in ("cartesian", "strong", "kronecker"):
        recovery(kind)
    theorem("trees of 5", lambda seed: dg.synthetic.tree(5, seed=seed))
    theorem("trees of 20", lambda seed: dg.synthetic.tree(20, seed=seed))
    theorem("random graphs of 20", lambda seed: dg.synthetic.erdos_renyi(20, 0.2, seed=seed))
