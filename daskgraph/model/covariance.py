"""The covariance C = (V₁ ⊗ V₂ ⊗ ...) diag(power) (V₁ ⊗ V₂ ⊗ ...)ᵀ, and what it says about gaps.

Each V holds one mode's templates. Time is one more factor, a path, whose templates are cosines
(Loukas and Perraudin 2019). Arrays have the shape (windows, time, cells...), in float32.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from numpy.typing import NDArray

Field = NDArray[np.floating]  # in float32
Mask = NDArray[np.bool_]

DRAWS = 8  # give a deviation to about a quarter. Withheld values calibrate the intervals for that
MOST_STEPS = 150
_STEPS_A_DRAW = 20  # what is then left to solve is small beside the noise of so few draws
# A solve ends once a step moves the fill by this share of its error. What is then left to move is
# at most a third of the error, which adds a twentieth to it, and is usually far less.
_TOLERANCE = 0.003
# With fewer values, a solve goes up to so many times as far. Stations that share nearly all of
# their variance need that, since what sets them apart is the last to converge.
_CHEAP_VALUES, _MOST_EFFORT = 2**18, 8
_DIAGONAL = 0.1  # for scattered gaps, it takes a quarter to a half of the steps that √C does
_LONGEST_MATRIX = 128  # for a longer window, the fast transform beats a product with its cosines


@functools.cache
def cosines(size: int) -> Field:
    """The eigenvectors of a path's Laplacian, as columns, from the smoothest."""
    return np.ascontiguousarray(scipy.fft.dct(np.eye(size), axis=0, norm="ortho").T, np.float32)


def along(values: Field, matrix: Field, axis: int) -> Field:
    """Multiply every fibre along `axis` by a square matrix."""
    before, after = math.prod(values.shape[:axis]), math.prod(values.shape[axis + 1 :])
    if after == 1:
        return (values.reshape(before, -1) @ matrix.T).reshape(values.shape)
    return (matrix @ values.reshape(before, -1, after)).reshape(values.shape)


def transform(values: Field, templates: Sequence[Field], timed: bool, back: bool = False) -> Field:
    """Take values to the coefficients of the templates, or `back` from them."""
    length = values.shape[1]
    if timed and length > _LONGEST_MATRIX:
        values = (scipy.fft.idct if back else scipy.fft.dct)(values, axis=1, norm="ortho")
    elif timed and length > 1:
        values = along(values, cosines(length) if back else cosines(length).T, 1)
    for axis, basis in enumerate(templates, 2):
        values = along(values, basis if back else basis.T, axis)
    return values


def _are_scattered(gaps: Mask) -> bool:
    """Whether along every axis a gap is more often followed by a value than by a gap."""
    count = np.count_nonzero(gaps)
    for axis in range(1, gaps.ndim):
        series = np.moveaxis(gaps, axis, 0)
        if np.count_nonzero(series[1:] & series[:-1]) > count / 2:
            return False
    return True


