"""Hold graphs against covariances: how to weigh the data, and which of two graphs to keep."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskgraph.covariance.statistics import Statistics
from daskgraph.refinement.statistics import of_sums
from daskgraph.refinement.summaries import Sums
from daskgraph.refinement.weights import (
    Frequencies,
    Weighting,
    informative_weights,
    kronecker_weights,
    larger_side,
)
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.solvers import Diagnostics, ModeInput, log
from daskgraph.solvers.auto.choice import STRONG
from daskgraph.solvers.auto.model import Model, best_model
from daskgraph.solvers.auto.search import MAX_MISFIT
from daskgraph.solvers.mode import PosedMode
from daskgraph.solvers.problem import Array, Problem

# What the sums add to the plain covariance counts once its square is this many times that of
# noise, and this share of all that they show. Smaller shares come from the filter's curvature.
_CLEAR_OF_NOISE, _LEAST_SHARE = 2.5, 0.1
# Once one mode has shown a Kronecker product, a lower bar serves for the others.
_ABOVE_NOISE = 1.5
# Within a repeated eigenvalue, rounding would choose the eigenvectors. This much of the
# covariance chooses them instead, so that the data's chunks cannot change the answer.
_TIE_BREAKER = 1e-3
_FLAWS_OF_WEAK_EVIDENCE = {"ambiguous", "not significant", "too few samples", "irreproducible"}


@dataclass(frozen=True, eq=False)
class Candidate:
    """One mode's graph, and the statistics that it was learned from."""

    statistics: Statistics
    graph: FactorGraph

    @cached_property
    def posed(self) -> PosedMode:
        posed = _pose(self.statistics, self.graph.mode)
        drivers = self.graph.diagnostics.drivers_removed
        return posed.without_drivers(drivers) if drivers else posed

    @cached_property
    def model(self) -> Model | None:
        return _model(self.posed, self.graph)

    @property
    def fits(self) -> bool:
        """Whether a filter on the graph explains the covariance, or nearly."""
        if self.model is None:
            return False
        return bool(self.graph.diagnostics.stationary or self.model.misfit <= MAX_MISFIT)

    def frequencies(self) -> Frequencies:
        """The graph's, which are less noisy, if it fits. Otherwise the covariance's own."""
        problem = self.posed.problem
        if self.model and self.fits:
            shift = self.model.graph.shift(problem.size)
            return _on_all_nodes(
                self.posed, *np.linalg.eigh(shift + _TIE_BREAKER * problem.covariance)
            )
        return _on_all_nodes(self.posed, np.log(problem.eigenvalues.clip(1e-30)), problem.templates)

    def lead_over(self, other: "Candidate") -> float:
        """Twice the log odds of this graph against the other's, given this covariance."""
        rival = _model(self.posed, other.graph)
        return (self.model.gain if self.model else 0) - (rival.gain if rival else 0)


def _pose(statistics: Statistics, mode: Hashable) -> PosedMode:
    matrix = ModeCovariances(statistics)[mode]
    counts = max(matrix.attrs["n_samples"], 1), matrix.attrs["n_effective"]
    return PosedMode.of(ModeInput(matrix.values, *counts), False, None)


def _model(posed: PosedMode, graph: FactorGraph) -> Model | None:
    """The likelier of a filter on the adjacency and one on the Laplacian, if there is a graph."""
    problem = posed.problem
    weights = graph.adjacency.values[np.ix_(posed.live, posed.live)]
    if problem.size < 3 or not weights.any():
        return None
    return best_model(problem, weights)


def _on_all_nodes(posed: PosedMode, values: Array, vectors: Array) -> Frequencies:
    basis = np.zeros((len(posed.covariance), len(values)))
    basis[posed.live] = vectors
    return Frequencies(values, basis)


def choose_weighting(
    firsts: Mapping[int, Candidate], starts: Mapping[int, Frequencies], survey: Sums
) -> Weighting:
    """Weigh by the power that the survey found, unless it shows the first graphs to be misled."""
    terms = _cancelled_terms(firsts, survey)
    if terms:
        by_mode = kronecker_weights([each.values for each in terms.values()])
    else:
        by_mode = informative_weights(survey["squares"], [each.values for each in starts.values()])
    pairs = zip(firsts, by_mode, strict=True)
    weights = {k: each for k, each in pairs if each.any() and firsts[k].posed.problem.size >= 3}
    return Weighting(terms or starts, weights, bool(terms))


def _cancelled_terms(firsts: Mapping[int, Candidate], survey: Sums) -> dict[int, Frequencies]:
    """Return the frequencies of what the plain covariances lost, if that misled any first graph.

    In a Kronecker product a plain covariance has lost the term in the adjacency itself. The
    covariance of the sums over the other modes has not, so the term is what sets the two apart.
    """
    terms, is_misled = {}, False
    for axis, first in firsts.items():
        plain = first.posed
        summed = _pose(of_sums(first.statistics, axis, survey), first.graph.mode)
        if summed.singular or not np.array_equal(summed.live, plain.live):
            return {}
        term, size, noise = _excess(summed.problem, plain.problem)
        edges = first.graph.adjacency.values[np.ix_(plain.live, plain.live)] > 0
        graph_has_term = np.square(term[edges]).sum() > np.square(term[~edges]).sum()
        if size > max(_CLEAR_OF_NOISE * noise, noise + _LEAST_SHARE):
            is_misled |= first.graph.diagnostics.ambiguous or not graph_has_term
        # A mode without such a term, as of independent repeats, must count alike throughout.
        has_term = size > _ABOVE_NOISE * noise
        terms[axis] = _on_all_nodes(plain, *np.linalg.eigh(term if has_term else np.eye(len(term))))
    return terms if is_misled else {}


def _excess(summed: Problem, plain: Problem) -> tuple[Array, float, float]:
    """Return the edges in what one logarithm has beyond a multiple of the other.

    With it come the squares of that excess and of its sampling error, as shares of the whole.
    """
    whole, known = log.logarithm(summed), log.logarithm(plain)
    slope = np.vdot(whole, known) / (np.vdot(known, known) or 1)
    excess, unit = whole - slope * known, np.vdot(whole, whole) or 1
    noise = 2 * summed.n_pairs * ((summed.most_noise or 0) + slope**2 * (plain.most_noise or 0))
    return larger_side(excess), float(np.vdot(excess, excess) / unit), float(noise / unit)


def objection(second: Candidate, first: Candidate, is_kronecker: bool) -> str | None:
    """Say why the first graph is to be kept, unless the data favour the second."""
    if second.graph.diagnostics.significant is False:
        return "the weighted covariance shows no significant edge"
    if not (second.model and second.fits):
        return "no filter explains the weighted covariance, so the data may follow no product"
    lead = second.lead_over(first)
    if is_kronecker and second.graph.diagnostics.trusted:
        lead += STRONG  # the sums have already spoken against the plain covariance
    elif first.model and first.model.gain > second.model.gain:
        # Each graph is fitted to its own noise, so the plain covariance has a say only where it is
        # the more informative of the two.
        lead -= first.lead_over(second)
    return None if lead > 0 else "it explains the data at least as well as the second"


def could_gain(diagnostics: Diagnostics) -> bool:
    """Whether a graph is doubted only for lack of evidence, on data that a filter may explain."""
    may_fit = diagnostics.stationary or (diagnostics.misfit or 0) <= MAX_MISFIT
    return bool(diagnostics.flaws and set(diagnostics.flaws) <= _FLAWS_OF_WEAK_EVIDENCE and may_fit)
