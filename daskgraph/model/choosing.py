"""Let withheld values choose a model's settings, one setting after another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from daskgraph.model.covariance import Mask
from daskgraph.model.fitting import Choices, Fit
from daskgraph.streaming.batches import Array

# Runs independent pieces of work, perhaps side by side, and returns their results in order.
Runner = Callable[[Sequence[Callable[[], Fit]]], Sequence[Fit]]

_POOLINGS, _NOISES = (0.0, 0.15, 0.4), (0.0, 0.01)
_FIRST_ROUNDS = 2  # before which every setting is about as bad as any other
_LEAST_GAIN = 0.003  # a smaller one is within the noise of a round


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

    def begun(square_root: bool) -> Fit:
        choices = Choices(
            templates=("covariance",) * (known.ndim - 2),
            level="each cell" if has_samples else "each node" if is_positive else "all cells",
            square_root=square_root,
            timed=may_be_timed,
            pooling=_POOLINGS[1] if known.ndim > 3 or not has_samples else 0,
        )
        fit = Fit.start(known, choices)
        for seed in range(1, _FIRST_ROUNDS + 1):
            fit = fit.refitted(gaps).with_draw(gaps, seed)
        return fit

    # Each transform starts afresh. From the other's fill, it would get the credit for that.
    fit = min(run([partial(begun, root) for root in sorted({False, is_positive})]), key=error)
    stages, unchanged = known.ndim, 0
    # A single tensor has no samples to steady its first choices, so it goes over them again.
    for turn in range(stages if has_samples else 2 * stages):
        tried = _alternatives(fit.choices, turn % stages, known.shape, is_positive, may_be_timed)
        fits = run(
            [partial(fit.refitted, gaps, each) for each in dict.fromkeys([fit.choices, *tried])]
        )
        errors = np.array(list(map(error, fits)))
        errors[0] *= 1 - _LEAST_GAIN
        best = int(errors.argmin())
        fit, unchanged = (
            fits[best].with_draw(gaps, _FIRST_ROUNDS + 1 + turn),
            0 if best else unchanged + 1,
        )
        if unchanged == stages:
            break
    return fit


def _alternatives(
    choices: Choices, stage: int, shape: tuple[int, ...], is_positive: bool, may_be_timed: bool
) -> Iterator[Choices]:
    """There is a stage for each mode's templates, one for the pooling, and one for the rest."""
    has_samples, sizes = shape[0] * shape[1] > 1, shape[2:]
    if stage < len(sizes):
        axis = len(sizes) - 1 - stage
        before, after = choices.templates[:axis], choices.templates[axis + 1 :]
        for kind in ("covariance", "path", "graph") if sizes[axis] > 3 else ():
            yield replace(choices, templates=(*before, kind, *after))
    elif stage == len(sizes):
        # Without samples to average over, each power would be one squared coefficient.
        yield from (replace(choices, pooling=each) for each in _POOLINGS[not has_samples :])
        yield from (replace(choices, noise=each) for each in _NOISES)
    else:
        yield replace(choices, scaled=len(sizes) + has_samples > 1 and not choices.scaled)
        yield replace(choices, timed=may_be_timed and not choices.timed)
        yield replace(choices, level="all cells")
        if has_samples:
            yield replace(choices, level="each cell")
        if is_positive and len(sizes) > 1:
            yield replace(choices, level="each node")
