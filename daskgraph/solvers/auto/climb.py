"""Climb from a starting graph to the likeliest sparse graph and filter nearby.

Each step is one of Fisher scoring on the weights, which also adds and drops edges.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from daskgraph.solvers.auto.effort import HESSIAN_PRODUCT, MODEL, Effort
from daskgraph.solvers.auto.model import SMALL_NODES, EdgeList, Model, implied_noise, pair_sums
from daskgraph.solvers.problem import Array, Mask

MAX_STEPS = 50
# A climb is given up if this many more steps like the last would not reach its goal.
PATIENCE = 5
# The true graph leaves up to this misfit, when there are hardly more samples than nodes.
TRUE_MISFIT = 2

# The step is taken on a linearised model, so there is no use in solving for it precisely.
CG_TOLERANCE = 0.03
CG_STEPS = 15
# Levenberg's damping, for the directions that the data leave free.
DAMPING = 1e-4


@dataclass(frozen=True, eq=False)
class FilterFit:
    """Where a climb ended. It keeps no matrices, so that many fits can be compared."""

    graph: EdgeList
    degree: int
    turns: int  # of the response, between rising and falling
    score: float
    gain: float  # how far the score is below that of white noise
    misfit: float  # deviance per degree of freedom
    freedom: int
    unexplained: float  # deviance as a share of that of white noise
    clearance: float  # the weight that nine edges in ten exceed, in standard errors
    converged: bool
    steps: int

    @property
    def sparse(self) -> bool:
        """Whether as many degrees of freedom are left to test the graph as it has edges."""
        return self.freedom >= len(self.graph.weights)


def climb(
    model: Model, effort: Effort, rival_score: float = math.inf, max_misfit: float = math.inf
) -> FilterFit:
    """Improve the model until it settles, or plainly will miss one of the two goals."""
    entries = model.problem.n_entries
    for step in range(1, MAX_STEPS + 1):
        if not effort.allows(3 * MODEL):
            return _summarise(model, True, step - 1)
        before, edges = model.score, model.graph.key(model.size)
        model = _improved(model, effort)
        # Once a large graph keeps its edges and nearly fits, more steps only polish the weights.
        polishing = model.misfit <= TRUE_MISFIT and model.graph.key(model.size) == edges
        if model.size > SMALL_NODES and polishing:
            return _summarise(model, True, step)
        progress = before - model.score
        # While the misfit is large, the score falls by `entries` for each factor e of misfit.
        excess = entries * math.log(max(model.misfit / max_misfit, 1))
        to_go = max(model.score - rival_score, excess)
        if progress < max(0.5, entries / 1000) or PATIENCE * progress < to_go:
            return _summarise(model, True, step)
    return _summarise(model, False, MAX_STEPS)


def unweighted(graph: EdgeList, n_pairs: int) -> EdgeList:
    """Split all pairs into heavy and light by Otsu's rule, and give the heavy ones weight 1."""
    ranked = -np.sort(-graph.weights)
    counts = np.arange(1, len(ranked) + 1)
    excess = ranked.cumsum() - counts * ranked.sum() / n_pairs
    separation = excess**2 / (counts * np.maximum(n_pairs - counts, 1))
    cut = ranked[np.argmax(separation)]
    return graph.with_weights(1.0 * (graph.weights >= cut * (1 - 1e-9))).pruned()


def _improved(model: Model, effort: Effort) -> Model:
    """The model after the first step that lowers the score, or else the model itself."""
    graph = _with_candidates(model)
    joint = _joint_step(model, graph, effort)
    # Too bold a step may still point the right way, so half of it is tried last.
    for weights in (joint, _separate_step(model, graph), (graph.weights + joint) / 2):
        if weights.max() > 0 and not np.array_equal(weights, graph.weights):
            effort.spend(MODEL)
            trial = Model(model.problem, graph.with_weights(weights).pruned())
            if trial.score < model.score:
                return trial
            del trial  # free its matrices before the next is built
    return model


