"""Look for each kind of flaw in a probe: an array with a row for each sample, a column per cell."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from daskgraph.cleaning import regression
from daskgraph.cleaning.cycles import strongest_cycle
from daskgraph.cleaning.recipe import OUTLYING, Recipe, centre_and_reach
from daskgraph.cleaning.regression import Design
from daskgraph.streaming.batches import Array, Indices

Mask = NDArray[np.bool_]

# A flaw with less of a cell's variance moves its correlations by less than sampling usually does.
NOTICEABLE = 0.02
# An F ratio that chance gives to about one cell in a million, with three regressors or more.
_BEYOND_CHANCE = 12.0
_STRETCHES = 32  # in which the level is measured
_LEAST_STRETCH = 8
# With this lag-one correlation, four samples hold the information of one.
_LONG_MEMORY = 0.77
# Overlaps that differ by this share bend the covariance as much as an edge's weight does.
UNEVEN_OVERLAP = 0.1


@dataclass(frozen=True, eq=False)
class Symptoms:
    """For each kind of flaw that shows, the cells that have it; and the recipe to mend them."""

    recipe: Recipe
    cells: dict[str, Mask]
    deviations: Array  # of each cell, unmoved by outliers


def examine(values: Array, samples: Indices, recipe: Recipe, most_cycles: int) -> Symptoms:
    """Take the flaws out one after another, since each can hide or mimic the next."""
    found: dict[str, Mask] = {}
    centre, reach, far = _far_values(values)
    fills = _fill_values(values) if far.any() or _has_ties(values) else ()
    if fills:
        filled = np.isin(values, fills)
        found["fill values"] = np.asarray(filled.any(axis=0))
        values = np.where(filled, np.nan, values)
        centre, reach, far = _far_values(values)
    tame = values - centre
    tame[far] = np.nan

    design = recipe.given
    variance = _fit(design, tame, samples)[1]
    design, trendless, found["cycles"] = _cycles(design, tame, samples, variance, most_cycles)
    if found["cycles"].any():
        variance = _fit(design, tame, samples)[1]

    order = np.argsort(recipe.timeline.rank(samples))
    pairs = recipe.timeline.neighbour(samples[order], -1)[1:] == samples[order][:-1]
    series, length = trendless[0][order], len(recipe.timeline)
    lag_one = _lag_one(series, pairs)
    found["shifts"] = _shifts(series, pairs, length)
    gain = (variance - trendless[1]) / np.where(trendless[1] > 0, trendless[1], np.inf)
    independent = _independent(series, lag_one, length)
    chance = regression.TREND_DEGREE * _BEYOND_CHANCE / independent
    is_known = independent > min(_STRETCHES, len(series) / 2)  # or any wander would be a trend
    found["trend"] = (gain > NOTICEABLE + chance) & is_known & ~found["shifts"]
    found["memory"] = (lag_one > _LONG_MEMORY) & ~found["shifts"]
    shared = np.average(lag_one, weights=trendless[1]) if trendless[1].any() else 0.0
    frequencies = design.frequencies[len(recipe.given.frequencies) :]
    recipe = replace(recipe, fill_values=fills, frequencies=frequencies, lag_one=float(shared))

    slow = recipe.taking(kind for kind, cells in found.items() if cells.any())
    if slow.changes_values:  # spikes can hide within a trend, a cycle or a wandering level
        # Differences would show each shift as a spike.
        values = slow.taking(slow.steps - {"shifts"}).residuals(values, samples)
        centre, _, hidden = _far_values(values)
        far |= hidden
    if far.any():
        found["outliers"] = _outliers(values - centre, far)
    shown = {kind: cells for kind, cells in found.items() if cells.any()}
    return Symptoms(recipe, shown, reach / OUTLYING)


def _cycles(
    design: Design, values: Array, samples: Indices, variance: Array, most: int
) -> tuple[Design, tuple[Array, Array], Mask]:
    """Return the design with the cycles found, its fit beside a trend, and the cells with any."""
    design, cells = replace(design, trend=True), np.zeros(values.shape[1], bool)
    fit, times = _fit(design, values, samples), design.timeline.time(samples)
    for _ in range(most):
        signals = _zeroed(fit[0]) / np.sqrt(np.where(variance > 0, variance, np.inf))
        if (frequency := strongest_cycle(signals, times, design(samples))) is None:
            break
        wider = replace(design, frequencies=(*design.frequencies, frequency))
        after = _fit(wider, values, samples)
        # Measured against what is left, a second cycle or an overtone counts as the first does.
        shows = fit[1] - after[1] > (NOTICEABLE + 2 * _BEYOND_CHANCE / len(values)) * after[1]
        if not shows.any():
            break
        design, fit, cells = wider, after, cells | shows
    return replace(design, trend=False), fit, cells


def uneven_overlap(present: Mask) -> Mask:
    """Mark the nodes whose gaps coincide with those of some nodes and not of others.

    `present` has the shape (samples, fibres, nodes). Cells that never have a value are no outage.
    """
    present = (present | ~present.any(axis=0))[present.any(axis=(1, 2))]
    if present.all():
        return np.zeros(present.shape[-1], bool)
    marks = present.reshape(-1, present.shape[-1]).astype(np.float32)
    counts = marks.T @ marks
    own = np.diag(counts)
    overlap = counts / np.sqrt(np.outer(own, own))
    np.fill_diagonal(overlap, np.median(overlap, axis=1))
    chance = OUTLYING / np.sqrt(own.min())
    uneven = np.ptp(overlap, axis=1) > UNEVEN_OVERLAP + chance * np.sqrt(1 - marks.mean())
    return uneven & (own < len(marks))


def _far_values(values: Array) -> tuple[Array, Array, Mask]:
    """A few hundred rows fix the bounds well enough, and sorting them all would take longest."""
    rows = np.random.default_rng(0).permutation(len(values))[:256]
    centre, reach = centre_and_reach(values[rows])
    return centre, reach, (values < centre - reach) | (values > centre + reach)


def _zeroed(values: Array) -> Array:
    missing = np.isnan(values)
    return np.where(missing, 0, values) if missing.any() else values


def _fit(design: Design, values: Array, samples: Indices) -> tuple[Array, Array]:
    """Return the residuals, and each cell's variance of them."""
    columns = design(samples)
    fit = regression.solve(regression.sum_products(columns, values.copy()))
    return values - columns @ np.array(regression.coefficients_in(fit)), fit["variance"]


