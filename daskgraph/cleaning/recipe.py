"""The cleaning that all cells share, and how it becomes a `Transform` for each cell."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskgraph.cleaning import regression
from daskgraph.cleaning.regression import Design
from daskgraph.errors import listing
from daskgraph.streaming.anomalies import RegionAnomalies, Transform
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.sweep import Region
from daskgraph.streaming.timeline import Timeline

# Normal noise goes this many deviations from its centre twice in a billion values.
OUTLYING = 6.0
# Four values in five lie within 1.28 deviations. Unlike the median distance, this spread survives
# data that are zero most of the time, and it is still unmoved by a fifth of outliers.
_BULK, _BULK_DEVIATIONS = 0.8, 1.2816


@dataclass(frozen=True, eq=False)
class Recipe:
    """What each step would do. `steps` are those that are taken."""

    timeline: Timeline
    given: Design  # the user's periods and regressors, which are always removed
    steps: frozenset[str] = frozenset()
    fill_values: tuple[float, ...] = ()
    frequencies: tuple[float, ...] = ()
    lag_one: float = 0.0

    def taking(self, steps: Iterable[str]) -> "Recipe":
        return replace(self, steps=frozenset(steps))

    @property
    def memory(self) -> float:
        """One share for all cells, which keeps the graph. Differences turn a shift into a spike."""
        return 1.0 if "shifts" in self.steps else self.lag_one * ("memory" in self.steps)

    @property
    def design(self) -> Design:
        frequencies = self.given.frequencies + self.frequencies * ("cycles" in self.steps)
        trend = "trend" in self.steps
        return replace(self.given, trend=trend, frequencies=frequencies, memory=self.memory)

    @property
    def changes_values(self) -> bool:
        design = self.design
        regresses = design.trend or design.frequencies or design.regressors is not None
        return bool(regresses or self.memory or "outliers" in self.steps)

    def decisions(self) -> dict[str, Any]:
        """What was decided from the data, in the types that JSON has. `following` takes it."""
        return {
            "steps": sorted(self.steps),
            "fill_values": [float(v) for v in self.fill_values * ("outliers" in self.steps)],
            "frequencies": [float(f) for f in self.frequencies * ("cycles" in self.steps)],
            "lag_one": float(self.lag_one * ("memory" in self.steps)),
        }

    def following(self, decisions: Mapping[str, Any]) -> "Recipe":
        lists = {name: tuple(decisions[name]) for name in ("fill_values", "frequencies")}
        return Recipe(
            self.timeline,
            self.given,
            frozenset(decisions["steps"]),
            **lists,
            lag_one=decisions["lag_one"],
        )

    def before_fit(self, values: Array, samples: Indices) -> Transform:
        """Find each cell's level and bounds from a probe, of shape (samples, cells...)."""
        masks = "outliers" in self.steps
        transform = Transform(self.fill_values * masks)
        level, _ = centre_and_reach(self._apply(transform, values, samples))
        transform = replace(transform, level=level, memory=self.memory)
        if not masks and "shifts" not in self.steps:
            return transform
        centre, reach = centre_and_reach(self._apply(transform, values, samples))
        return replace(transform, bounds=(centre - reach, centre + reach))

    def after_fit(
        self, transform: Transform, fit: Mapping[str, Array], values: Array, samples: Indices
    ) -> Transform:
        """Add the fit, and the tighter limit that shows once a trend or cycle is gone."""
        transform = replace(transform, design=self.design, coefficients=fit["coefficients"])
        if transform.bounds is None or len(fit["coefficients"]) == 1:
            return transform
        centre, reach = centre_and_reach(self._apply(transform, values, samples))
        return replace(transform, limit=np.abs(centre) + reach)

    def residuals(self, values: Array, samples: Indices) -> Array:
        """Clean a probe's values, with one column for each cell, as the passes would clean all."""
        transform = self.before_fit(values, samples)
        sums = regression.sum_products(
            self.design(samples), self._apply(transform, values, samples)
        )
        transform = self.after_fit(transform, regression.solve(sums), values, samples)
        return self._apply(transform, values, samples)

    def _apply(self, transform: Transform, values: Array, samples: Indices) -> Array:
        """Transform a copy of a probe. A sample is missing if it needs one that the probe lacks."""
        region = Region(tuple(((0, size),) for size in values.shape[1:]))
        anomalies = RegionAnomalies(transform, region, self.timeline)
        batch, ready, _ = anomalies.of(values.reshape(len(values), -1).copy(), samples)
        if len(ready) == len(samples):
            return batch.reshape(values.shape)
        whole = np.full(values.shape, np.nan)
        whole[np.isin(samples, ready)] = batch.reshape(-1, *values.shape[1:])
        return whole

    def sentences(self, describe_period: Callable[[float], str]) -> Iterator[str]:
        """Say what is done."""
        if "outliers" in self.steps:
            fills = f"the fill values {listing(self.fill_values)} and " * bool(self.fill_values)
            yield f"outliers: {fills}values beyond {OUTLYING:g} robust deviations count as missing"
        if "trend" in self.steps:
            yield "trend: a cubic in time was subtracted from each cell"
        if frequencies := self.design.frequencies:
            periods = ", ".join(describe_period(1 / frequency) for frequency in frequencies)
            yield f"cycles: waves of {periods} were subtracted from each cell"
        elif "cycles" in self.steps:
            yield "cycles: none was found. If you know of one, give it as periods="
        if self.given.regressors is not None:
            yield f"regressors: the fit of {self.given.regressors.shape[1]} series was subtracted"
        if "shifts" in self.steps:
            yield "shifts: each sample became its change from the one before, without the jumps"
        elif self.memory:
            yield f"memory: {self.memory:.3f} times the sample before was subtracted from each"
        if "outages" in self.steps:
            yield "outages: each pair of nodes was averaged over the samples that both have"


