"""Fit filters from several starting graphs, stopping as soon as one settles the matter."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri, digamma

from daskgraph.solvers import log, robust
from daskgraph.solvers.auto import square_roots
from daskgraph.solvers.auto.climb import FilterFit, climb, unweighted
from daskgraph.solvers.auto.effort import MODEL, ROOT_STEP, SEARCH_LIMIT, TEMPLATE_STEP, Effort
from daskgraph.solvers.auto.model import SMALL_NODES, EdgeList, Model
from daskgraph.solvers.problem import Array, Problem

# The fibres of a product are neither independent nor alike, which alone multiplies the misfit by
# a few. Beyond this, a misfit could as well be the model's fault.
MAX_MISFIT = 5.0
# A model that leaves under this share of the deviance has found the main structure.
NEARLY_ALL = 0.1
# A wrong model has edges of every weight down to the noise. True ones stand a decade clear of it.
CLEAR_OF_NOISE = 10
# Scores closer than this, odds of under e to 1, are no reason to prefer one fit to another.
SAME_SCORE = 2
# If this share of the edges is heavy, dropping the others cannot gain a hundredth of F1.
MOSTLY_HEAVY = 0.98
# Up to this size distinct graphs often fit alike, so the first good fit may not be the best.
TINY_NODES = 9
# A smaller mode may spend more: its steps are quick, and its graph is harder to single out.
LIMITED_NODES = 200

# A start need only bring a fit near its solution, and a rough one has not yet fitted the noise in
# the templates. How firmly to hold a root to them depends on the filter, so two ways are tried.
ROBUST_STRENGTH, ROUNDS, ROUND_ITERATIONS, TOLERANCE = 3.0, 3, 20, 1e-3
ROOT_STRENGTHS, ROOT_ITERATIONS = (0.2, 0.02), 300
# Annealing costs thousands of matrix products, and on larger graphs seldom finds its way.
ANNEALED_NODES, ANNEALED_STARTS = 40, 3
# It also tunes a graph to the noise more thoroughly than any climb, and finds a passable root of
# most weak covariances. So it takes very strong evidence, odds of 150 to 1, to overrule a climb.
ANNEALED_HANDICAP = 10


Route = Literal["log", "-log", "templates", "walks"]
Start = tuple[EdgeList, Route, float]  # with the misfit of the best filter on it


class Search:
    """The fits found so far for one covariance, and the route to each: the kind of its start."""

    def __init__(self, problem: Problem, limit: float = SEARCH_LIMIT) -> None:
        self.problem, self.size = problem, problem.size
        self.effort = Effort(limit * max(LIMITED_NODES / self.size, 1) ** 2, problem.report)
        self.fits: list[FilterFit] = []  # those still in the running
        self.routes: dict[FilterFit, Route] = {}
        self.iterations = 0
        self._tried: set[tuple[bool, bytes, bool]] = set()

    @property
    def best(self) -> FilterFit:
        """The likeliest graph."""
        return min(self.fits, key=self.handicapped_score)

    def handicapped_score(self, fit: FilterFit) -> float:
        """The score by which a fit competes to be the answer."""
        return fit.score + ANNEALED_HANDICAP * (self.routes[fit] == "walks")

    def run(self, logarithm: Array) -> None:
        """Start from log C and -log C, which suit monotone filters, then from the templates."""
        # Edges skew the entries their way, which in a large graph no chance can hide.
        skew = np.vdot(logarithm, logarithm**2)
        signs = (1, -1) if self.size <= SMALL_NODES else (1 if skew >= 0 else -1,)
        starts = self._monotone_starts(logarithm, signs, (False, True))
        if starts and self._is_large_square(starts[0]):
            self._climb_from_templates()
            if self.explains(self.best):
                return
        if not self._climb_from_logarithm(starts):
            self._climb_from_templates()
        if self.fits and self._may_be_noisy_square():
            self._climb_from_walks()
        self._drop_zigzags()

    def follow(self, route: Route, laplacian: bool) -> Array:
        """The best graph by one route alone, which is empty if the route gives no start."""
        if route == "templates":
            self._climb_from_templates()
        elif route == "walks":
            self._climb_from_walks()
        else:
            sign = 1 if route == "log" else -1
            starts = self._monotone_starts(log.logarithm(self.problem), (sign,), (laplacian,))
            self._climb_from_logarithm(starts)
        self._drop_zigzags()
        if not self.fits:
            return np.zeros_like(self.problem.covariance)
        if route == "templates" and self.effort.cut_short:  # no climb has shed the light edges
            return unweighted(self.best.graph, self.problem.n_pairs).adjacency(self.size)
        return self.edges()

    def edges(self) -> Array:
        """The adjacency of the best graph."""
        return self.best.graph.adjacency(self.size)

    @cached_property
    def _expected_misfit(self) -> float:
        """The misfit of the true model: 1 for many samples, and 2 for as many as there are nodes.

        This is Bartlett's correction, from the mean log-determinant of a Wishart matrix.
        """
        count = self.problem.n_samples or math.inf
        if not self.size <= count < 1000 * self.size:
            return 1
        halves = (count - np.arange(self.size)) / 2
        return float(count * (np.log(count / 2) - digamma(halves)).sum() / self.problem.n_entries)

    def _may_be_noisy_square(self) -> bool:
        """Whether the best graph could be a noisy square, which has lost its telltale cliques."""
        settled = self.explains(self.best) and self.best.clearance > CLEAR_OF_NOISE
        small = self.size <= ANNEALED_NODES
        return (
            small and not settled and square_roots.variances_follow_degrees(self.problem.covariance)
        )

    def _drop_zigzags(self) -> None:
        """Forget zigzag filters, if a monotone one explains nearly everything.

        With a coefficient for most eigenvalues, a polynomial can put them in any order. It then
        fits any graph with the right eigenvectors, such as a path folded onto its mirror image.
        """
        if any(fit.turns == 0 and fit.unexplained < NEARLY_ALL for fit in self.fits):
            self.fits = [fit for fit in self.fits if not _zigzags(fit, self.size)]

    def _climb_from_logarithm(self, starts: Sequence[Start]) -> bool:
        """Return whether that settles the matter."""
        for graph, route, _ in starts:
            self._climb(graph, route)
            best = self.best
            if self._is_final(best) or (
                self.explains(best) and not _like_a_square(best.graph, self.size)
            ):
                return True
        return False

    def _is_large_square(self, start: Start) -> bool:
        """Whether a large search would spend all it has on patching the square of its answer."""
        graph, route, misfit = start
        suspect = self.size > SMALL_NODES and route == "log" and misfit > MAX_MISFIT
        return (
            suspect
            and square_roots.variances_follow_degrees(self.problem.covariance)
            and _like_a_square(graph, self.size)
        )

    def _is_final(self, fit: FilterFit) -> bool:
        """Whether a large fit leaves so little beyond the noise that no other start can beat it.

        A small graph can have a rival that fits as well. So can a square, whose filter is linear.
        """
        noise = self._expected_misfit / max(
            fit.misfit, 1
        )  # as a share of the deviance that is left
        left = fit.unexplained * (1 - noise)
        nearly_all = left < NEARLY_ALL * (1 - fit.unexplained) and fit.misfit <= MAX_MISFIT
        return self.size > SMALL_NODES and fit.degree > 1 and nearly_all

    def _climb_from_templates(self) -> None:
        for weights in self._template_starts():
            self._climb(EdgeList.of(weights, laplacian=False), "templates")
            # The two-step walks of a regular graph fit exactly, with a filter of degree 1.
            may_be_square = self.best.degree == 1 and self.size <= SMALL_NODES
            if self.explains(self.best) and self.size > TINY_NODES and not may_be_square:
                break

    def _climb_from_walks(self) -> None:
        for weights in square_roots.walk_roots(self.problem.covariance, ANNEALED_STARTS):
            self._climb(EdgeList.of(weights, laplacian=False), "walks")

    def explains(self, fit: FilterFit) -> bool:
        """Whether a fit leaves no more than noise would."""
        allowance = self.problem.inflation or math.inf
        # So loose a bound proves little, unless the edges also stand well clear of the noise.
        clear = (
            allowance > MAX_MISFIT and fit.clearance > CLEAR_OF_NOISE and fit.misfit <= allowance
        )
        return self.passes(fit) or bool(fit.sparse and clear)

    def passes(self, fit: FilterFit) -> bool:
        """Whether a χ² test at the 1% level finds nothing left, allowing for dependent fibres."""
        freedom = max(fit.freedom, 1)
        allowance = min((self.problem.inflation or math.inf) * self._expected_misfit, MAX_MISFIT)
        return bool(fit.misfit <= allowance * chdtri(freedom, 0.01) / freedom)

    def _monotone_starts(
        self, logarithm: Array, signs: Sequence[int], operators: Sequence[bool]
    ) -> list[Start]:
        """The graphs that are worth a climb, likeliest first."""
        ranked: list[tuple[float, float, Start]] = []
        for sign in signs:
            weights = log.select_edges(sign * logarithm, self.problem)
            for laplacian in operators if weights.any() else ():
                self.effort.spend(MODEL)
                model = Model(self.problem, EdgeList.of(weights, laplacian))
                start: Start = model.graph, "log" if sign > 0 else "-log", model.misfit
                ranked.append((model.score, self.problem.signal - model.deviance, start))
                del model
        ranked.sort(key=lambda each: each[0])
        # A start of the wrong sign explains next to nothing.
        return [
            start
            for rank, (_, explained, start) in enumerate(ranked)
            if rank == 0 or explained >= ranked[0][1] / 4
        ]

    def _template_starts(self) -> Iterator[Array]:
        """Yield graphs that assume no monotone filter."""
        problem = self.problem
        for scale in self._scales((ROBUST_STRENGTH,)):
            if not self.effort.allows(ROUNDS * ROUND_ITERATIONS * TEMPLATE_STEP):
                return
            penalties = robust.rotation_penalties(problem, scale)
            weights, _, iterations = robust.reweighted(
                problem.templates, penalties, ROUNDS, TOLERANCE, ROUND_ITERATIONS
            )
            self.iterations += iterations
            self.effort.spend(iterations * TEMPLATE_STEP)
            yield np.where(weights > robust.THRESHOLD, weights, 0)
        for scale in self._scales(ROOT_STRENGTHS):
            if not self.effort.allows(ROOT_ITERATIONS * ROOT_STEP):
                return
            penalties = robust.rotation_penalties(problem, scale)
            weights = square_roots.sparse_root(
                problem.templates, problem.eigenvalues, penalties, ROOT_ITERATIONS
            )
            self.iterations += ROOT_ITERATIONS
            self.effort.spend(ROOT_ITERATIONS * ROOT_STEP)
            if weights.any():
                yield weights

    def _scales(self, strengths: tuple[float, ...]) -> list[float]:
        """The number of samples, times each strength."""
        noise = self.problem.least_noise
        if self.problem.n_samples is not None:
            return [strength / noise for strength in strengths]
        # Either the covariance is exact, or its noise is some way under what the best fit leaves.
        variance = max(self.best.misfit / 10 if self.fits else 1, 1) * noise
        return [1 / noise, *(strength / variance for strength in strengths)]

    def _climb(self, start: EdgeList, route: Route) -> None:
        """Climb from a start. Restarts with equal weights shed light edges that trap a fit."""
        is_large, last_score = self.size > SMALL_NODES, math.inf
        while self._is_new(start):
            # A large fit is only worth its cost while it heads for the best score and a close fit.
            rival_score = self.best.score if is_large and self.fits else math.inf
            max_misfit = MAX_MISFIT if is_large else math.inf
            self.effort.spend(MODEL)
            fit = climb(Model(self.problem, start), self.effort, rival_score, max_misfit)
            self.iterations += fit.steps
            self.fits.append(fit)
            self.routes[fit] = route
            start = unweighted(fit.graph, self.problem.n_pairs)
            heavy_share = len(start.weights) / len(fit.graph.weights)
            done = (heavy_share == 1 and self.explains(fit)) or (
                heavy_share >= MOSTLY_HEAVY and self._is_final(fit)
            )
            stuck = fit.score > last_score - SAME_SCORE
            if stuck or done or fit.misfit > max_misfit or self.effort.cut_short:
                break
            last_score = fit.score

    def _is_new(self, graph: EdgeList) -> bool:
        key = (*graph.key(self.size), bool(np.all(graph.weights == 1)))
        new = key not in self._tried
        self._tried.add(key)
        return new


def _zigzags(fit: FilterFit, size: int) -> bool:
    """Whether the response turns more than once, and at half or more of the places it could."""
    return fit.turns >= max(2, (size - 2) / 2) and fit.degree > size / 2


def _like_a_square(graph: EdgeList, size: int) -> bool:
    """Whether the graph could be the two-step walks of a sparser one, as under C = I + W².

    Those turn each neighbourhood into a clique, and split a bipartite graph in two.
    """
    linked = (graph.adjacency(size) > 0).astype(np.float32)
    in_triangles = np.mean((linked @ linked)[graph.rows, graph.cols] > 0)
    _, components = connected_components(csr_array(linked))
    return bool(in_triangles > 0.9 or np.count_nonzero(np.bincount(components) > 1) > 1)
