"""The stationary model C = g(S) at one graph: its likelihood, its score and its derivatives.

S is the adjacency W, or minus the Laplacian, W - D. The Gaussian deviance of the model is
n (tr(g(S)⁻¹C) - log det(g(S)⁻¹C) - P), which is χ²-distributed if the model holds. Deviances
here are per sample, so that the noise 1/n is their unit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from daskgraph.solvers.auto.prior import EdgePrior, support_cost
from daskgraph.solvers.auto.response import fit_response
from daskgraph.solvers.problem import Array, Indices, Problem

# Up to this size a step takes a millisecond or so, and a search need not economise.
SMALL_NODES = 100


def implied_noise(problem: Problem, deviance: Array | float, n_parameters: Array | float) -> Array:
    """The noise that a residual deviance implies: dependent samples leave more than 1/n."""
    freedom = np.maximum(problem.n_entries - n_parameters, 1)
    return np.maximum(deviance / freedom, problem.least_noise)


def filter_cost(
    problem: Problem, deviance: Array | float, degree: Array | float, n_edges: int
) -> Array:
    """Minus twice the log likelihood at the noise implied, plus a BIC charge for the filter."""
    variance = implied_noise(problem, np.minimum(deviance, 1e100), n_edges + degree)
    misfit = deviance / variance + problem.n_entries * np.log(variance / problem.least_noise)
    return misfit + degree * np.log1p(problem.signal / variance)


@dataclass(frozen=True)
class EdgeList:
    """Weights on pairs of nodes (rows < cols), and which operator of them the filter acts on."""

    rows: Indices
    cols: Indices
    weights: Array
    laplacian: bool

    @classmethod
    def of(cls, adjacency: Array, laplacian: bool) -> "EdgeList":
        """List the edges of an adjacency matrix."""
        rows, cols = np.nonzero(np.triu(adjacency, 1))
        return cls(rows, cols, adjacency[rows, cols] / adjacency.max(), laplacian)

    def with_weights(self, weights: Array) -> "EdgeList":
        """The same pairs under other weights."""
        return EdgeList(self.rows, self.cols, weights, self.laplacian)

    def key(self, size: int) -> tuple[bool, bytes]:
        """What identifies the operator and the edges, whatever their weights and order."""
        return self.laplacian, np.sort(self.rows * size + self.cols).tobytes()

    def pruned(self) -> "EdgeList":
        """The pairs of positive weight."""
        keep = self.weights > 0
        return EdgeList(self.rows[keep], self.cols[keep], self.weights[keep], self.laplacian)

    def adjacency(self, size: int, dtype: DTypeLike = float) -> Array:
        """The symmetric matrix of weights."""
        matrix = np.zeros((size, size), dtype)
        matrix[self.rows, self.cols] = matrix[self.cols, self.rows] = self.weights
        return matrix

    def shift(self, size: int, dtype: DTypeLike = float) -> Array:
        """The operator S."""
        matrix = self.adjacency(size, dtype)
        if self.laplacian:
            np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix


def pair_sums(matrix: Array, laplacian: bool) -> Array:
    """Turn a gradient in S into one in the weights."""
    half_diagonal = np.diag(matrix) / 2
    return matrix - np.add.outer(half_diagonal, half_diagonal) if laplacian else matrix


def best_model(problem: Problem, weights: Array) -> "Model":
    """The graph with the operator, adjacency or Laplacian, under which it leaves less."""
    models = (Model(problem, EdgeList.of(weights, laplacian)) for laplacian in (False, True))
    return min(models, key=lambda model: model.deviance)


class Model:
    """A graph with the filter that suits it best. A lower `score` is a likelier graph."""

    def __init__(self, problem: Problem, graph: EdgeList) -> None:
        self.problem, self.graph = problem, graph
        self.size, self.n_edges = problem.size, len(graph.weights)
        frequencies, self.basis = np.linalg.eigh(graph.shift(self.size))
        rotated = self.basis.T @ problem.covariance @ self.basis
        variances = np.diag(rotated).copy()
        # The part of the deviance that no filter removes, since it is due to the eigenvectors.
        misalignment = max(np.log(variances).sum() - problem.log_determinant, 0)
        self.response = fit_response(
            frequencies,
            variances,
            lambda rest, degree: filter_cost(problem, misalignment + rest, degree, self.n_edges),
        )
        ratios = variances / self.response.values
        self.deviance = float(misalignment + (ratios - 1 - np.log(ratios)).sum())
        self.n_parameters = self.n_edges + self.response.degree
        self.variance = float(implied_noise(problem, self.deviance, self.n_parameters))

        scale = self.response.values**-0.5
        self.residual = rotated * np.outer(scale, scale)
        np.fill_diagonal(self.residual, ratios - 1)
        self.sensitivity = self.response.sensitivity(frequencies)

    @property
    def freedom(self) -> int:
        """The degrees of freedom left to test the model with."""
        return self.problem.n_entries - self.n_parameters

    @property
    def misfit(self) -> float:
        """The deviance per degree of freedom: near 1 if the model holds on independent samples."""
        return self.deviance / max(self.freedom, 1) / self.problem.least_noise

    @property
    def unexplained(self) -> float:
        """The deviance as a share of that of white noise."""
        return self.deviance / self.problem.signal

    @property
    def gain(self) -> float:
        """How far the score is below that of white noise."""
        return float(filter_cost(self.problem, self.problem.signal, 0, 0)) - self.score

    @cached_property
    def information(self) -> Array:
        """About the Fisher information of one sample on each entry of S."""
        squares = self.basis**2
        information = squares @ self.sensitivity**2 @ squares.T
        return np.maximum(information, 1e-12 * information.max() + 1e-100)

    @cached_property
    def weight_variances(self) -> Array:
        """The sampling variance of each weight, were the others known."""
        return self.variance / self.information[self.graph.rows, self.graph.cols]

    @cached_property
    def prior(self) -> EdgePrior:
        """The distribution of weights that this graph suggests."""
        return EdgePrior.of(self.graph.weights, self.weight_variances, self.problem.n_pairs)

    @cached_property
    def score(self) -> float:
        """Minus twice the log posterior probability of the graph, up to a constant."""
        fit = filter_cost(self.problem, self.deviance, self.response.degree, self.n_edges)
        weights = self.prior.weight_cost(self.graph.weights, self.weight_variances).sum()
        return float(fit + weights + support_cost(self.n_edges, self.problem.n_pairs))

    @cached_property
    def descent(self) -> Array:
        """The direction of S in which the deviance falls fastest."""
        return self._pull_back(self.residual.copy(), self.basis, self.sensitivity)

    def curvature(self, change: EdgeList) -> Array:
        """The Hessian of the deviance in S, times a small change of the graph."""
        basis, sensitivity = self._in_low_precision
        moved = basis.T @ change.shift(self.size, basis.dtype) @ basis
        moved *= sensitivity
        return self._pull_back(moved, basis, sensitivity)

    def scores(self) -> Array:
        """The weight of each edge, and for any other pair the weight it would take if it could."""
        pull = pair_sums(self.descent, self.graph.laplacian) / self.information
        weights = self.graph.adjacency(self.size)
        return np.where(weights > 0, weights, pull)

    @cached_property
    def _in_low_precision(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """A step is needed to two digits only, which float32 gives in half the time."""
        if self.size <= SMALL_NODES:
            return self.basis, self.sensitivity
        # The tails of local eigenvectors would multiply to denormal numbers, which are slow.
        basis = self.basis.astype(np.float32) * (np.abs(self.basis) > 1e-7)
        return basis, self.sensitivity.astype(np.float32)

    def _pull_back(self, whitened: Array, basis: Array, sensitivity: Array) -> Array:
        """From a change of the whitened model to one of S, less what the filter absorbs."""
        diagonal, freedom = np.diag(whitened), self.response.freedom
        np.fill_diagonal(whitened, diagonal - freedom @ (diagonal @ freedom))
        whitened *= sensitivity
        return basis @ whitened @ basis.T
