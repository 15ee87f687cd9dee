"""Look for each kind of flaw in a probe: an array with a row for each sample, a column per cell."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from daskgraph.cleaning import regression
from daskgraph.cleaning.cycles import MOST_CYCLES, strongest_cycle
from daskgraph.cleaning.probe import Probe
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
# Ranges, in deviations. Normal noise spans ten in a million values, and a cell outside the probe
# may be louder. No measurement spans the second, but a fill value such as 1e20 does.
_WIDE_RANGE, _ABSURD_RANGE = 20, 1e12
_SKEWED = 1.5  # a lognormal with less has no values beyond the bounds of outliers
_OFTEN = 5  # a value that recurs so many times, with none near it, is no chance outlier
# Two nodes share too few samples if these are under this share of those that they could have in
# common, and also under this count, with which a correlation of 0.2 is just significant.
_FEW_SHARED, _ENOUGH_SHARED = 0.1, 200


def examine(values: Array, samples: Indices, recipe: Recipe) -> tuple[Recipe, dict[str, Mask]]:
    """Return the recipe with what it needs to mend the flaws, and the cells that have each kind.

    The flaws are taken out one after another, since each can hide or mimic the next.
    """
    flawed: dict[str, Mask] = {}
    centre, _, far = _far_values(values)
    fills = fill_values(values) if far.any() or _has_ties(values) else ()  # to save sorting them
    if fills:
        filled = np.isin(values, fills)
        flawed["fill values"] = np.asarray(filled.any(axis=0))
        values = np.where(filled, np.nan, values)
        centre, _, far = _far_values(values)
    tame = values - centre
    tame[far] = np.nan

    frequencies, cyclic, series, variance = _cycles(recipe.given, tame, samples)
    flawed["cycles"] = cyclic
    recipe = replace(recipe, fill_values=fills, frequencies=frequencies)
    with_trend = _fit(recipe.taking({"cycles"}).design, tame, samples)[1]

    order, length = np.argsort(recipe.timeline.rank(samples)), len(recipe.timeline)
    pairs = recipe.timeline.neighbour(samples[order], -1)[1:] == samples[order][:-1]
    series = series[order]
    lag_one = _lag_one(series, pairs)
    flawed["shifts"] = _shifts(series, pairs, length)
    independent = _independent(series, lag_one, length)
    trend = with_trend - variance > _least_gain(regression.TREND_DEGREE, independent) * variance
    trend &= variance > 0
    # A series with few independent values wanders, which looks like a trend.
    trend &= independent > min(_STRETCHES, len(series) / 2)
    flawed["trend"] = trend & ~flawed["shifts"]
    flawed["memory"] = (lag_one > _LONG_MEMORY) & ~flawed["shifts"]
    if variance.any():
        recipe = replace(recipe, lag_one=float(np.average(lag_one, weights=variance)))

    # Spikes can hide within a trend, a cycle or a wandering level, so look again without those.
    # Shifts stay in, because their mend would turn each jump into a spike.
    slow = recipe.taking(kind for kind in ("cycles", "trend", "memory") if flawed[kind].any())
    if slow.changes_values:
        values = slow.residuals(values, samples)
        centre, _, hidden = _far_values(values)
        far |= hidden
    if far.any():
        squares = np.square(_zeroed(values - centre))
        flawed["outliers"] = (squares * far).sum(axis=0) > NOTICEABLE * squares.sum(axis=0)
    return recipe, {kind: cells for kind, cells in flawed.items() if cells.any()}


def examine_ranges(
    probe: Probe, values: Array, extremes: Mapping[str, Array], recipe: Recipe
) -> tuple[Recipe, Mask, bool]:
    """Find from the least and greatest value of all cells the outliers that the probe missed.

    Returns the recipe with any further fill values, the cells whose range is too wide, and
    whether these are much worse than what the probe has.
    """
    least, most = extremes["least"], extremes["most"]
    ranges = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    if recipe.fill_values:
        values = np.where(np.isin(values, recipe.fill_values), np.nan, values)
    centres, reaches, _ = _far_values(values)
    probed = reaches / OUTLYING
    # A cell outside the probe is taken to vary as much as the loudest in it. Where a cell is
    # nearly constant, like rain, it has no robust deviation and its range serves.
    loudest = np.nan_to_num(np.where(np.isfinite(probed), probed, ranges)).max()
    deviations = np.full(least.shape, loudest or np.inf)
    deviations.flat[probe.cells] = probed
    widths = np.nan_to_num((most - least) / deviations)
    wide, absurd = widths > _WIDE_RANGE, widths > _ABSURD_RANGE
    missed = wide & (widths > 3 * np.nan_to_num(ranges / probed).max())
    # They matter if they would add noticeably to the variance of one node of the longest mode.
    values_per_node = len(recipe.timeline) * least.size / max(least.shape)
    if np.square(widths[missed]).sum() <= NOTICEABLE * values_per_node and not absurd.any():
        return recipe, wide, False
    middle = np.median(centres)
    ends = np.where(middle - least > most - middle, least, most)
    distinct, counts = np.unique(ends[wide], return_counts=True)
    fills = {*recipe.fill_values, *distinct[counts > max(1, wide.sum() // 4)].tolist()}
    if absurd.any():
        fills |= {float(ends[absurd].min()), float(ends[absurd].max())}
    return replace(recipe, fill_values=tuple(sorted(fills))), wide, True


def is_skewed(values: Array) -> bool:
    """Whether even the usual values of most cells reach much further up than down.

    Spikes are too few to do that.
    """
    values = values[:, ~np.isnan(values).all(axis=0)]
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9], axis=0)
    return bool(np.mean(high - middle > _SKEWED * (middle - low)) > 1 / 2)


def fill_values(values: Array) -> tuple[float, ...]:
    """Return the values that recur exactly, and lie far from all the others in their cells."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    recurring = np.flatnonzero(counts > 1)
    # In rounded data ordinary values recur too, so only the most extreme are tried.
    ends = {*recurring[:2], *recurring[-2:], *distinct.searchsorted(_isolated_ends(values))}
    candidates = sorted(sorted(ends), key=lambda at: -counts[at])
    fills: list[float] = []
    for value, count in zip(distinct[candidates], counts[candidates], strict=True):
        cells = values[:, (values == value).any(axis=0)][:, :32]
        rest = np.where(np.isin(cells, [value, *fills]), np.nan, cells)
        centre, reach = centre_and_reach(rest)
        # Rain is mostly zero, and has no robust spread. Its range on this value's side serves.
        low, high = np.fmin.reduce(rest, axis=0) - centre, np.fmax.reduce(rest, axis=0) - centre
        extent = np.where(value < centre, -low, high) + (high - low) / 20
        reach = np.where(np.isfinite(reach), reach, OUTLYING * extent)
        gaps = np.fmin.reduce(np.abs(rest - value), axis=0)[reach > 0]
        distances, reach = np.abs(value - centre)[reach > 0], reach[reach > 0]
        # In sparse counts, 0 is far from the rest by their spread, but is only one step away.
        step = np.diff(np.unique(rest[~np.isnan(rest)])).min(initial=np.inf)
        if not len(distances) or np.median(gaps) < 1.5 * step:
            continue
        farness = np.median(distances / reach)
        # An instrument's limit of detection looks the same, but once rescaled it has many digits.
        typed = float(f"{value:.6g}")
        is_typed = np.isclose(typed, value, rtol=1e-12, atol=0) or np.float32(typed) == value
        if is_typed and count >= _OFTEN and farness >= 1 and np.median(gaps / reach) >= 0.5:
            fills.append(float(value))
        elif farness >= 2:
            # The long tail of counts or rainfall also recurs, but so do the values around it.
            near = np.abs(distinct - value) < np.median(distances) / 10
            if counts[near].sum() < 1.25 * count:
                fills.append(float(value))
    return tuple(sorted(fills))


