"""The one definition of a missing value, after CF, the netCDF conventions and Zarr's specification.

A stored value is missing if it is NaN or masked; if it equals `_FillValue` or a `missing_value`; if
it lies outside `valid_range`, `valid_min` or `valid_max`; or if it is what the format leaves where
nothing was written. xarray applies only some of these rules, and other libraries none.
"""

import base64
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskgraph.errors import listing
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.lazy_array import Packing, Source
from daskgraph.sources.reader import as_plain
from daskgraph.sources.values.views import converted

Attributes = Mapping[Any, Any]

_MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
# netCDF's, by type. Its conventions say that bytes have none, since they have no value to spare.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_MOST_CODES = 10  # a file has a few codes for invalid values; more suggest that the values changed
_LEAST_MARK = 99  # a fill value nearer to zero, or in one byte, may well be among the real values


@dataclass(frozen=True)
class Decoding:
    """What is left to do to the values as they arrive: mask some, then unpack the rest."""

    dtype: np.dtype[Any]  # of the result
    marks: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None
    scale: float = 1
    offset: float = 0
    view: np.dtype[Any] | None = None  # classic NetCDF stores unsigned integers as signed ones

    @property
    def is_idle(self) -> bool:
        return self == Decoding(self.dtype)

    def missing(self, values: NDArray[Any]) -> NDArray[np.bool_] | None:
        """Return where values are missing, or None if none is."""
        if not values.size:
            return None
        # Most blocks hold no mark, which their extremes show without a mask being made.
        most = np.fmax.reduce(values, None)
        marks = [mark for mark in self.marks if mark <= most]
        least = np.fmin.reduce(values, None) if marks or self.low is not None else most
        tests: list[Any] = [(np.equal, mark) for mark in marks if least <= mark]
        tests += [(np.less, self.low)] if self.low is not None and least < self.low else []
        tests += [(np.greater, self.high)] if self.high is not None and most > self.high else []
        found = None
        for test, value in tests:
            found = test(values, value) if found is None else found | test(values, value)
        return found

    def __call__(self, block: Any) -> NDArray[Any]:
        values = as_plain(block)
        values = values if self.view is None else values.astype(self.view)
        missing = self.missing(values)
        is_packed = (self.scale, self.offset) != (1, 0)
        values = values.astype(self.dtype, copy=is_packed or missing is not None)
        if missing is not None:
            values[missing] = np.nan
        if is_packed:
            values *= self.scale
            values += self.offset
        return values


def descriptive(attrs: Attributes) -> dict[Any, Any]:
    """Return the attributes that still hold once the values are masked and unpacked."""
    of_storage = (*_MARKS, *_LIMITS, *_PACKING, "_Unsigned", "_ARRAY_DIMENSIONS", "DIMENSION_LIST")
    return {name: value for name, value in attrs.items() if name not in of_storage}


def netcdf_fill(attrs: Attributes, encoding: Attributes) -> Any:
    """Return what netCDF leaves where nothing was written, unless the variable has its own."""
    if "_FillValue" in attrs or "_FillValue" in encoding:
        return None
    return _DEFAULT_FILLS.get(np.dtype(encoding["dtype"]).str[1:])