def in_common(recipes: Sequence[Recipe], most_cycles: int) -> list[Recipe]:
    """Give all groups every step that any takes, so that none differs for how it was cleaned."""
    decided = [recipe.decisions() for recipe in recipes]
    steps = frozenset[str]().union(*(recipe.steps for recipe in recipes))
    fill_values = tuple(sorted({value for each in decided for value in each["fill_values"]}))
    shares = [recipe.lag_one for recipe in recipes if "memory" in recipe.steps]
    cycles: list[float] = []  # in the labels' units, since the groups' steps may differ
    for recipe, each in zip(recipes, decided, strict=True):
        line, known = recipe.timeline, np.array(cycles)
        resolution = 0.5 / max(np.ptp(line.span()), 1)
        new = (f for f in each["frequencies"] if (abs(f - known * line.unit) > resolution).all())
        cycles += [frequency / line.unit for frequency in new]
    return [
        replace(
            recipe,
            steps=steps,
            fill_values=fill_values,
            frequencies=tuple(cycle * recipe.timeline.unit for cycle in cycles[:most_cycles]),
            lag_one=sum(shares) / max(len(shares), 1),
        )
        for recipe in recipes
    ]


def centre_and_reach(values: Array) -> tuple[Array, Array]:
    """Return each cell's median, and how far from it a value must be to count as an outlier.

    The reach is infinite where nearly all values are the same, and wider where they are few.
    """
    count = np.count_nonzero(~np.isnan(values), axis=0)
    centre = np.nan_to_num(_quantile(values, count, 0.5))
    spread = _quantile(np.abs(values - centre), count, _BULK) / _BULK_DEVIATIONS
    reach = OUTLYING * spread * (1 + 10 / np.maximum(count, 1))
    return centre, np.where(spread > 0, reach, np.inf)


def _quantile(values: Array, count: Indices, share: float) -> Array:
    """Several times as fast as `nanquantile`. Sorting puts the gaps last."""
    ranked = np.moveaxis(values, 0, -1).copy()
    ranked.sort()
    return np.take_along_axis(ranked, (share * count).astype(np.intp)[..., np.newaxis], -1)[..., 0]
