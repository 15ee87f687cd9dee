"""From scored candidates to a graph and its diagnostics; and the same from a covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from daskgraph.errors import listing
from daskgraph.flaws import Flaw, flaw_or_note, make_flaw, note_on_constant_nodes
from daskgraph.solvers import checks
from daskgraph.solvers.local import edges, patches, screening
from daskgraph.solvers.local.audit import Audit
from daskgraph.solvers.local.copies import Copies
from daskgraph.solvers.local.edges import Cut, Pairs
from daskgraph.solvers.mode import ModeInput
from daskgraph.solvers.problem import Array, Indices, Mask, check_semidefinite, correlations
from daskgraph.solvers.trust.diagnostics import Diagnostics
from daskgraph.solvers.trust.verdict import verdict

Search = Literal["near", "all"]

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
    search: Search = "all"
    audit: Audit | None = None  # of the windows, even if all pairs were screened after it


@dataclass(frozen=True)
class SparseSolution:
    """A graph with heaviest edge 1, and on the same scale the scores of all the candidates."""

    adjacency: csr_array
    diagnostics: Diagnostics
    scores: csr_array
    unit: float  # the strength that has a score of 1

    @property
    def strengths(self) -> csr_array:
        """The scores before they were scaled. The two matrices share their indices."""
        scores = self.scores
        return csr_array((scores.data * self.unit, scores.indices, scores.indptr), scores.shape)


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
    # Only correlations are used, so no node is too faint.
    live = np.flatnonzero(checks.nodes_that_vary(covariance) | (np.diag(covariance) > 0))
    if len(live) < 3:
        return Scored(Pairs.none(), live, len(covariance), n_fibres)
    matrix = correlations(covariance[np.ix_(live, live)])
    step = -(-len(live) // CHECKED_NODES)
    check_semidefinite(np.linalg.eigvalsh(matrix[::step, ::step]).astype(float))
    common = screening.common_directions(matrix, len(live), n_fibres)
    matrix = _without(matrix, common)
    count = screening.candidate_count(len(live), n_fibres)
    near = screening.patches_of(screening.screen_matrix(matrix, count), range(len(live)))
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
    copies = Copies.among(scored.pairs, len(scored.live))
    pairs = copies.merge(scored.pairs)
    cut = edges.select(pairs, copies.count, scored.n_fibres)
    reproducibility = None
    if scored.halves and scored.n_fibres and copies.count:
        halves, heaviest = map(copies.merge, scored.halves), pairs.heaviest(copies.count)
        reproducibility = edges.reproducibility(list(halves), heaviest, scored.n_fibres)
    diagnostics = Diagnostics(
        method,
        "local",
        _reason(scored),
        n_samples=scored.n_fibres,
        n_effective=scored.n_effective,
        significant=cut.significant,
        too_few_samples=cut.false_share > DOUBTFUL_SHARE,
        singular=copies.count < len(scored.live) or pairs.n_null > 0,
        reproducibility=reproducibility,
        search=scored.search,
        audited=scored.audit.nodes if scored.audit else None,
        far_edges=scored.audit.far_edges if scored.audit else None,
    )
    remarks = [*known, *_flaws_of_edges(scored, cut), *_of_nodes(scored, copies, pairs, labels)]
    unit = pairs.scores[cut.chosen].max(initial=0) or np.abs(pairs.scores).max(initial=0) or 1

    def on_all_nodes(chosen: Mask | slice) -> csr_array:
        matrix = pairs.matrix(copies.count, chosen)
        matrix.data = np.divide(matrix.data, float(unit), dtype=np.float64)
        matrix = copies.share_out(matrix)
        starts = matrix.indptr[scored.live.searchsorted(np.arange(scored.n_nodes + 1))]
        columns = scored.live.astype(matrix.indices.dtype)[matrix.indices]
        return csr_array((matrix.data, columns, starts), (scored.n_nodes, scored.n_nodes))

    adjacency, scores = on_all_nodes(cut.chosen), on_all_nodes(slice(None))
    return SparseSolution(adjacency, verdict(diagnostics, remarks), scores, float(unit))


def _reason(scored: Scored) -> str:
    reason = (
        "The edges are the entries that stand out in the logarithm of the correlations, "
        "computed for each node among its most correlated nodes."
    )
    count = scored.n_common
    if count:
        reason += f" What the whole mode shares was set aside: {count} signal{'s' * (count > 1)}."
    return reason + _of_search(scored)


def _of_search(scored: Scored) -> str:
    audit = scored.audit
    if audit is None:
        return ""
    compared = f"An audit compared {audit.nodes:,} nodes with all others, and found"
    found = f"{audit.far_edges:,} far edge{'s' * (audit.far_edges != 1)}"
    if scored.search == "all":
        return f" {compared} {found}, so all pairs were screened."
    searched = f" Each node was screened against those near it on the grid. {compared}"
    if audit.far_edges:
        return f"{searched} {found}{', no more than noise gives' * (not audit.has_failed)}."
    if audit.nodes == len(scored.live):
        return f"{searched} no far edge."
    return f"{searched} no far edge. Up to {3 / audit.nodes:.2%} of the nodes may still have one."


def _flaws_of_edges(scored: Scored, cut: Cut) -> Iterator[Flaw | str]:
    if cut.mostly_negative:
        yield make_flaw("negative dependence")
    elif not cut.significant:
        yield make_flaw("not significant", severe=True)
    elif cut.false_share > DOUBTFUL_SHARE:
        evidence = f"about {cut.false_share:.0%} are false, and more are missed"
        yield make_flaw("too few samples", evidence=evidence)
    if scored.missed > 2 * DOUBTFUL_SHARE:
        yield make_flaw("weak edges", missed=scored.missed)
    if flaw := far_edges_missed(scored):
        yield flaw if flaw.reproduces else flaw.message


def far_edges_missed(scored: Scored) -> Flaw | None:
    """What an audit found, if all pairs were not screened after it. A mild case is only a note."""
    if scored.search != "near" or not (scored.audit and scored.audit.has_failed):
        return None
    share = scored.audit.lost_share
    return make_flaw("far edges", severe=share >= DOUBTFUL_SHARE, share=100 * share)


def _of_nodes(
    scored: Scored, copies: Copies, merged: Pairs, labels: Sequence[object]
) -> Iterator[Flaw | str]:
    """Constant nodes, copies and zero sums, in the words that "auto" has for them."""
    constant = np.setdiff1d(np.arange(scored.n_nodes), scored.live).tolist()
    if constant:
        yield note_on_constant_nodes(constant, labels)
    copied = scored.live[copies.nodes].tolist()
    if copied:
        # Copies take up the places of other candidates. If most nodes have some, few are left.
        left = len(merged.scores) / copies.count / (len(scored.pairs.scores) / len(scored.live))
        nodes = listing(copied, labels=labels)
        yield flaw_or_note("copies", handled=left > 1 / 4, nodes=nodes)
    if merged.n_null:
        yield flaw_or_note("singular", handled=merged.n_null <= patches.MOST_FILLED)
