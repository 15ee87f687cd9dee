"""Let withheld values choose a model's settings, one setting after another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from daskgraph.model.covariance import Mask
from daskgraph.model.fitting import Choices, Fit
from daskgraph.streaming.batches import Array

# Runs independent pieces of work, perhaps side by side, and returns their results in order.
Runner = Callable[[Sequence[Callable[[], Fit]]], Sequence[Fit]]

_POOLINGS, _NOISES = (0.0, 0.15, 0.4), (0.0, 0.01)
_FIRST_ROUNDS = 2  # before which every setting is about as bad as any other
_SWEEPS = 2
_LEAST_GAIN = 0.003  # a smaller one is not worth a second sweep, and may be rounding


def choose(values: Array, known: Array, scored: Mask, may_be_timed: bool, run: Runner) -> Fit:
    """Fit to `known`, with the settings that best predict the `values` that are `scored`."""
    gaps, truth, least = np.isnan(known), values[scored], np.nanmin(values)
    has_samples = known.shape[0] * known.shape[1] > 1
    # Roots matter only for values that span a good part of the way to zero.
    is_positive = bool(0 <= least < np.nanmax(values) / 2)

    def error(fit: Fit) -> float:
        """Large errors count in the first factor, and ordinary ones in the second."""
        sizes = np.abs(fit.filled[scored].clip(0 if least >= 0 else -np.inf) - truth)
        return float(np.sqrt(np.sqrt(np.mean(sizes**2)) * sizes.mean()))

    choices = Choices(
        templates=("covariance",) * (known.ndim - 2),
        level="each cell" if has_samples else "each node" if is_positive else "all cells",
        square_root=is_positive,
        timed=may_be_timed,
        pooling=_POOLINGS[1] if known.ndim > 3 or not has_samples else 0,
    )
    fit, seeds = Fit.start(known, choices), iter(range(1, 1000))
    for _ in range(_FIRST_ROUNDS):
        fit = fit.refitted(gaps).with_draw(gaps, next(seeds))
    for _ in range(_SWEEPS * scored.any()):
        before = fit.choices
        for variants in _variants(known.shape, is_positive, may_be_timed):
            tried = list(dict.fromkeys([fit.choices, *variants(fit.choices)]))
            if len(tried) > 1:
                fits = run([lambda c=c, fit=fit: fit.refitted(gaps, c) for c in tried])  # type: ignore[misc]
                errors = np.array(list(map(error, fits)))
                errors[0] *= 1 - _LEAST_GAIN
                fit = fits[int(errors.argmin())].with_draw(gaps, next(seeds))
        if fit.choices == before:
            break
    return fit


def _variants(
    shape: tuple[int, ...], is_positive: bool, may_be_timed: bool
) -> Iterator[Callable[[Choices], list[Choices]]]:
    """Yield for each stage the function that lists the alternatives to the choices so far."""
    has_samples, sizes = shape[0] * shape[1] > 1, shape[2:]

    def templates(choices: Choices, axis: int) -> list[Choices]:
        kinds = ("covariance", "path", "graph") if sizes[axis] > 3 else ()
        before, after = choices.templates[:axis], choices.templates[axis + 1 :]
        return [replace(choices, templates=(*before, kind, *after)) for kind in kinds]

    def pooling(choices: Choices) -> list[Choices]:
        # Without samples to average over, each power would be one squared coefficient.
        others = [replace(choices, pooling=each) for each in _POOLINGS[not has_samples :]]
        return others + [replace(choices, noise=each) for each in _NOISES]

    def scaling(choices: Choices) -> list[Choices]:
        levels = [
            "all cells",
            *["each cell"] * has_samples,
            *["each node"] * (is_positive and len(sizes) > 1),
        ]
        return [
            replace(choices, square_root=is_positive and not choices.square_root),
            replace(choices, scaled=len(sizes) + has_samples > 1 and not choices.scaled),
            replace(choices, timed=may_be_timed and not choices.timed),
            *(replace(choices, level=level) for level in levels),
        ]

    for axis in reversed(range(len(sizes))):
        yield lambda choices, axis=axis: templates(choices, axis)  # type: ignore[misc]
    yield pooling
    yield scaling
