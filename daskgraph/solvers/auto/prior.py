"""What an edge costs: a spike-and-slab prior on the weights, learned from the graph itself.

Costs and evidence are in units of deviance, which is minus twice a log probability.
"""

import math
from dataclasses import dataclass

import numpy as np

from daskgraph.solvers.problem import Array

# The share of edges whose weight is expected to be unlike the others', so that a light edge
# among equal ones survives if the data insist on it.
UNUSUAL = 0.1
# No weight is taken to be known better than this share of the typical one. Otherwise very precise
# data would patch the small errors of a polynomial filter with hair-thin edges.
PRECISION = 0.003


@dataclass(frozen=True)
class EdgePrior:
    """Weights are mostly N(mean, spread), and `sparsity` is the cost of placing one more edge."""

    mean: float
    spread: float
    sparsity: float

    @classmethod
    def of(cls, weights: Array, variances: Array, n_pairs: int) -> "EdgePrior":
        """Learn the prior from a graph's weights and their sampling variances."""
        count = len(weights)
        mean = weights.sum() / count
        spread = max(((weights - mean) ** 2 - variances).sum() / count, 0)
        odds = max((n_pairs - count + 1) / (count + 1), 1)
        # A handful of weights cannot show that the spread is nil.
        return cls(mean, spread + (mean / count) ** 2, 2 * math.log(odds))

    def weight_cost(self, weights: Array, variances: Array) -> Array:
        """The Occam factor of each weight: how much its posterior narrows the prior."""
        usual, unusual = self.spread + variances, self.mean**2 + self.spread + variances
        squares = (weights - self.mean) ** 2
        return -2 * np.logaddexp(
            np.log((1 - UNUSUAL) ** 2 * variances / usual) / 2 - squares / (2 * usual),
            np.log(UNUSUAL**2 * variances / unusual) / 2 - squares / (2 * unusual),
        )

    def evidence(self, weights: Array, variances: Array) -> Array:
        """Twice the log posterior odds that each estimate is an edge. Negative ones never are."""
        variances = np.maximum(variances, (PRECISION * self.mean) ** 2)
        cost = self.weight_cost(weights, variances) + self.sparsity
        return weights * np.abs(weights) / variances - np.maximum(cost, 0)


def support_cost(n_edges: int, n_pairs: int) -> float:
    """The cost of saying which pairs are edges. A dense graph gets no discount for few gaps."""
    count = min(n_edges, n_pairs / 2)
    return 2 * (
        math.lgamma(n_pairs + 1) - math.lgamma(count + 1) - math.lgamma(n_pairs - count + 1)
    )
