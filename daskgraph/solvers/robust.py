"""The sparsest graph that the spectral templates nearly diagonalise.

Minimises Σ aᵢⱼWᵢⱼ + ½ Σ ωᵢⱼ (VᵀWV)ᵢⱼ² over symmetric W ≥ 0 with zero diagonal and every degree
at least 1. This softens the templates of Segarra et al. (2017): ωᵢⱼ is proportional to the inverse
variance of the rotation between two estimated eigenvectors, so repeated eigenvalues are left free.
The costs a start at 1 and are reweighted as by Candès, Wakin and Boyd (2008).
"""

from collections.abc import Callable

import numpy as np

from daskgraph.solvers.problem import Array, Estimate, Problem, cut

# Beyond this a penalty is as good as a constraint, and only slows convergence.
MAX_PENALTY = 1e6
# Reweighting treats edges under this share of the heaviest as about equally light.
SOFTENING = 0.2
# Reweighting drives most non-edges to zero. What it leaves of the rest is under this share.
THRESHOLD = 0.1
# Over-relaxation and residual balancing as in Boyd et al. (2011), section 3.4.
RELAXATION = 1.6
IMBALANCE = 5
CHECK_EVERY = 10


def solve(
    problem: Problem,
    *,
    strength: float = 0.3,
    rounds: int = 3,
    threshold: float = THRESHOLD,
    tolerance: float = 1e-4,
    max_iterations: int = 5000,
) -> Estimate:
    """Find the graph from the templates, assuming nothing about the filter.

    `strength` weighs the fit to the templates against sparsity. Each of the `rounds` solves one
    convex problem, to a relative `tolerance` or for `max_iterations`. Edges lighter than
    `threshold` times the heaviest are dropped.
    """
    penalties = rotation_penalties(problem, strength / problem.least_noise)
    weights, converged, iterations = reweighted(
        problem.templates, penalties, rounds, tolerance, max_iterations, problem.report
    )
    reason = "This is the sparsest graph found that has nearly the data's eigenvectors."
    return Estimate(cut(weights, threshold), weights, "robust", reason, converged, iterations)


def rotation_penalties(problem: Problem, scale: float) -> Array:
    """ωᵢⱼ = scale (cᵢ - cⱼ)² / (cᵢcⱼ). Without eigenvalues, all pairs are trusted alike."""
    values = problem.eigenvalues
    if not len(values):
        gaps = 1 - np.eye(len(problem.templates))
    else:
        gaps = np.subtract.outer(values, values) ** 2 / np.outer(values, values)
    return np.minimum(scale * gaps, MAX_PENALTY)


def reweighted(
    templates: Array,
    penalties: Array,
    rounds: int,
    tolerance: float,
    max_iterations: int,
    report: Callable[[float], object] | None = None,
) -> tuple[Array, bool, int]:
    """Return weights with maximum 1, whether the last round converged, and the steps of all."""
    admm, costs, total = _Admm(templates, penalties), np.ones_like(templates), 0
    for _ in range(rounds):
        for done in range(0, max_iterations, CHECK_EVERY):
            steps = min(CHECK_EVERY, max_iterations - done)
            converged, total = admm.run(costs, steps, tolerance), total + steps
            if report:
                report(total / (rounds * max_iterations))
            if converged:
                break
        weights = admm.feasible + admm.feasible.T
        weights /= weights.max()
        costs = 1 / (weights + SOFTENING)
    return weights, converged, total


class _Admm:
    """Alternates between the penalty, diagonal in the templates, and the row constraints."""

    def __init__(self, templates: Array, penalties: Array) -> None:
        self.templates, self.penalties = templates, penalties
        self.feasible, self.dual = np.zeros_like(templates), np.zeros_like(templates)
        self.rho = 10.0

    def run(self, costs: Array, steps: int, tolerance: float) -> bool:
        """Take some steps, and return whether they converged. If not, rebalance rho."""
        primal, dual = self._advance(costs, steps)
        if max(primal, dual) < tolerance:
            return True
        factor = 2 if primal > IMBALANCE * dual else 0.5 if dual > IMBALANCE * primal else 1
        self.rho *= factor
        self.dual /= factor
        return False

    def _advance(self, costs: Array, steps: int) -> tuple[float, float]:
        """Take some steps at a fixed rho, and return the relative primal and dual residuals."""
        v = self.templates
        shrinkage, charge = self.rho / (2 * (self.rho + self.penalties)), costs / self.rho
        for _ in range(steps):
            previous = self.feasible
            aim = previous - self.dual
            smooth = v @ (v.T @ (aim + aim.T) @ v * shrinkage) @ v.T
            self.dual += RELAXATION * smooth + (1 - RELAXATION) * previous
            self.feasible = _project_rows(self.dual - charge)
            self.dual -= self.feasible
        norm = np.linalg.norm
        return (
            float(norm(smooth - self.feasible) / norm(self.feasible)),
            float(norm(self.feasible - previous) / max(norm(self.dual), norm(charge))),
        )


def _project_rows(matrix: Array) -> Array:
    """Project each row on {z ≥ 0, zᵢᵢ = 0, Σz ≥ 1}, overwriting the matrix."""
    np.fill_diagonal(matrix, -np.inf)
    descending = np.sort(matrix, axis=1)[:, :0:-1]
    levels = (descending.cumsum(axis=1) - 1) / np.arange(1, len(matrix))
    matrix -= np.minimum(levels.max(axis=1, keepdims=True), 0)
    return np.maximum(matrix, 0, out=matrix)