def _has_ties(values: Array) -> bool:
    """Whether the least or the greatest value recurs, as a fill value too common to be far does."""
    ends = (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
    return any(np.count_nonzero(values == end) > 1 for end in ends)


def _fill_values(values: Array) -> tuple[float, ...]:
    """Return the values that recur exactly, and lie far from all the others in their cells."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    recurring, counts = distinct[counts > 1], counts[counts > 1]
    # In rounded data ordinary values recur too, so the most extreme are tried with the commonest.
    candidates = {*recurring[:2], *recurring[-2:], *recurring[np.argsort(counts)[-2:]]}
    found: list[float] = []
    for value in sorted(candidates, key=lambda value: -counts[recurring == value][0]):
        cells = values[:, (values == value).any(axis=0)][:, :32]
        rest = np.where((cells == value) | np.isin(cells, found), np.nan, cells)
        centre, reach = centre_and_reach(rest)
        # Rain is mostly zero, and has no robust spread. Its range on this value's side serves.
        low, high = np.fmin.reduce(rest, axis=0) - centre, np.fmax.reduce(rest, axis=0) - centre
        extent = np.where(value < centre, -low, high) + (high - low) / 20
        reach = np.where(np.isfinite(reach), reach, OUTLYING * extent)
        judged = reach > 0
        if not judged.any() or np.median(np.abs(value - centre)[judged] / reach[judged]) < 2:
            continue
        # The long tail of counts or rainfall also recurs, but so do the values around it.
        near = np.abs(values - value) < np.median(np.abs(value - centre)[judged]) / 10
        if np.count_nonzero(near) < 1.25 * np.count_nonzero(values == value):
            found.append(float(value))
    return tuple(sorted(found))


def _outliers(deviations: Array, far: Mask) -> Mask:
    squares = np.square(_zeroed(deviations))
    shares = (squares * far).sum(axis=0) / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    # One value just over the limit is noticeable in a short series, but harms only its own cell.
    return (shares > NOTICEABLE) & (shares.mean() > NOTICEABLE / 2 or shares.max() > 1 / 4)


def _lag_one(series: Array, pairs: Mask) -> Array:
    """Each cell's correlation of consecutive samples. `pairs` marks the rows that have a next."""
    rows = np.flatnonzero(pairs)
    earlier, later = (series[:-1], series[1:]) if pairs.all() else (series[rows], series[rows + 1])
    if np.isnan(series).any():
        both = ~np.isnan(earlier + later)
        earlier, later = np.where(both, earlier, 0), np.where(both, later, 0)
    power = np.einsum("tc,tc->c", earlier, earlier) + np.einsum("tc,tc->c", later, later)
    return 2 * np.einsum("tc,tc->c", earlier, later) / np.where(power > 0, power, 1)


def _independent(series: Array, lag_one: Array, length: int) -> Array:
    """How many independent values a cell's mean has, in the probe or in the record behind it."""
    count, memory = np.count_nonzero(~np.isnan(series), axis=0), lag_one.clip(0, 1)
    in_record = length * count / len(series) * (1 - memory) / (1 + memory)
    return np.maximum(np.minimum(count / (1 + memory), in_record), 1e-3)


def _shifts(series: Array, pairs: Mask, length: int) -> Mask:
    """Mark the cells whose level differs between stretches by more than their memory explains."""
    stretches = max(1, min(_STRETCHES, len(series) // _LEAST_STRETCH))
    member = np.arange(len(series)) * stretches // len(series)
    starts = member.searchsorted(np.arange(stretches))
    counts = np.add.reduceat(~np.isnan(series), starts, dtype=float)
    zeroed = _zeroed(series)
    means = np.add.reduceat(zeroed, starts) / np.maximum(counts, 1)
    between = (counts * means**2).sum(axis=0)
    left = np.einsum("tc,tc->c", zeroed, zeroed) - between
    if not (between > _BEYOND_CHANCE / 2 * stretches / len(series) * left).any():
        return np.zeros(len(left), bool)  # even for independent samples
    within = series - means[member]
    # Taking out each stretch's mean takes this much from the memory within it (Kendall 1954).
    lag_one = _lag_one(within, pairs)
    independent = _independent(series, lag_one + (1 + 3 * lag_one) * stretches / length, length)
    # With so many stretches, half the usual ratio is as rare.
    chance = _BEYOND_CHANCE / 2 * stretches / independent
    # A memory as long as a stretch cannot be told from shifts, and has the same mend.
    return (between > (NOTICEABLE + chance) * left) & (independent > 2 * stretches)
