"""The flaws that a covariance and its graph show, and the notes that cast no doubt, in words."""

from collections.abc import Iterator

import numpy as np

from daskgraph.errors import listing
from daskgraph.flaws import Flaw
from daskgraph.solvers import log, repair
from daskgraph.solvers.auto.search import MAX_MISFIT
from daskgraph.solvers.mode import PosedMode
from daskgraph.solvers.problem import Array, Estimate, Problem, agreement
from daskgraph.solvers.trust.diagnostics import Diagnostics
from daskgraph.solvers.trust.measures import splits_into_twins

# Variances this far apart are more likely a matter of units than of the graph.
UNEQUAL_VARIANCES = 1e3
# Fewer nodes have too few pairs to reveal the size of the noise.
MIN_NODES_TO_SEE_NOISE = 8
# The halves of pure noise share each of their heavy pairs about as often as a coin falls heads, so
# it takes this many edges to rule out chance at one in a thousand.
EDGES_BEYOND_CHANCE = 10
# A method's graph that shares less than this with that of the correlations is another graph.
SIMILAR = 0.8
# A background of this share of an edge lifts one pair in forty over the cut, at half an edge.
OPPOSED = 1 / 4
# These take every eigenvector as given, though within a repeated eigenvalue it is arbitrary.
RIGID_METHODS = ("ialm", "spectemp")


def of_solve(found: Diagnostics, estimate: Estimate) -> Iterator[Flaw | str]:
    """What is wrong with an answer, or with the method that gave it."""
    size = len(estimate.weights)
    if found.method in RIGID_METHODS and found.repeated_eigenvalues > size / 2:
        yield (
            f"{found.repeated_eigenvalues} of the {size} eigenvalues are repeated, to within "
            f"sampling error, which methods such as {found.method!r} make no allowance for. The "
            'methods "auto" and "robust" do.'
        )
    if size < 3:
        message = (
            "There are fewer than three distinct nodes that vary, so the graph is trivial and says "
            "nothing about the data. Leave this mode out, or make it a sample dimension."
        )
        yield Flaw("trivial", message, True)
    elif not estimate.weights.any():
        message = "No edge was found, so the graph is empty. Try another method or options."
        yield Flaw("empty", message, True)
    if not found.converged:
        is_auto = found.method == "auto" and found.stage != "robust"
        remedy = 'compare with method="log"' if is_auto else "raise max_iterations"
        message = (
            f"The solver had not converged after {found.iterations} iterations, so the graph is "
            f"not to be trusted. To check it, {remedy}."
        )
        yield Flaw("not converged", message, not is_auto)


def of_noise(found: Diagnostics, estimate: Estimate) -> Iterator[Flaw]:
    """The gravest sign, if any, that the edges are sampling error."""
    size, n_edges = len(estimate.weights), np.count_nonzero(estimate.weights) // 2
    could_be_chance = bool(n_edges < max(EDGES_BEYOND_CHANCE, size / 2))
    if found.significant is False:
        message = (
            "No edge is significant: independent nodes could give this covariance, so the graph "
            "is not to be trusted. Either the data are noise, or there are too few samples that "
            "are independent of each other. Use more."
        )
        yield Flaw("not significant", message, could_be_chance)
    elif found.significant is None and _unexplained(found) and size >= MIN_NODES_TO_SEE_NOISE:
        message = (
            "No edge stands out as significant, so the graph may be noise and is not to be "
            "trusted. Pass n_samples for a proper test."
        )
        yield Flaw("not significant", message, could_be_chance)
    elif found.too_few_samples:
        message = (
            f"There are too few samples ({found.n_samples:,.0f} for {size} nodes) to tell many of "
            "the edges from noise, so the graph is not to be trusted in detail. Use more samples, "
            "or fewer nodes."
        )
        yield Flaw("too few samples", message, False)


