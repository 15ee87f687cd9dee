"""From windows to a fitted model: choose its settings, judge it, and fit it to all the values."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from daskgraph.errors import InputError
from daskgraph.model.choosing import Runner, choose
from daskgraph.model.covariance import Mask
from daskgraph.model.fitted import CALIBRATED_LEVELS, Fitted
from daskgraph.model.fitting import Choices
from daskgraph.model.validation import Example, Scores, example_of, scores_of
from daskgraph.model.windows import CHOSEN_VALUES, spread
from daskgraph.model.withholding import withhold
from daskgraph.streaming.batches import Array

# Rounds on all the values, from the fit that chose the settings. In a single tensor whole fibres
# may be missing, whose fill takes many rounds to settle.
_LAST_ROUNDS, _LAST_ROUNDS_OF_A_TENSOR = 3, 10


@dataclass(frozen=True, eq=False)
class Trained:
    fitted: Fitted
    choices: Choices
    scores: Scores
    example: Example
    are_own_shapes: bool  # whether the withheld gaps were shaped like the data's


def train(values: Array, may_be_timed: bool, time_axis: int | None, run: Runner) -> Trained:
    """`time_axis` is the one along which a user would interpolate, if there is any."""
    has_samples = values.shape[0] * values.shape[1] > 1
    observed = np.asarray(~np.isnan(values).all(axis=(0, 1)) | (not has_samples))
    is_positive = bool(np.nanmin(values) >= 0)
    tried = values[_fullest(values)]
    withheld = withhold(np.isnan(tried), has_samples)
    if not (withheld.for_choosing.any() and withheld.for_judging.any()):
        raise InputError(
            f"There are too few values ({np.count_nonzero(~np.isnan(tried))}) to fit a model and "
            "to test it on others. Use more samples."
        )
    known = np.where(withheld.for_choosing | withheld.for_judging, np.nan, tried)
    fit = choose(tried, known, withheld.for_choosing, may_be_timed, run)

    trial = Fitted(
        fit.scaling, fit.covariance, observed, is_positive, np.ones(len(CALIBRATED_LEVELS))
    )
    bounds, widening = _calibrated(trial, tried, known, withheld.for_choosing)
    scores = scores_of(tried, known, withheld.for_judging, bounds, time_axis)
    example = example_of(tried, known, withheld.for_judging, bounds, observed)

    gaps = np.isnan(values)
    if len(tried) < len(values):
        filled = fit.scaling.values(_each_filled(trial, values))
        fit = replace(fit, filled=filled).with_draw(gaps, 0)
    fit = replace(
        fit, filled=np.where(gaps, fit.filled, values), drawn=np.where(gaps, fit.drawn, values)
    )
    for seed in range(_LAST_ROUNDS if has_samples else _LAST_ROUNDS_OF_A_TENSOR):
        fit = fit.refitted(gaps).with_draw(gaps, seed)
    fitted = Fitted(fit.scaling, fit.covariance, observed, is_positive, widening)
    return Trained(fitted, fit.choices, scores, example, withheld.are_own_shapes)


def _fullest(values: Array) -> np.ndarray:
    """Choose the windows on which the settings are tried, among those that have values."""
    counts = (~np.isnan(values)).reshape(len(values), -1).sum(axis=1)
    usable = np.flatnonzero(counts >= np.median(counts[counts > 0]) / 2)
    return usable[spread(len(usable), min(len(usable), max(CHOSEN_VALUES // values[0].size, 1)))]


def _each_filled(trial: Fitted, values: Array) -> np.ndarray:
    return trial.covariance.fill(np.nan_to_num(trial.scaling.anomalies(values)), np.isnan(values))


def _calibrated(
    trial: Fitted, values: Array, known: Array, scored: Mask
) -> tuple[list[Array], Array]:
    """Widen the intervals to hold the `scored` values. Returns the 90% one, and the fill, too."""
    filled, deviations = _each_filled(trial, known), trial.covariance.deviations(np.isnan(known))
    errors = np.abs(trial.scaling.anomalies(values) - filled)[scored] / deviations[scored]
    normal = ndtri((1 + np.array(CALIBRATED_LEVELS)) / 2)
    quantiles = np.quantile(errors, CALIBRATED_LEVELS, method="higher")
    reach = quantiles[CALIBRATED_LEVELS.index(0.9)] * deviations
    least = 0 if trial.is_positive else -math.inf
    bounds = [trial.scaling.values(filled + side * reach).clip(least) for side in (-1, 1, 0)]
    return bounds, quantiles / normal