def decoded(source: Source, attrs: Attributes, encoding: Attributes, unwritten: Any) -> Source:
    """Return the source with NaN for what is missing, and unpacked.

    `encoding` has what xarray already applied, and `attrs` the rest. `unwritten` is the format's
    own fill value. Zero is never taken for one, since it is every format's default, but it may be
    declared.
    """
    stored = np.dtype(encoding.get("dtype", source.dtype))
    described = {**encoding, **attrs}
    if stored.kind == "b":
        return source
    if "_Unsigned" not in described and _limits_are_unsigned(attrs, stored):
        return _as_unsigned(source, attrs, encoding, unwritten)
    meant = stored
    if stored.kind in "iu" and "_Unsigned" in described:
        kind = "u" if str(described["_Unsigned"]).lower() == "true" else "i"
        meant = np.dtype(f"{kind}{stored.itemsize}")

    def as_stored(number: Any) -> Any:
        if stored.kind == "f":
            with np.errstate(over="ignore"):
                return stored.type(number)  # the double -99.9 is not the float -99.9
        return number % 256**stored.itemsize if meant.kind != stored.kind == "i" else number

    declared = [mark for name in _MARKS for mark in _numbers(described.get(name))]
    # xarray has masked the values that equal a number in the encoding.
    masked = [
        mark
        for name in _MARKS
        if not isinstance(encoding.get(name), str)
        for mark in _numbers(encoding.get(name))
    ]
    marks = [mark for mark in map(as_stored, _spellings(declared)) if float(mark) not in masked]
    fills = [fill for fill in _numbers(unwritten) if fill and fill not in declared]
    warn(_doubtful(source, fills, stored))
    marks += map(as_stored, fills)
    scale, offset = packing(described)
    if stored.kind in "iu" and (scale, offset) != (1, 0):
        source = replace(source, packing=Packing(scale, offset, meant))
    stated = (f"{name} = {_numbers(attrs[name])}" for name in _LIMITS if name in attrs)
    source = replace(source, limits=" and ".join(stated))
    limits = _limits(attrs)
    if _are_unpacked(attrs, stored) and (scale, offset) != (1, 0):
        limits = [None if end is None else (end - offset) / scale for end in limits]
        limits = limits[:: int(np.sign(scale))]
        limits = [None if end is None else np.round(end) for end in limits]
    low, high = (None if end is None else as_stored(end) for end in limits)
    if any(name in encoding for name in _PACKING):
        # The same sums as xarray's, in its precision, give the very numbers that it made.
        def unpack(number: Any) -> Any:
            value = np.array([number], source.dtype)
            value *= encoding.get("scale_factor", 1)
            value += encoding.get("add_offset", 0)
            return value[0]

        ends = [None if end is None else unpack(end) for end in (low, high)]
        low, high = ends if scale > 0 else ends[::-1]
        rule = Decoding(source.dtype, tuple(map(unpack, marks)), low, high)
    else:
        is_packed = (scale, offset) != (1, 0)
        dtype = np.result_type(source.dtype, np.float64 if is_packed else np.float32)
        view = meant if "_Unsigned" in attrs and meant.kind != stored.kind else None
        rule = Decoding(dtype, tuple(marks), low, high, scale, offset, view)
    warn(_if_changed(source, replace(rule, marks=())))
    if rule.is_idle:
        return source
    return replace(converted(source, rule, rule.dtype), decodings=(repr(rule),))


def _limits_are_unsigned(attrs: Attributes, stored: np.dtype[Any]) -> bool:
    """Classic NetCDF has no unsigned types. Limits such as 0 and 255, or 0 and -1, imply one."""
    low, high = _limits(attrs)
    if stored.kind != "i" or high is None or (low or 0) < 0 or _are_unpacked(attrs, stored):
        return False
    return (low is not None and high < 0) or (stored.itemsize == 1 and 127 < high < 256)


def _as_unsigned(source: Source, attrs: Attributes, encoding: Attributes, unwritten: Any) -> Source:
    """Undo what xarray made of the signed integers, and decode them afresh."""
    size = np.dtype(encoding.get("dtype", source.dtype)).itemsize
    dtype = np.result_type(f"u{size}", np.float32)
    restored = converted(source, _Unsigning(dtype, 256**size, *packing(encoding)), dtype)
    described = {**encoding, **attrs}
    unsigned = {name: described[name] for name in _PACKING if name in described}
    for name in {*_MARKS, *_LIMITS} & {*described}:
        unsigned[name] = [int(n) % 256**size for n in _numbers(described[name]) if np.isfinite(n)]
    fills = [fill % 256**size for fill in _numbers(unwritten)]
    return decoded(restored, unsigned, {"dtype": f"u{size}"}, fills)


@dataclass(frozen=True)
class _Unsigning:
    dtype: np.dtype[Any]
    span: int
    scale: float
    offset: float

    def __call__(self, block: Any) -> NDArray[Any]:
        stored = np.round((as_plain(block).astype(float) - self.offset) / self.scale)
        return (stored % self.span).astype(self.dtype)