def of_model(found: Diagnostics, problem: Problem, estimate: Estimate) -> Iterator[Flaw]:
    """The gravest sign, if any, that the method's assumptions do not hold."""
    fits = found.stage in ("filter", "markov") or (found.misfit or np.inf) <= MAX_MISFIT
    if found.significant is False:
        return
    if found.ambiguous and (found.stationary is not False or splits_into_twins(problem)):
        message = (
            "The graph is ambiguous, and not to be trusted: a clearly different one would explain "
            "the covariance as well. The usual cause is that nodes vary less with their neighbours "
            "than with their neighbours' neighbours, as under a Kronecker product. Check the "
            "edges against what else is known."
        )
        yield Flaw("ambiguous", message, True)
    elif found.stage == "log" and _unexplained(found) and _mostly_negative(estimate.scores):
        message = (
            "The strongest dependences are negative, and only positive ones are kept, so the "
            'graph is not to be trusted. If neighbours vary oppositely, try method="robust".'
        )
        yield Flaw("negative dependence", message, True)
    elif found.stage == "log" and _unexplained(found) and _widely_opposed(problem):
        message = (
            "Many pairs of nodes vary oppositely, almost as strongly as the edges vary together, "
            "so the graph is not to be trusted. Hidden drivers are the usual cause, but none could "
            "be told apart from the graph. Remove any signal that the nodes are known to share."
        )
        yield Flaw("opposed nodes", message, True)
    elif found.method != "auto" and _unexplained(found) and not fits and _stray(problem, estimate):
        message = (
            f"Method {found.method!r} does not suit this covariance, so the graph is not to be "
            "trusted: it neither explains the covariance nor has the edges that stand out in the "
            'correlations. Unequal gains or noise are the usual cause. Use method="auto".'
        )
        yield Flaw("unsuited method", message, True)
    elif found.ambiguous:
        message = (
            "The graph is ambiguous, and not to be trusted: no model fits the data, and a "
            "clearly different graph comes about as close. Check the edges against other evidence."
        )
        yield Flaw("ambiguous", message, found.stage == "filter")
    elif found.stationary is False and found.stage != "markov" and (found.stationarity or 1) < 0.5:
        message = (
            "No model was found to fit the data, and this graph explains only "
            f"{found.stationarity:.0%} of the covariance's structure, so it is not to be trusted. "
            "More samples may help."
        )
        yield Flaw("poor fit", message, False)


def of_drivers(count: int) -> Iterator[Flaw]:
    """Hidden drivers that were found and left in."""
    if count:
        message = (
            f"The nodes share {count} hidden driver{'s' * (count > 1)}, such as a common signal or "
            "an artefact. That adds false edges and hides true ones, so the graph is not to be "
            'trusted. Pass clean=["drivers"] to remove what is shared.'
        )
        yield Flaw("drivers", message, True)


def of_nodes(found: Diagnostics, mode: PosedMode) -> Iterator[Flaw | str]:
    """Constant nodes, scales, copies and null directions: flaws, unless they were dealt with."""
    if len(mode.live) < len(mode.labels):
        dead = np.setdiff1d(np.arange(len(mode.labels)), mode.live).tolist()
        yield (
            "Nodes that are constant or always missing have no variance, and get no edges: "
            f"{listing(mode.labels[node] for node in dead)}. The others have the graph they would "
            "have without them."
        )
    if len(mode.live) < 3:
        return
    labels = [mode.labels[node] for node in mode.live.tolist()]
    variances = np.diag(mode.covariance)[mode.live]
    if (ratio := variances.max() / variances.min()) > UNEQUAL_VARIANCES:
        loud, quiet = labels[variances.argmax()], labels[variances.argmin()]
        yield _flaw_unless(
            mode.repairs or (not _unexplained(found) and not mode.singular),
            "scales",
            f"The variance of node {loud!r} is {ratio:.2g} times that of node {quiet!r}.",
            "This graph allows for that, but the loud nodes dominate the graph of any other mode.",
            "If the nodes are in different units, pass standardize=True.",
        )
    if copies := np.flatnonzero(np.bincount(mode.originals)[mode.originals] > 1).tolist():
        yield _flaw_unless(
            mode.repairs,
            "copies",
            "The covariance is singular or nearly so, because some nodes are identical up to "
            f"scale, or nearly: {listing(labels[node] for node in copies)}.",
            "Each set was solved as one node, whose edges its members share.",
            "Drop the copies.",
        )
    if not mode.singular:
        return
    if repair.has_few_samples(mode.problem):
        yield (
            "The covariance is singular, and was shrunk towards the identity. It takes more "
            "samples than nodes to avoid that."
        )
    elif mode.repairs or not (copies or ratio > repair.OTHER_UNITS):
        yield _flaw_unless(
            not mode.problem.n_null,
            "singular",
            "The covariance is singular: some nodes are combinations of others, as when channels "
            "sum to zero, a grid was interpolated, or samples repeat.",
            "The directions without variance were filled in.",
            'Drop any node that was made from others. Only method="auto" allows for a zero sum.',
        )


def _flaw_unless(handled: bool, kind: str, fact: str, handling: str, fix: str) -> Flaw | str:
    if handled:
        return f"{fact} {handling} {fix}"
    return Flaw(kind, f"{fact} The graph is therefore not to be trusted. {fix}", True)


def _unexplained(found: Diagnostics) -> bool:
    return found.stage not in ("filter", "markov") and (found.stationarity or 0) < 0.9


def _stray(problem: Problem, estimate: Estimate) -> bool:
    return agreement(estimate.weights, log.solve_standardized(problem).weights) < SIMILAR


def _widely_opposed(problem: Problem) -> bool:
    entries = log.centred_logarithm(problem)
    size, noise = log.negative_size(entries), problem.most_noise or np.inf
    return bool(size > OPPOSED * np.median(entries.max(axis=1)) and size > 2 * np.sqrt(noise))


def _mostly_negative(entries: Array) -> bool:
    return bool(np.median(-entries.min(axis=1)) > 2 * np.median(entries.max(axis=1)))
