"""The default estimator: a fitted graph filter where the data support one, else log C."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from daskgraph.solvers import log
from daskgraph.solvers.auto import markov
from daskgraph.solvers.auto.climb import FilterFit
from daskgraph.solvers.auto.effort import HALF_LIMIT
from daskgraph.solvers.auto.model import Model, best_model
from daskgraph.solvers.auto.search import MAX_MISFIT, Route, Search
from daskgraph.solvers.problem import Array, Estimate, Problem, agreement
from daskgraph.solvers.trust.significance import is_significant

# Differences of score are twice the log odds. Kass and Raftery (1995) call 2 positive evidence,
# 6 strong and 10 very strong.
POSITIVE, STRONG, VERY_STRONG = 2, 6, 10
# Two wrong models whose misfits are within this factor give no reason to prefer either.
ABOUT_EQUAL = 1.25
# Graphs whose edges agree this well are the same answer.
ALIKE = 0.9

TOO_WEAK = "The signal is too weak for a model to be fitted"
CUT_SHORT = " The search stopped at its limit of work, so a graph that fits better may exist."


def solve(problem: Problem) -> Estimate:
    """Return the likeliest sparse graph that explains the covariance, or else that of log C."""
    logarithm = log.logarithm(problem)
    why = _why_no_filter(problem, logarithm)
    if why:
        return _from_logarithm(log.solve_standardized(problem), why)
    search = Search(problem)
    search.run(logarithm)
    del logarithm
    estimate = _from_markov_tree(search) or _from_search(search, log.solve_standardized(problem))
    reason = estimate.reason + CUT_SHORT * search.effort.cut_short
    return replace(
        estimate, reason=reason, iterations=search.iterations, cut_short=search.effort.cut_short
    )


def _from_markov_tree(search: Search) -> Estimate | None:
    """The tree on which the nodes are Markov, if there is one and no filter passes its test."""
    best, weights = search.best, markov.markov_tree(search.problem, MAX_MISFIT)
    if weights is None or search.passes(best):
        return None
    same_edges = np.array_equal(weights > 0, search.edges() > 0)
    return Estimate(
        weights,
        markov.partial_correlations(search.problem),
        "markov",
        "Given its neighbours on this tree, each node is independent of the rest.",
        stationary=same_edges and search.explains(best),
        ways=(markov.likeliest_tree,),
    )


def _from_search(search: Search, by_logarithm: Estimate) -> Estimate:
    best, counted = search.best, search.problem.n_samples is not None
    explains = search.explains(best)
    close = explains or best.misfit <= MAX_MISFIT
    worth_its_edges = best.gain >= max(POSITIVE * len(best.graph.weights), VERY_STRONG)
    stationary = explains if explains or counted else None

    if not (worth_its_edges and (close or _overrules_logarithm(search, by_logarithm))):
        if close:
            why, stationary = TOO_WEAK, None
        elif counted:
            why = f"No stationary model fits (the best leaves {best.misfit:.3g} times the noise)"
        else:
            why = "No filter fits clearly, and testing a rough fit takes n_samples"
        estimate = _from_logarithm(by_logarithm, why)
    else:
        estimate = _from_filter(search, by_logarithm)
    return replace(estimate, stationary=stationary, ambiguous=_is_ambiguous(estimate, search))


def _from_logarithm(by_logarithm: Estimate, why: str) -> Estimate:
    return replace(by_logarithm, reason=f"{why}, so {by_logarithm.reason}", ways=(_by_logarithm,))


def _from_filter(search: Search, by_logarithm: Estimate) -> Estimate:
    best, weights = search.best, search.edges()
    ways: list[Callable[[Problem], Array]] = [
        partial(_by_route, search.routes[best], best.graph.laplacian)
    ]
    if agreement(by_logarithm.weights, weights) >= ALIKE:
        ways.insert(0, _by_logarithm)
    return Estimate(
        weights,
        Model(search.problem, best.graph).scores(),
        "filter",
        _describe(best, search.explains(best)),
        best.converged and (search.explains(best) or not search.effort.cut_short),
        unexplained=best.unexplained,
        misfit=best.misfit,
        ways=tuple(ways),
    )


def _by_logarithm(half: Problem) -> Array:
    return log.solve_standardized(half).weights


def _by_route(route: Route, laplacian: bool, half: Problem) -> Array:
    if half.n_null:  # no filter can be fitted
        return log.select_edges((-1 if route == "-log" else 1) * log.logarithm(half), half)
    return Search(half, HALF_LIMIT).follow(route, laplacian)


def _why_no_filter(problem: Problem, logarithm: Array) -> str | None:
    """Why a filter cannot be fitted, or its fit not tested."""
    if problem.n_null:
        return "The covariance is singular"
    if problem.mended:  # only roughly, and a filter would follow the errors
        return "The covariance had to be rescaled or mended"
    if is_significant(problem, logarithm) is False:
        return TOO_WEAK
    if (problem.n_effective or problem.n_samples or math.inf) < problem.size:
        return "The samples depend on each other too much, or are too few, to test a model"
    return None


def _overrules_logarithm(search: Search, by_logarithm: Estimate) -> bool:
    """Whether a rough fit shows that the filter is not low-pass, which would mislead log C.

    Either neighbours vary oppositely, or log C has the many two-step walks of a sparser graph. A
    rough fit with more edges than a positive log C only patches what no filter explains.
    """
    best = search.best
    low_pass = min((fit.unexplained for fit, by in search.routes.items() if by == "log"), default=1)
    opposed = np.vdot(by_logarithm.scores, by_logarithm.scores**2) < 0
    if not (best.sparse and best.unexplained < low_pass / 2):
        return False
    if opposed or not by_logarithm.weights.any():
        return True
    # The filters from log C had to explain the variances too, which gains may do as well as this.
    with_gains = best_model(search.problem.standardized, by_logarithm.weights).deviance
    left = best.unexplained * search.problem.signal
    is_sparser = len(best.graph.weights) < np.count_nonzero(by_logarithm.weights) / 2
    return bool(is_sparser and with_gains > ABOUT_EQUAL * left)


def _is_ambiguous(estimate: Estimate, search: Search) -> bool:
    return any(_is_rival(fit, search) and _differs(fit, estimate.weights) for fit in search.fits)


def _is_rival(fit: FilterFit, search: Search) -> bool:
    """Whether a fit is about as good as the best."""
    best = search.best
    if fit.score <= search.handicapped_score(best) + STRONG:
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