def _summarise(model: Model, converged: bool, steps: int) -> FilterFit:
    sizes = np.sort(model.graph.weights / np.sqrt(model.weight_variances))
    return FilterFit(
        graph=model.graph,
        degree=model.response.degree,
        turns=model.response.turns,
        score=model.score,
        gain=model.gain,
        misfit=model.misfit,
        freedom=model.freedom,
        unexplained=model.unexplained,
        clearance=float(sizes[len(sizes) // 10]),
        converged=converged,
        steps=steps,
    )


def _separate_step(model: Model, graph: EdgeList) -> Array:
    """Judge each pair as if the others stayed as they are.

    Where pairs can stand in for each other, this keeps edges that the joint step finds too vague.
    """
    information = model.information[graph.rows, graph.cols]
    weights = graph.weights + _at_pairs(model.descent, graph) / information
    kept = model.prior.evidence(weights, model.variance / information) > 0
    return np.where(kept, np.where(graph.weights > 0, graph.weights, weights), 0)


def _with_candidates(model: Model) -> EdgeList:
    """Add, at weight 0, the pairs that the residual pulls on hardest: about half as many again."""
    graph = model.graph
    pull = np.triu(pair_sums(model.descent, graph.laplacian) / np.sqrt(model.information), 1)
    pull[graph.rows, graph.cols] = 0
    room = min(max(model.size, model.n_edges // 2), pull.size - 1)
    cut = max(np.partition(pull, -room - 1, axis=None)[-room - 1], 0)
    rows, cols = np.nonzero(pull > cut * (1 + 1e-9))
    return EdgeList(
        np.concatenate([graph.rows, rows]),
        np.concatenate([graph.cols, cols]),
        np.concatenate([graph.weights, np.zeros(len(rows))]),
        graph.laplacian,
    )


def _at_pairs(matrix: Array, graph: EdgeList) -> Array:
    """The entries of `pair_sums` at the graph's pairs."""
    values, diagonal = matrix[graph.rows, graph.cols], np.diag(matrix)
    if graph.laplacian:
        values -= (diagonal[graph.rows] + diagonal[graph.cols]) / 2
    return values


def _scale_constraint(model: Model, graph: EdgeList) -> Array:
    """The filter absorbs any rescaling of the graph. Adding ggᵀ to the Hessian pins the scale."""
    weighted = model.information[graph.rows, graph.cols] * graph.weights
    return weighted / np.sqrt(weighted @ graph.weights)


def _variance_after(model: Model, gain: float, graph: EdgeList) -> float:
    """The noise that will be left once a step has removed `gain` from the deviance."""
    # Far from the optimum the linearised model promises too much.
    deviance = max(model.deviance - gain, model.deviance / 100)
    return float(implied_noise(model.problem, deviance, len(graph.weights) + model.response.degree))


def _joint_step(model: Model, graph: EdgeList, effort: Effort) -> Array:
    """Solve by conjugate gradients, drop every doubtful edge at once, and solve again."""
    constraint, gradient = _scale_constraint(model, graph), _at_pairs(model.descent, graph)
    information = model.information[graph.rows, graph.cols]

    def hessian_times(step: Array) -> Array:
        effort.spend(HESSIAN_PRODUCT)
        product = _at_pairs(model.curvature(graph.with_weights(step)), graph)
        return product + constraint * (constraint @ step) + DAMPING * information * step

    def solve(right_side: Array, free: Mask, floor: float = 0) -> Array:
        scale, shape = free / np.sqrt(information), (len(free), len(free))  # Jacobi's scaling
        operator = LinearOperator(shape, lambda x: scale * hessian_times(scale * x), dtype=float)
        limits = {"rtol": CG_TOLERANCE, "atol": floor, "maxiter": CG_STEPS}
        return scale * cg(operator, scale * right_side, **limits)[0]

    step = solve(gradient, np.ones(len(gradient), dtype=bool))
    variances = _variance_after(model, float(step @ gradient), graph) / information
    kept = model.prior.evidence(graph.weights + step, variances) > 0
    step = np.where(kept, step, -graph.weights)
    precise_enough = CG_TOLERANCE * float(np.linalg.norm(gradient / np.sqrt(information)))
    step += solve(gradient - hessian_times(step), kept, precise_enough)
    return (graph.weights + step).clip(0)