@dataclass(frozen=True, eq=False)
class Covariance:
    """`power` has a row for each band of frequency. With one band, the samples are independent."""

    templates: tuple[Field, ...]
    power: Field
    band_starts: NDArray[np.float64]  # as shares of the highest frequency
    typical_error: float = 1.0  # of a filled value, which sets how far a solve has to go

    def within_a_sample(self) -> "Covariance":
        widths = np.diff([*self.band_starts, 1]).astype(np.float32)
        power = np.tensordot(widths, self.power, 1)[np.newaxis]
        return replace(self, power=power, band_starts=np.zeros(1))

    def fill(self, values: Field, gaps: Mask, steps: int = MOST_STEPS) -> Field:
        """Return the values with the conditional mean in their gaps, starting from what is there.

        That minimises xᵀC⁻¹x, by preconditioned conjugate gradients.
        """
        values, count = values.copy(), np.count_nonzero(gaps)
        if not count:
            return values
        mask, power = gaps.astype(np.float32), self._power(values)
        inverse = 1 / power
        # Among scattered gaps C⁻¹ is nearly its diagonal, and in a wide one nearly all of itself.
        nearly_inverse = inverse + _DIAGONAL * inverse.mean()
        preconditioner = 1 / nearly_inverse if _are_scattered(gaps) else np.sqrt(power)
        residual = self._filter(values, -inverse) * mask
        direction = self._filter(residual, preconditioner) * mask
        effort = int(np.clip(_CHEAP_VALUES // values.size, 1, _MOST_EFFORT))
        enough = count * (_TOLERANCE / effort * self.typical_error) ** 2
        size = np.vdot(residual, direction)
        for _ in range(steps * effort):
            image = self._filter(direction, inverse)
            image *= mask
            curvature = np.vdot(direction, image)
            if not curvature > 0:
                break
            step = size / curvature
            values += step * direction
            if step**2 * np.vdot(direction, direction) < enough:
                break
            image *= step
            residual -= image
            guess = self._filter(residual, preconditioner)
            guess *= mask
            size, before = np.vdot(residual, guess), size
            direction *= size / before
            direction += guess
        return values

    def draw_error(self, gaps: Mask, rng: np.random.Generator, steps: int = MOST_STEPS) -> Field:
        """Draw what the true values might differ from their fill by."""
        field = self._draw(gaps, rng)
        return field - self.fill(field * ~gaps, gaps, steps)

    def deviations(self, gaps: Mask) -> Field:
        """The standard deviation of each filled value.

        A value's variance given all the others is known exactly. Draws supply only the rest,
        which comes from the other gaps (Sidén et al. 2018).
        """
        rng, inverse = np.random.default_rng(0), 1 / self._power(gaps)
        own, rest = 1 / self._diagonal(inverse, gaps.shape), np.zeros(gaps.shape, np.float32)
        for _ in range(DRAWS * bool(gaps.any())):
            error = self.draw_error(gaps, rng, _STEPS_A_DRAW)
            rest += np.square(error - self._filter(error, inverse) * own)
        return np.sqrt(own + rest / DRAWS) * gaps

    def surprise(self, values: Field, gaps: Mask) -> Field:
        """Each value less what the others predict, in standard deviations of that prediction."""
        inverse = 1 / self._power(values)
        precision = self._diagonal(inverse, values.shape)
        if gaps.any():  # beside a gap a value is less predictable, by as much as draws show
            rng, squares = np.random.default_rng(0), np.zeros((2, *values.shape), np.float32)
            for _ in range(DRAWS):
                field = self._draw(gaps, rng)
                squares[0] += np.square(self._filter(self.fill(field * ~gaps, gaps), inverse))
                squares[1] += np.square(self._filter(field, inverse))
            precision = precision * np.where(gaps, 1, squares[0] / squares[1])
        return self._filter(self.fill(values, gaps), inverse) / np.sqrt(precision)

    @property
    def is_timed(self) -> bool:
        return len(self.power) > 1

    @property
    def least_error(self) -> float:
        """About the error of a fill whose neighbours are all known."""
        return float(np.mean(1 / self.power) ** -0.5)

    def _power(self, like: NDArray) -> Field:
        if not self.is_timed:
            return self.power
        # A cosine takes the mean over its span of frequencies, so any window has one variance.
        length = like.shape[1]
        edges = np.round(np.r_[self.band_starts, 1] * length, 9) - np.arange(length)[:, np.newaxis]
        return np.tensordot(np.diff(edges.clip(0, 1)).astype(np.float32), self.power, 1)

    def _filter(self, values: Field, gain: Field) -> Field:
        coefficients = transform(values, self.templates, self.is_timed)
        coefficients *= gain
        return transform(coefficients, self.templates, self.is_timed, back=True)

    def _draw(self, like: NDArray, rng: np.random.Generator) -> Field:
        """Filtered white noise, which unlike noise in the coefficients ignores templates' signs."""
        return self._filter(rng.standard_normal(like.shape, np.float32), np.sqrt(self._power(like)))

    def _diagonal(self, gain: Field, shape: tuple[int, ...]) -> Field:
        """The diagonal of the matrix that `_filter` applies."""
        squared = [np.square(basis) for basis in self.templates]
        diagonal = transform(gain[np.newaxis], squared, timed=False, back=True)
        if self.is_timed:  # a squared cosine is half of 1 and of the cosine at twice its frequency
            length, others = shape[1], diagonal[:, 1:]
            shifts = np.exp(1j * np.pi * np.arange(length) / length).reshape(
                -1, *[1] * len(squared)
            )
            waves = scipy.fft.ifft(diagonal * shifts.astype(np.complex64), axis=1).real
            diagonal = np.maximum(
                waves + others.sum(1, keepdims=True) / length, diagonal.min(1, keepdims=True)
            )
        return np.broadcast_to(diagonal, shape)
