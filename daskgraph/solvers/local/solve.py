"""From scored candidates to a graph and its diagnostics; and the same from a covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from daskgraph.errors import listing
from daskgraph.flaws import Flaw
from daskgraph.solvers import checks
from daskgraph.solvers.local import edges, patches, screening
from daskgraph.solvers.local.edges import Cut, Pairs
from daskgraph.solvers.mode import ModeInput
from daskgraph.solvers.problem import Array, Indices, check_semidefinite, correlations
from daskgraph.solvers.trust.diagnostics import Diagnostics
from daskgraph.solvers.trust.verdict import verdict

SMALL_NODES = 64  # a mode of at most two patches gains nothing by them
PROBES = 500  # patches solved for each half of the samples too, which gives their agreement to 0.02
CHECKED_NODES = 500  # a covariance is checked on so many, since all would take P³ steps
# With this share of false edges, about as many true ones again are too weak to be found.
DOUBTFUL_SHARE = 0.05


@dataclass(frozen=True)
class Scored:
    """A mode's candidate pairs. Their nodes are numbered by their places in `live`."""

    pairs: Pairs
    live: Indices
    n_nodes: int
    n_fibres: float | None
    n_common: int = 0  # signals that were taken out
    halves: Sequence[Pairs] = ()  # the probes' pairs, scored in each half of the samples
    n_effective: float | None = None
    missed: float = 0  # the share of the edges that were too weak for screening on a sketch


@dataclass(frozen=True)
class SparseSolution:
    """A graph with heaviest edge 1, and on the same scale the scores of all the candidates."""

    adjacency: csr_array
    diagnostics: Diagnostics
    scores: csr_array


def probes_of(n_nodes: int) -> Indices:
    """The nodes whose patches show how well the graph reproduces."""
    return np.sort(np.random.default_rng(0).permutation(n_nodes)[:PROBES])


def suits(mode: ModeInput, method: str) -> bool:
    """Whether `method` would solve this covariance patch by patch."""
    size = len(mode.covariance) if isinstance(mode.covariance, np.ndarray) else 0
    n_fibres, n_effective = checks.checked_counts(mode.n_samples, mode.n_effective)
    # The count of independent fibres is cautious. With twice as many fibres as nodes, of whatever
    # kind, the logarithm of the whole covariance does as well.
    outnumbered = n_fibres is not None and size > max(n_effective or n_fibres, n_fibres / 2)
    return size > SMALL_NODES and (method == "local" or (method == "auto" and outnumbered))


def solve_covariance(mode: ModeInput, method: str) -> SparseSolution:
    """Screen, score and judge a covariance that is in memory."""
    scored = _score_covariance(mode)
    return conclude(scored, method, checks.checked_labels(mode.labels, scored.n_nodes), mode.flaws)


