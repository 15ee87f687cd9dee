"""SpecTemp: the linear programme of Segarra et al. (2017), solved exactly by HiGHS.

    minimise Σ Wᵢⱼ  subject to  |W - V diag(λ) Vᵀ| ≤ ε in every entry,
                                W symmetric, W ≥ 0, zero diagonal, first node of degree 1.

This is problem (3) of Einizade and Hajipour Sardouie (2022) when ε is 0.
"""

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from daskgraph.errors import InputError
from daskgraph.solvers.problem import Array, Estimate, Problem, cut

# HiGHS meets constraints to 1e-7. Working with a first node of this degree leaves room under it.
DEGREE = 100.0
FEASIBILITY = 1e-7 / DEGREE
# Errors in the weights run to several times ε: by default an edge must be ten times heavier.
NOISE = 10


def solve(
    problem: Problem, *, epsilon: float | None = None, threshold: float | None = None
) -> Estimate:
    """Solve the programme, then drop the edges under `threshold` times the heaviest.

    `epsilon` defaults to the least feasible value, which is 0 for exact templates.
    `threshold` defaults to the weight that such a tolerance can account for, and at most 0.3, so
    that exact templates keep their lightest edges.
    """
    size = len(problem.templates)
    rows, columns = np.triu_indices(size, 1)
    edges = problem.templates[rows] * problem.templates[columns]  # Φ
    loops = problem.templates**2
    least = _least_epsilon(edges, loops)
    if epsilon is None:
        epsilon = least if least > FEASIBILITY else 0.0
    elif epsilon < least - FEASIBILITY:
        raise InputError(
            f"No graph is within epsilon={epsilon:g} of these templates: the least feasible value "
            f"is {least:.3g}. Give a larger one, or leave epsilon out to have it chosen."
        )
    result = _sparsest(edges, loops, epsilon + FEASIBILITY)
    weights = np.zeros((size, size))
    weights[rows, columns] = weights[columns, rows] = result.x[size:] / DEGREE
    if threshold is None:
        threshold = float(np.clip(NOISE * epsilon / weights.max(), 1e-6, 0.3))
    reason = f"The linear programme with epsilon {epsilon:.3g}, cut at {threshold:.2g}."
    return Estimate(cut(weights, threshold), weights, "spectemp", reason)


def _least_epsilon(edges: Array, loops: Array) -> float:
    """Minimise ε over (λ, the first row of W, ε). Other weights exist if Φλ ≥ -ε."""
    size = len(loops)
    first_row = scipy.sparse.eye_array(size - 1)
    blocks = [
        [edges[size - 1 :], None],
        [edges[: size - 1], -first_row],
        [-edges[: size - 1], first_row],
        [loops, None],
        [-loops, None],
    ]
    misfits = _stack(blocks)
    within = scipy.sparse.hstack([misfits, np.ones((misfits.shape[0], 1))])
    cost = np.r_[np.zeros(2 * size - 1), 1]
    return float(_minimise(cost, LinearConstraint(within, lb=0), size).fun / DEGREE)


def _sparsest(edges: Array, loops: Array, epsilon: float) -> OptimizeResult:
    """Minimise the total weight over (λ, w)."""
    misfits = _stack([[edges, -scipy.sparse.eye_array(len(edges))], [loops, None]])
    cost = np.r_[np.zeros(len(loops)), np.ones(len(edges))]
    within = LinearConstraint(misfits, -epsilon * DEGREE, epsilon * DEGREE)
    return _minimise(cost, within, len(loops))


def _stack(blocks: list[list]) -> scipy.sparse.coo_array:
    return scipy.sparse.block_array(
        [[None if b is None else scipy.sparse.coo_array(b) for b in row] for row in blocks]
    )


def _minimise(cost: Array, within: LinearConstraint, size: int) -> OptimizeResult:
    """Solve for `size` free eigenvalues, then non-negative unknowns led by the first row of W."""
    index = np.arange(len(cost))
    degree = LinearConstraint((size <= index) & (index < 2 * size - 1), DEGREE, DEGREE)
    bounds = Bounds(np.where(index < size, -np.inf, 0), np.inf)
    # Unlike linprog, milp takes two-sided rows, which halves the matrix. Nothing here is integer.
    result = milp(cost, constraints=[within, degree], bounds=bounds, options={"presolve": False})
    if not result.success:
        raise InputError(
            f"HiGHS could not solve the linear programme: {result.message} "
            "Give a larger epsilon, or use method 'robust'."
        )
    return result
