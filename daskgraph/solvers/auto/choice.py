"""The default estimator: a fitted graph filter where the data support one, else log C."""

import math
from dataclasses import replace

import numpy as np

from daskgraph.solvers import log
from daskgraph.solvers.auto import markov
from daskgraph.solvers.auto.climb import FilterFit
from daskgraph.solvers.auto.search import CLEAR, MAX_MISFIT, Search
from daskgraph.solvers.problem import Array, Estimate, Problem
from daskgraph.solvers.trust.significance import is_significant

# Differences of score are twice the log odds. Kass and Raftery (1995) call 2 positive evidence,
# 6 strong and 10 very strong.
POSITIVE, STRONG, VERY_STRONG = 2, 6, 10
# Two wrong models whose misfits are within this factor give no reason to prefer either.
ABOUT_EQUAL = 1.25
# A polynomial follows a smooth filter to better than this. A larger error lies in the model itself.
POLYNOMIAL_ERROR = 0.01
# The power of a first-order filter. Higher degrees can mimic what is no filter at all.
PLAIN_DEGREE = 2

TOO_WEAK = "The signal is too weak to fit a filter to"


def solve(problem: Problem) -> Estimate:
    """Return the likeliest sparse graph that explains the covariance, or else that of log C."""
    logarithm = log.logarithm(problem)
    if obstacle := _obstacle(problem, logarithm):
        return _from_logarithm(problem, logarithm, obstacle)
    search = Search(problem)
    search.run(logarithm)
    return _from_markov_tree(search) or _from_search(search, logarithm)


def _from_markov_tree(search: Search) -> Estimate | None:
    """The tree on which the nodes are Markov, if there is one and no plain filter does as well."""
    best, weights = search.best, markov.markov_tree(search.problem, MAX_MISFIT)
    if weights is None:
        return None
    same_edges = np.array_equal(weights > 0, best.graph.adjacency(search.size) > 0)
    if search.passes(best) and (same_edges or best.degree <= PLAIN_DEGREE):
        return None
    reason = "Given its neighbours on this tree, each node is independent of the rest."
    stationary = same_edges and search.explains(best)
    return Estimate(weights, "markov", reason, iterations=search.iterations, stationary=stationary)


def _from_search(search: Search, logarithm: Array) -> Estimate:
    problem, best = search.problem, search.best
    explains = search.explains(best)
    close = explains or best.misfit <= MAX_MISFIT
    worth_its_edges = best.gain >= max(POSITIVE * len(best.graph.weights), VERY_STRONG)
    counted = problem.n_samples is not None

    if worth_its_edges and (close or _overrules_logarithm(search)):
        weights, reason = _without_patches(search), _describe(best, explains)
        estimate = Estimate(weights, "filter", reason, best.converged)
    elif close:
        estimate = _from_logarithm(problem, logarithm, TOO_WEAK)
        ambiguous = _is_ambiguous(estimate, search)
        return replace(estimate, iterations=search.iterations, ambiguous=ambiguous)
    elif counted:
        why = f"No stationary model fits (the best leaves {best.misfit:.3g} times the noise)"
        estimate = _from_logarithm(problem, logarithm, why)
    else:
        why = "No filter fits clearly, and testing a rough fit takes n_samples"
        estimate = _from_logarithm(problem, logarithm, why)
    return replace(
        estimate,
        iterations=search.iterations,
        stationary=explains if explains or counted else None,
        ambiguous=_is_ambiguous(estimate, search),
    )


def _from_logarithm(problem: Problem, logarithm: Array, why: str) -> Estimate:
    weights = log.select_edges(logarithm, problem.least_noise)
    return Estimate(weights, "log", f"{why}, so the edges are the entries of log C that stand out.")


def _obstacle(problem: Problem, logarithm: Array) -> str | None:
    """Why a filter cannot be fitted, or its fit not tested."""
    if problem.singular:
        return "The covariance is singular"
    if is_significant(problem, logarithm) is False:
        return TOO_WEAK
    if (problem.n_effective or problem.n_samples or math.inf) < problem.size:
        return "The samples depend on each other too much, or are too few, to test a filter on"
    return None


def _without_patches(search: Search) -> Array:
    """The best graph, less the light edges with which a slightly wrong model mends itself."""
    best, weights = search.best, search.best.graph.adjacency(search.size)
    noise_share = (search.problem.inflation or 1) / max(best.misfit, 1)
    if noise_share > 1 / 2:
        return weights
    model_error = math.sqrt(best.unexplained * (1 - noise_share))  # relative to a typical weight
    keep = log.locally_heavy(weights, min(CLEAR * model_error, log.INDIRECT))
    direct = log.locally_heavy(weights, log.INDIRECT)
    if model_error > POLYNOMIAL_ERROR and log.are_echoes(keep, direct):
        keep = direct
    return np.where(keep, weights, 0)


def _overrules_logarithm(search: Search) -> bool:
    """Whether a rough fit shows that the filter is not low-pass, which would mislead log C."""
    low_pass = min((fit.unexplained for fit in search.low_pass), default=1)
    return search.best.sparse and search.best.unexplained < low_pass / 2


def _is_ambiguous(estimate: Estimate, search: Search) -> bool:
    return any(_is_rival(fit, search) and _differs(fit, estimate.weights) for fit in search.fits)


def _is_rival(fit: FilterFit, search: Search) -> bool:
    """Whether a fit is about as good as the best."""
    best = search.best
    if fit.score <= search.standing(best) + STRONG:
        return True
    if not search.explains(best):  # between wrong models, the odds mean little
        return fit.sparse and fit.misfit <= ABOUT_EQUAL * best.misfit
    as_simple = len(fit.graph.weights) <= len(best.graph.weights) and fit.degree <= best.degree + 1
    return as_simple and fit.misfit <= max(ABOUT_EQUAL * best.misfit, 1)


def _differs(fit: FilterFit, weights: Array) -> bool:
    """Whether the two graphs are unlike enough that neither is a thinned copy of the other."""
    shared = np.count_nonzero(weights[fit.graph.rows, fit.graph.cols])
    return bool(shared < 2 / 3 * min(len(fit.graph.weights), np.count_nonzero(weights) / 2))


def _describe(fit: FilterFit, explains: bool) -> str:
    operator = "Laplacian" if fit.graph.laplacian else "adjacency"
    verdict = "explains the covariance" if explains else "fits only roughly, but best of all tried"
    return f"A filter of degree {fit.degree} on this graph's {operator} {verdict}."