def undecoded(source: Source, attrs: Attributes) -> Source:
    """Point out attributes on values that were computed, which they may no longer describe."""
    names = [name for name in _MARKS if any(_numbers(attrs.get(name)))]
    names += [name for name in _PACKING if name in attrs and packing(attrs) != (1, 0)]
    limits = Decoding(source.dtype, (), *_limits(attrs))
    outside = _outside(source, limits)
    if not limits.is_idle and (outside is None or outside.size):
        names += [name for name in _LIMITS if name in attrs]
    if names:
        found = ", ".join(f"{name} = {attrs[name]}" for name in names)
        warn([
            f"The data have the attributes {found}, but were computed or built, and not read as "
            "they are stored. So these may no longer hold, and were not applied: a fill value or "
            "an invalid value counted as data. Mask such values first, as with data.where(data > "
            f"-99), and then delete {listing(names)} from data.attrs."
        ])  # fmt: skip
    return source


def _numbers(value: Any) -> list[Any]:
    """Return an attribute's numbers other than NaN. Some files hold them as text."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        with suppress(ValueError):
            return _numbers([float(word.rstrip("fF")) for word in value.replace(",", " ").split()])
        with suppress(ValueError, struct.error):  # as xarray writes a float in Zarr format 3
            return _numbers(struct.unpack("<d", base64.b64decode(value)))
    numbers = np.ravel(value)
    if numbers.dtype.kind in "SU" and not isinstance(value, str):
        return [number for text in numbers.tolist() for number in _numbers(text)]
    return numbers[~np.isnan(numbers)].tolist() if numbers.dtype.kind in "iuf" else []


def _spellings(marks: list[Any]) -> list[Any]:
    """Add the double -99.9 to the float -99.9, which may have been meant for it."""
    with np.errstate(over="ignore"):
        short = [float(str(np.float32(mark))) for mark in marks if float(np.float32(mark)) == mark]
    return list(dict.fromkeys(marks + short))


def packing(attrs: Attributes) -> tuple[float, float]:
    scale, offset = (_numbers(attrs.get(name)) for name in _PACKING)
    return scale[0] if scale and scale[0] else 1, offset[0] if offset else 0


def _limits(attrs: Attributes) -> list[Any]:
    ends = _numbers(attrs.get("valid_range"))
    if len(ends) == 2:
        return ends
    return [next(iter(_numbers(attrs.get(name))), None) for name in _LIMITS[1:]]


def _are_unpacked(attrs: Attributes, stored: np.dtype[Any]) -> bool:
    """CF wants the limits in the stored type. Floats beside packed integers are unpacked values."""
    given = [np.asarray(attrs[name]) for name in _LIMITS if name in attrs]
    return stored.kind in "iu" and any(map(_is_float, given))


def _is_float(limit: NDArray[Any]) -> bool:
    if limit.dtype.kind in "SU":
        return bool(re.search(r"\.|\d[ef]", " ".join(limit.astype(str).flat), re.IGNORECASE))
    return limit.dtype.kind == "f"


def _if_changed(source: Source, limits: Decoding) -> Iterator[str]:
    """Values that were loaded keep their encoding through `data -= 273.15`."""
    outside = _outside(source, limits) if limits.view is None else None
    if outside is not None and len(np.unique(outside[:10_000])) > _MOST_CODES:
        yield (
            f"Many different values, from {outside.min():g} to {outside.max():g}, lie outside "
            "valid_range, valid_min or valid_max, and are read as missing. If the values were "
            "changed after they were loaded, delete those attributes."
        )


def _outside(source: Source, limits: Decoding) -> NDArray[Any] | None:
    """Return the values beyond the limits, if they are in a NumPy array."""
    values = getattr(source.values, "array", None)
    if limits.is_idle or not isinstance(values, np.ndarray):
        return None
    found = limits.missing(values)
    return np.empty(0) if found is None else values[found]


def _doubtful(source: Source, fills: list[Any], stored: np.dtype[Any]) -> Iterator[str]:
    for fill in fills:
        if abs(fill) < _LEAST_MARK or stored.itemsize == 1:
            yield (
                f"{source.origin} has the fill value {fill:g}, which marks what was never written, "
                f"so every {fill:g} is read as missing. If some are real, pass "
                "xarray.open_zarr(path).drop_encoding(), or the values themselves."
            )