def _score_covariance(mode: ModeInput) -> Scored:
    covariance = checks.checked_covariance(mode.covariance)
    n_fibres, n_effective = checks.checked_counts(mode.n_samples, mode.n_effective)
    live = np.flatnonzero(checks.nodes_that_vary(covariance))
    if len(live) < 3:
        return Scored(Pairs.none(), live, len(covariance), n_fibres)
    matrix = correlations(covariance[np.ix_(live, live)])
    step = -(-len(live) // CHECKED_NODES)
    check_semidefinite(np.linalg.eigvalsh(matrix[::step, ::step]).astype(float))
    common = screening.common_directions(matrix, len(live), n_fibres)
    matrix = _without(matrix, common)
    count = screening.candidate_count(len(live), n_fibres)
    near = screening.patches_of(screening.screen_matrix(matrix, count))
    pairs, halves = _scored_in(matrix, near).once(len(live)), []
    scale = np.diag(covariance)[live] ** -0.5
    for half, _ in mode.halves or ():
        matrix = _without(np.asarray(half)[np.ix_(live, live)] * scale * scale[:, None], common)
        halves.append(_scored_in(matrix, near[probes_of(len(live))]))
    return Scored(pairs, live, len(covariance), n_fibres, common.shape[1], halves, n_effective)


def _without(matrix: Array, common: Array) -> Array:
    """The correlations of what is left once the `common` directions are projected out."""
    if common.size:
        matrix = matrix - common @ (common.T @ matrix)
        matrix -= matrix @ common @ common.T
    scale = np.diag(matrix).clip(patches.LEAST_EIGENVALUE) ** -0.5
    return matrix * scale * scale[:, None]


def _scored_in(matrix: Array, near: screening.Patches) -> Pairs:
    return Pairs.from_centres(near, patches.score(patches.sums_in(matrix, near)))


def conclude(
    scored: Scored, method: str, labels: Sequence[object], known: Sequence[Flaw] = ()
) -> SparseSolution:
    """Choose the edges and judge them. `known` are the flaws that were found in the samples."""
    pairs, size = scored.pairs, len(scored.live)
    cut = edges.select(pairs, size, scored.n_fibres)
    agreement = None
    if scored.halves and scored.n_fibres:
        agreement = edges.agreement(scored.halves, pairs.heaviest(size), scored.n_fibres)
    found = Diagnostics(
        method,
        "local",
        _reason(scored),
        n_samples=scored.n_fibres,
        n_effective=scored.n_effective,
        significant=cut.significant,
        too_few_samples=cut.false_share > DOUBTFUL_SHARE,
        reproducibility=agreement,
    )
    remarks: list[Flaw | str] = [*known, *_flaws(found, cut)]
    if scored.missed > 2 * DOUBTFUL_SHARE:
        message = (
            f"Many edges are too weak for the local solve to screen: at least {scored.missed:.0%} "
            "are missing, so the graph is not to be trusted. More memory allows a finer screening. "
            "Or coarsen the mode, or learn a part of it."
        )
        remarks.append(Flaw("weak edges", message, True))
    if dead := np.setdiff1d(np.arange(scored.n_nodes), scored.live).tolist():
        remarks.append(
            f"{len(dead):,} of the nodes are constant or always missing, so they have no variance "
            f"and get no edges: {listing(labels[node] for node in dead)}."
        )
    found = verdict(found, remarks)
    unit = pairs.scores[cut.chosen].max(initial=0) or np.abs(pairs.scores).max(initial=0) or 1
    weights = pairs.scores.astype(np.float64) / float(unit)
    pairs = Pairs(scored.live[pairs.first], scored.live[pairs.second], weights, pairs.correlations)
    return SparseSolution(
        pairs.matrix(scored.n_nodes, cut.chosen), found, pairs.matrix(scored.n_nodes)
    )


def _reason(scored: Scored) -> str:
    reason = (
        "The edges are the entries that stand out in the logarithm of the correlations, "
        "computed for each node among its most correlated nodes."
    )
    if count := scored.n_common:
        reason += f" What the whole mode shares was set aside: {count} signal{'s' * (count > 1)}."
    return reason


def _flaws(found: Diagnostics, cut: Cut) -> Iterator[Flaw]:
    if cut.mostly_negative:
        message = (
            "The strongest dependences are negative, and the local solve keeps only positive "
            "ones, so the graph is not to be trusted. If neighbours vary oppositely, learn a "
            'part of the mode with method="robust".'
        )
        yield Flaw("negative dependence", message, True)
    elif not cut.significant:
        message = (
            "No edge is significant: strong negative correlations are about as many as positive "
            "ones, as among independent nodes, so the graph is not to be trusted. Either the data "
            "are noise, or too few samples are independent of each other, or the nodes' signs "
            "are arbitrary."
        )
        yield Flaw("not significant", message, True)
    elif found.too_few_samples:
        message = (
            f"There are too few samples to tell many of the edges from noise: about "
            f"{cut.false_share:.0%} are false, and more are missed. Use more samples."
        )
        yield Flaw("too few samples", message, False)
