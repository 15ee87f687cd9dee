"""The bigraphical lasso: a sparse precision that is a Kronecker sum, Ω = Ψ₁ ⊕ Ψ₂ ⊕ ...

    minimise  -log det Ω / N + Σₖ (tr(CₖΨₖ) + αₖ Σᵢ≠ⱼ |Ψₖ,ᵢⱼ|) / Pₖ,   with N = Π Pₖ.

From Kalaitzis et al. (2013), in the form for any number of modes of Greenewald, Zhou and Hero,
arXiv:1705.03983. It is solved by ADMM, which copes with ill-conditioned covariances. The edges are
the negative entries of each Ψₖ, that is, the positive partial correlations.
"""

from collections.abc import Callable, Sequence

import numpy as np

from daskgraph.solvers.problem import Array, Estimate, Problem, cut
from daskgraph.solvers.published.kronecker_sum import proximal_spectra

RELAXATION = 1.6
LEAST_ALPHA = 0.02  # as a share of the value that empties the graph


def solve(
    problems: Sequence[Problem],
    *,
    alpha: float | None = None,
    threshold: float = 0.3,
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
) -> list[Estimate]:
    """Solve for all modes, then drop each one's edges under `threshold` times its heaviest.

    `alpha` applies to covariances scaled to a mean variance of 1. It defaults, mode by mode, to
    √(log P / n), the size of the sampling noise. `tolerance` bounds ADMM's relative residuals.
    """
    # The problems share a mean variance of 1. Otherwise the objective would fall without end as
    # the diagonal moved from one factor to another.
    scaled = [problem.covariance for problem in problems]
    alphas = [alpha or _default_alpha(p.covariance, p.n_samples) for p in problems]
    precisions, converged, iterations = fit_precisions(
        scaled, alphas, tolerance, max_iterations, problems[0].report
    )
    return [
        Estimate(
            cut(-precision, threshold),
            -precision,
            "biglasso",
            f"A sparse Kronecker-sum precision, with alpha {used:.3g}.",
            converged,
            iterations,
        )
        for precision, used in zip(precisions, alphas, strict=True)
    ]


def fit_precisions(
    covariances: list[Array],
    alphas: list[float],
    tolerance: float,
    max_iterations: int,
    report: Callable[[float], object] | None,
) -> tuple[list[Array], bool, int]:
    """Return the factors Ψₖ, whether ADMM converged, and its number of steps."""
    sparse = [np.eye(len(covariance)) / len(covariances) for covariance in covariances]
    duals = [np.zeros_like(factor) for factor in sparse]
    spectra = [np.diag(factor) for factor in sparse]
    penalty = 1.0
    for iteration in range(1, max_iterations + 1):
        if report:
            report(iteration / max_iterations)
        targets = [z - u - c / penalty for z, u, c in zip(sparse, duals, covariances, strict=True)]
        values, bases = zip(*(np.linalg.eigh(target) for target in targets), strict=True)
        spectra = proximal_spectra(list(values), penalty, spectra)
        smooth = [v * spectrum @ v.T for v, spectrum in zip(bases, spectra, strict=True)]

        previous = sparse
        relaxed = [
            RELAXATION * x + (1 - RELAXATION) * z + u
            for x, z, u in zip(smooth, sparse, duals, strict=True)
        ]
        duals = [_clip_edges(r, alpha / penalty) for r, alpha in zip(relaxed, alphas, strict=True)]
        sparse = _differences(relaxed, duals)

        primal = _norm(_differences(smooth, sparse)) / _norm(sparse)
        dual = penalty * _norm(_differences(sparse, previous))  # against variances of 1
        if max(primal, dual) < tolerance:
            return sparse, True, iteration
        if iteration % 5 == 0 and max(primal, dual) > 3 * min(primal, dual):
            factor = 2.0 if primal > dual else 0.5
            penalty, duals = penalty * factor, [u / factor for u in duals]
    return sparse, False, max_iterations


def _default_alpha(covariance: Array, n_samples: float | None) -> float:
    noise = 0.0 if n_samples is None else np.sqrt(np.log(len(covariance)) / n_samples)
    return float(max(noise, LEAST_ALPHA * np.abs(np.triu(covariance, 1)).max()))


def _clip_edges(matrix: Array, bound: float) -> Array:
    """What soft thresholding takes away: the off-diagonal entries, clipped."""
    clipped = np.clip(matrix, -bound, bound)
    np.fill_diagonal(clipped, 0)
    return clipped


def _differences(left: list[Array], right: list[Array]) -> list[Array]:
    return [a - b for a, b in zip(left, right, strict=True)]


def _norm(factors: list[Array]) -> float:
    return float(np.sqrt(sum(np.vdot(factor, factor) / len(factor) for factor in factors)))
