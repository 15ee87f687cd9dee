"""Unequal gains do not lead the default method to a graph that is contrived to explain them."""

import numpy as np
from scipy.linalg import expm
from scipy.stats import wishart

from daskgraph import synthetic
from daskgraph.solvers import solve_factor


def test_a_filter_that_only_explains_the_gains_is_not_taken():
    ring, gains = np.asarray(synthetic.ring(20), float), np.geomspace(1, 2, 20)
    exact = expm(0.4 * ring) * np.outer(gains, gains)
    solution = solve_factor(wishart.rvs(200, exact / 200, random_state=172), n_samples=200)
    np.testing.assert_array_equal(solution.adjacency > 0, ring > 0)
