"""Test a covariance and its graph for flaws. A remark that is only text casts no doubt."""

from collections.abc import Iterator

import numpy as np

from daskgraph.errors import listing
from daskgraph.flaws import Flaw, flaw_or_note, make_flaw, note_on_constant_nodes
from daskgraph.solvers import log, repair
from daskgraph.solvers.mode import PosedMode
from daskgraph.solvers.problem import Array, Estimate, Problem, agreement
from daskgraph.solvers.trust.diagnostics import Diagnostics

# Variances this far apart are more likely a matter of units than of the graph.
UNEQUAL_VARIANCES = 1e3
# The halves of pure noise share each of their heavy pairs about as often as a coin falls heads, so
# it takes this many edges to rule out chance at one in a thousand.
EDGES_BEYOND_CHANCE = 10
# A method's graph that shares less than this with that of the correlations is another graph.
SIMILAR = 0.8
# A background of this share of an edge lifts one pair in forty over the cut, at half an edge.
OPPOSED = 1 / 4
# These take every eigenvector as given, though within a repeated eigenvalue it is arbitrary.
RIGID_METHODS = ("ialm", "spectemp")


def of_solve(diagnostics: Diagnostics, estimate: Estimate) -> Iterator[Flaw | str]:
    """What is wrong with an answer, or with the method that gave it."""
    size, method = len(estimate.weights), diagnostics.method
    if method in RIGID_METHODS and diagnostics.repeated_eigenvalues > size / 2:
        yield (
            f"{diagnostics.repeated_eigenvalues} of the {size} eigenvalues are repeated, to within "
            f"sampling error, which methods such as {method!r} make no allowance for. The "
            'methods "auto" and "robust" do.'
        )
    if size < 3:
        yield make_flaw("trivial")
    elif not estimate.weights.any():
        yield make_flaw("empty")
    if not diagnostics.converged:
        is_search = method == "auto" and diagnostics.stage != "robust"
        name = "not converged: auto" if is_search else "not converged"
        yield make_flaw(name, iterations=diagnostics.iterations)


def of_noise(diagnostics: Diagnostics, estimate: Estimate) -> Iterator[Flaw]:
    """The gravest sign, if any, that the edges are sampling error."""
    halves_may_agree_by_chance = bool(np.count_nonzero(estimate.weights) < 2 * EDGES_BEYOND_CHANCE)
    if diagnostics.significant is False:
        yield make_flaw("not significant", severe=halves_may_agree_by_chance)
    elif diagnostics.significant is None and not _explains_covariance(diagnostics):
        yield make_flaw("not significant: uncounted", severe=halves_may_agree_by_chance)
    elif diagnostics.too_few_samples:
        evidence = f"{diagnostics.n_samples:,.0f} for {len(estimate.weights)} nodes"
        yield make_flaw("too few samples", evidence=evidence)


def of_model(diagnostics: Diagnostics, problem: Problem, estimate: Estimate) -> Iterator[Flaw]:
    """The gravest sign, if any, that the method's assumptions do not hold."""
    if diagnostics.significant is False:
        return
    method, stage = diagnostics.method, diagnostics.stage
    unexplained = not _explains_covariance(diagnostics)
    # A rival graph is a lesser doubt if the model that it rivals was rejected and not used.
    if diagnostics.ambiguous and (diagnostics.stationary is not False or stage == "filter"):
        yield make_flaw("ambiguous", severe=True)
    elif unexplained and stage == "log" and _mostly_negative(estimate.scores):
        yield make_flaw("negative dependence")
    elif unexplained and stage == "log" and _widely_opposed(problem):
        yield make_flaw("opposed nodes")
    elif unexplained and method != "auto" and _differs_from_correlations(problem, estimate):
        yield make_flaw("unsuited method", method=method)
    elif diagnostics.ambiguous:
        yield make_flaw("ambiguous")


def of_drivers(count: int) -> Iterator[Flaw]:
    """Hidden drivers that were found and left in."""
    if count:
        yield make_flaw("drivers", drivers=f"{count} hidden driver{'s' * (count > 1)}")


def of_nodes(diagnostics: Diagnostics, mode: PosedMode) -> Iterator[Flaw | str]:
    """Constant nodes, scales, copies and null directions: flaws, unless they were dealt with."""
    constant = np.setdiff1d(np.arange(len(mode.labels)), mode.live).tolist()
    if faint := [node for node in constant if mode.covariance[node, node] > 0]:
        yield make_flaw("scales: faint", nodes=listing(mode.labels[node] for node in faint))
        constant = sorted({*constant} - {*faint})
    if constant:
        yield note_on_constant_nodes(constant, mode.labels)
    if len(mode.live) < 3:
        return
    labels = [mode.labels[node] for node in mode.live.tolist()]
    variances = np.diag(mode.covariance)[mode.live]
    ratio = variances.max() / variances.min()
    if ratio > UNEQUAL_VARIANCES:
        handled = mode.repairs or (_explains_covariance(diagnostics) and not mode.singular)
        loud, quiet = labels[variances.argmax()], labels[variances.argmin()]
        yield flaw_or_note("scales", handled=handled, loud=loud, quiet=quiet, ratio=ratio)
    copies = np.flatnonzero(np.bincount(mode.originals)[mode.originals] > 1).tolist()
    if copies:
        nodes = listing(labels[node] for node in copies)
        yield flaw_or_note("copies", handled=mode.repairs, nodes=nodes)
    if not mode.singular:
        return
    if repair.has_few_samples(mode.problem):
        yield (
            "The covariance is singular, and was shrunk towards the identity. It takes more "
            "samples than nodes to avoid that."
        )
    elif mode.repairs or not (copies or ratio > repair.OTHER_UNITS):
        yield flaw_or_note("singular", handled=not mode.problem.n_null)


def _explains_covariance(diagnostics: Diagnostics) -> bool:
    return diagnostics.stage in ("filter", "markov") or (diagnostics.stationarity or 0) >= 0.9


def _differs_from_correlations(problem: Problem, estimate: Estimate) -> bool:
    return agreement(estimate.weights, log.solve_standardized(problem).weights) < SIMILAR


def _widely_opposed(problem: Problem) -> bool:
    """Whether the negative entries of log C are large beside both the edges and the noise."""
    entries = log.centred_logarithm(problem)
    size, noise = log.negative_size(entries), problem.most_noise or np.inf
    return bool(size > OPPOSED * np.median(entries.max(axis=1)) and size > 2 * np.sqrt(noise))


def _mostly_negative(entries: Array) -> bool:
    return bool(np.median(-entries.min(axis=1)) > 2 * np.median(entries.max(axis=1)))
