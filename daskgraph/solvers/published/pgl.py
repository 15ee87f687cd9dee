"""PGL: a factor's Laplacian from signals that are smooth on a Cartesian product.

    minimise tr(CL) + β‖L‖²  over Laplacians L of trace P.

From Kadambari and Chepuri (2021), arXiv:2012.08090. Their joint problem is a sum of one such
problem a mode. Here `C` is scaled to a mean variance of 1, which sets the units of β.
"""

import numpy as np
from scipy.optimize import minimize

from daskgraph.solvers.problem import Array, Estimate, Problem, cut

DEGREE_TOLERANCE = 1e-5  # against a mean degree of 1


def solve(
    problem: Problem,
    *,
    beta: float | None = None,
    threshold: float = 0.3,
    max_iterations: int = 2000,
) -> Estimate:
    """Solve the programme, then drop the edges under `threshold` times the heaviest.

    A larger `beta` spreads the weight over more edges. By default there is about enough weight
    for the pairs of nodes that are closer than average.
    """
    covariance = problem.covariance
    variances = np.diag(covariance)
    distances = np.add.outer(variances, variances) - 2 * covariance  # tr(CL) = Σᵢ<ⱼ Wᵢⱼ distanceᵢⱼ
    if beta is None:
        beta = _default_beta(distances)
    np.fill_diagonal(distances, np.inf)
    costs = (distances - distances.min()) / (4 * beta)  # the total weight is fixed: shifts are free
    result = minimize(
        _dual,
        np.zeros(len(costs)),
        args=(costs,),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": max_iterations, "ftol": 0, "gtol": 1e-10},
    )
    converged = bool(np.abs(result.jac).max() < DEGREE_TOLERANCE)
    weights = _water_fill(result.x, costs)
    reason = f"The graph on which the data are smoothest, with beta {beta:.3g}."
    return Estimate(cut(weights, threshold), weights, "pgl", reason, converged, result.nit)


def _default_beta(distances: Array) -> float:
    """The β at which filling up to the mean distance gives a mean degree of 1."""
    pairs = distances[~np.eye(len(distances), dtype=bool)]
    return max(float(np.maximum(pairs.mean() - pairs, 0).sum()) / (4 * len(distances)), 1e-12)


def _water_fill(levels: Array, costs: Array) -> Array:
    return np.maximum(np.add.outer(levels, levels) - costs, 0)


def _dual(levels: Array, costs: Array) -> tuple[float, Array]:
    """The negated dual and its gradient, in one multiplier per node for its degree."""
    weights = _water_fill(levels, costs)
    spread = levels - levels.mean()
    value = np.vdot(weights, weights) / 4 - levels.sum() + spread @ spread
    return float(value), weights.sum(axis=1) - 1 + 2 * spread
