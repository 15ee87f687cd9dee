"""SpecTemp-IALM: Algorithm 1 of Einizade and Hajipour Sardouie (2022), arXiv:2211.02893.

It addresses  min ‖w‖₁  subject to  w = Φλ,  w = s,  s ≥ 0 and normalised,  where `w` is the
upper triangle of the adjacency and `Φλ` that of `V diag(λ) Vᵀ`. Φ has P³/2 entries and is never
built: vectors of edges are held as symmetric matrices with a zero diagonal.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from daskgraph.solvers.problem import Array, Estimate, Problem, cut

PUBLISHED_GROWTH = 1000.0
PUBLISHED_TOLERANCE = 0.1
# The authors start from a covariance summed over fibres, which dwarfs the all-ones w⁰. Any scale
# that does so gives the same graph; fixing one makes the method blind to the data's units.
START = 100.0


def solve(
    problem: Problem,
    *,
    threshold: float = 0.3,
    normalization: str = "norm",
    growth: float = PUBLISHED_GROWTH,
    tolerance: float | None = None,
    max_iterations: int = 5000,
) -> Estimate:
    """Run Algorithm 1, then drop the edges under `threshold` times the heaviest.

    `normalization` rules out the empty graph: "norm" (‖w‖₂ = 1) or "first_row" (the first node
    has degree 1). `growth` multiplies the penalty ρ at each step, and `tolerance` bounds the last
    step's relative change. The defaults are the authors', which stop near the start. For the
    minimiser, give "first_row" and a growth of 1; below a growth of 1000, `tolerance` defaults to
    1e-5 and not 0.1.
    """
    tolerance = tolerance or (PUBLISHED_TOLERANCE if growth >= PUBLISHED_GROWTH else 1e-5)

    weights, converged, iterations = _iterate(
        _start(problem),
        _span_projector(problem.templates),
        NORMALIZATIONS[normalization],
        growth,
        tolerance,
        max_iterations,
    )
    reason = f"Algorithm 1, with normalization {normalization!r} and growth {growth:g}."
    return Estimate(cut(weights, threshold), weights, "ialm", reason, converged, iterations)


def _iterate(
    spectral: Array,
    onto_span: Callable[[Array], Array],
    normalize: Callable[[Array], Array],
    growth: float,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, bool, int]:
    """Lines 4 to 13, where `spectral` is Φλ, `valid` is s, and the duals are γ / ρ."""
    valid = 1 - np.eye(len(spectral))
    spectral_dual, valid_dual = valid - spectral, np.zeros_like(valid)
    shrinkage = 0.5  # 1 / 2ρ, which fades to zero where ρ itself would overflow
    for iteration in range(1, max_iterations + 1):
        centre = (spectral + valid + spectral_dual + valid_dual) / 2
        weights = centre - np.clip(centre, -shrinkage, shrinkage)
        previous, spectral = spectral, onto_span(weights - spectral_dual)
        valid = normalize(weights - valid_dual)
        spectral_dual = (spectral_dual - weights + spectral) / growth
        valid_dual = (valid_dual - weights + valid) / growth
        shrinkage /= growth
        moved = np.linalg.norm(spectral - previous)
        if growth == 1:  # a growing penalty stalls short of feasibility, so only this case asks
            moved = max(moved, np.linalg.norm(spectral - valid))
        if moved <= tolerance * np.linalg.norm(valid):
            return valid, True, iteration
    return valid, False, max_iterations


def _start(problem: Problem) -> Array:
    """Φλ⁰, from the covariance's eigenvalues as published, or else from a guess at the graph's."""
    eigenvalues = problem.eigenvalues
    if not len(eigenvalues):
        eigenvalues = _hollow_spectrum(problem.templates)
    start = _off_diagonal(problem.templates, eigenvalues)
    return start * (START / max(np.abs(start).max(), 1e-12))


def _hollow_spectrum(templates: Array) -> Array:
    """The eigenvalues that come closest to the complete graph while keeping the diagonal zero."""
    squares, ridge = templates**2, 1e-12 * np.eye(len(templates))
    return np.linalg.solve(squares.T @ squares + ridge, templates.sum(axis=0) ** 2 - 1)


def _off_diagonal(templates: Array, eigenvalues: Array) -> Array:
    matrix = templates * eigenvalues @ templates.T
    np.fill_diagonal(matrix, 0)
    return matrix


def _span_projector(templates: Array) -> Callable[[Array], Array]:
    """ΦΦ†, from 2Φᵀw = diag(VᵀWV) and 2ΦᵀΦ = I - (V∘V)ᵀ(V∘V), which is always singular."""
    squares = templates**2
    inverse = scipy.linalg.pinvh(np.eye(len(templates)) - squares.T @ squares, atol=1e-10)

    def project(weights: Array) -> Array:
        return _off_diagonal(templates, inverse @ (weights @ templates * templates).sum(axis=0))

    return project


def _unit_norm(weights: Array) -> Array:
    weights = np.maximum(weights, 0)
    norm = np.linalg.norm(weights) / np.sqrt(2)  # the matrix holds each edge twice
    return weights / norm if norm > 0 else weights


def _unit_first_row(weights: Array) -> Array:
    """The Euclidean projection: the first row onto the simplex, the rest onto w ≥ 0."""
    row = weights[0, 1:]
    shift = ((np.sort(row)[::-1].cumsum() - 1) / np.arange(1, len(weights))).max()
    projected = np.maximum(weights, 0)
    projected[0, 1:] = projected[1:, 0] = np.maximum(row - shift, 0)
    return projected


NORMALIZATIONS = {"norm": _unit_norm, "first_row": _unit_first_row}
