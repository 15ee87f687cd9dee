"""From the probe of all cells and the regression's sums to the transform that cleans the data.

A transform has several numbers for each cell. On a cluster they are made by a worker, and stay held
there for the passes that follow.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from daskgraph.cleaning.inspection import Probed
from daskgraph.cleaning.recipe import Recipe
from daskgraph.runtime.tasks import apply, fetch
from daskgraph.streaming.anomalies import Transform
from daskgraph.streaming.batches import Array
from daskgraph.streaming.summary import assemble

_BY_CELL = ("level", "bounds", "coefficients", "limit")


class Fitting:
    """One group's mends. The probe and the regression's total may be held."""

    def __init__(self, recipe: Recipe, probed: Probed) -> None:
        self.recipe, self.probed = recipe, probed
        self.of_probe = apply(_before_fit, recipe, probed)

    def for_regression(self) -> Transform:
        return _opened(apply(_with_members, self.of_probe, self.probed))

    def finish(self, total: Any, shape: tuple[int, ...]) -> tuple[Transform, Array, Array]:
        """Return the whole transform, and each cell's count and variance of what it leaves."""
        fit = apply(assemble, total, shape)
        fitted = apply(_after_fit, self.recipe, self.of_probe, fit, self.probed)
        count, variance = fetch(apply(_count_and_variance, fit))
        return _opened(fitted), count, variance


def _before_fit(recipe: Recipe, probed: Probed) -> Transform:
    return recipe.before_fit(probed.values, probed.probe.samples)


def _after_fit(recipe: Recipe, transform: Transform, fit: dict, probed: Probed) -> Transform:
    fitted = recipe.after_fit(transform, fit, probed.values, probed.probe.samples)
    return _with_members(fitted, probed)


def _with_members(transform: Transform, probed: Probed) -> Transform:
    """The probe has lost each member's level already, and the data have not."""
    if probed.levels is None:
        return transform
    return replace(transform, level=probed.levels + np.asarray(transform.level))


def _count_and_variance(fit: dict) -> tuple[Array, Array]:
    return fit["count"], fit["variance"]


def _opened(transform: Transform) -> Transform:
    """Bring a held transform here, but for its arrays."""
    arrays = {name: apply(getattr, transform, name) for name in _BY_CELL}
    return replace(fetch(apply(_without_arrays, transform)), **arrays)


def _without_arrays(transform: Transform) -> Transform:
    return replace(transform, level=None, bounds=None, coefficients=None, limit=None)