def _isolated_ends(values: Array) -> Array:
    """The commonest of the values that recur at one end of a cell, well apart from its others.

    Among nodes in different units, one node's mark need not be extreme for all of them.
    """
    isolated = []
    for signed, sign in ((values, 1), (-values, -1)):
        least = np.fmin.reduce(signed, axis=0)
        tied = np.count_nonzero(signed == least, axis=0) >= _OFTEN
        rest = np.where(signed[:, tied] == least[tied], np.nan, signed[:, tied])
        low, high = np.fmin.reduce(rest, axis=0), np.fmax.reduce(rest, axis=0)
        isolated += list(sign * least[tied][low - least[tied] > (high - low) / 3])
    distinct, counts = np.unique(isolated, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")[:8]]


def unshared(present: Mask, length: int) -> Mask:
    """Mark the nodes that share too few samples with half or more of the others.

    However the nodes fall into sets with no samples in common, that marks all but the largest set.
    `present` has the shape (samples, fibres, nodes), and is drawn from `length` samples.
    """
    own = present.sum(axis=0, dtype=np.float32)
    if np.isin(own, (0, present.any(axis=2).sum(axis=0).max())).all():
        return np.zeros(present.shape[-1], bool)
    marks = present.reshape(-1, present.shape[-1]).astype(np.float32)
    shared = marks.T @ marks
    possible = sum(np.minimum.outer(fibre, fibre) for fibre in own)  # none, under a fixed mask
    few = (shared < _FEW_SHARED * possible) & (shared * length / len(present) < _ENOUGH_SHARED)
    others = np.count_nonzero(possible, axis=1) - 1
    return few.sum(axis=1) >= np.maximum(others / 2, 1)


def uneven_overlap(present: Mask) -> Mask:
    """Mark the nodes whose gaps coincide with those of some nodes and not of others.

    `present` has the shape (samples, fibres, nodes). Cells that never have a value are no outage.
    The cells' counts cannot show this where nodes take turns, and so lack equally many values.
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


def _cycles(
    given: Design, values: Array, samples: Indices
) -> tuple[tuple[float, ...], Mask, Array, Array]:
    """Find the cycles beside a trend and the user's regressors.

    Returns their frequencies, the cells that have them, and the residuals with their variances.
    """
    design = replace(given, trend=True)
    residuals, variance = _fit(design, values, samples)
    with_cycles, times = variance, design.timeline.time(samples)
    for _ in range(MOST_CYCLES):
        signals = _zeroed(residuals) / np.sqrt(np.where(with_cycles > 0, with_cycles, np.inf))
        frequency = strongest_cycle(signals, times, design(samples))
        if frequency is None:
            break
        design = replace(design, frequencies=(*design.frequencies, frequency))
        residuals, variance = _fit(design, values, samples)
    frequencies = design.frequencies[len(given.frequencies) :]
    cells = with_cycles - variance > _least_gain(2, len(values)) * variance
    return frequencies, cells, residuals, variance


def _least_gain(regressors: float, independent: Array | int) -> Array | float:
    """How much variance a fit must remove to count, as a multiple of what it leaves."""
    return NOTICEABLE + regressors * _BEYOND_CHANCE / independent


def _far_values(values: Array) -> tuple[Array, Array, Mask]:
    """A few hundred rows fix the bounds well enough, and sorting them all would take longest."""
    rows = np.random.default_rng(0).permutation(len(values))[:256]
    centre, reach = centre_and_reach(values[rows])
    return centre, reach, (values < centre - reach) | (values > centre + reach)


def _has_ties(values: Array) -> bool:
    """Whether an extreme value recurs, as a fill value too common to be far does."""
    ends = (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
    is_tied = any(np.count_nonzero(values == end) > 1 for end in ends)
    return is_tied or bool(_isolated_ends(values).size)


def _zeroed(values: Array) -> Array:
    missing = np.isnan(values)
    return np.where(missing, 0, values) if missing.any() else values


def _fit(design: Design, values: Array, samples: Indices) -> tuple[Array, Array]:
    """Return the residuals, and each cell's variance of them."""
    columns = design(samples)
    fit = regression.solve(regression.sum_products(columns, values.copy()))
    return values - columns @ fit["coefficients"], fit["variance"]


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
    """How many independent values a cell's mean has: in the probe, or in the record if fewer."""
    count, memory = np.count_nonzero(~np.isnan(series), axis=0), lag_one.clip(0, 1)
    in_probe = count / (1 + memory)  # its samples come in pairs
    in_record = length * count / len(series) * (1 - memory) / (1 + memory)
    return np.maximum(np.minimum(in_probe, in_record), 1e-3)


def _shifts(series: Array, pairs: Mask, length: int) -> Mask:
    """Mark the cells whose level differs between stretches by more than their memory explains."""
    stretches = max(1, min(_STRETCHES, len(series) // _LEAST_STRETCH))
    stretch = np.arange(len(series)) * stretches // len(series)
    starts = stretch.searchsorted(np.arange(stretches))
    counts = np.add.reduceat(~np.isnan(series), starts, dtype=float)
    zeroed = _zeroed(series)
    means = np.add.reduceat(zeroed, starts) / np.maximum(counts, 1)
    between = (counts * means**2).sum(axis=0)
    within = np.einsum("tc,tc->c", zeroed, zeroed) - between
    # With so many regressors, half the usual F ratio is as rare.
    if not (between > _least_gain(stretches / 2, len(series)) * within).any():
        return np.zeros(len(within), bool)  # even if the samples are independent
    # Taking out each stretch's mean takes this much from the memory within it (Kendall 1954).
    lag_one = _lag_one(series - means[stretch], pairs)
    independent = _independent(series, lag_one + (1 + 3 * lag_one) * stretches / length, length)
    differs = between > _least_gain(stretches / 2, independent) * within
    # A memory as long as a stretch cannot be told from shifts, and has the same mend.
    return differs & (independent > 2 * stretches)
