"""The one definition of "the same samples", for joining files and for merging covariances."""

import re
import warnings
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskgraph.labels import as_text

Labels = NDArray[Any]

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T_]\d\d:\d\d.*)?")
_COUNTED = re.compile(r"(\S+) (\w+) since (.*?)(?: \((\w+)\))?")  # as `comparable` writes it
STANDARD = ("standard", "gregorian", "proleptic_gregorian")
_SHARE_OF_STEP = 0.01  # times stored as fractions of a day differ by less than this
_MOSTLY = 0.9  # of the samples in a common span must pair up, or they are close only by chance


def sample_labels(coords: xr.Coordinates, dim: Hashable) -> xr.DataArray | None:
    """Return what tells the samples along `dim` apart: its index, or else distinct dates.

    Dates also come before an index of plain integers, which may only number the records.
    """
    index = coords[dim] if dim in list(coords) else None
    if index is not None and (index.dtype.kind not in "iu" or "units" in index.attrs):
        return index
    for item in coords.values():
        if item.dims == (dim,) and are_dates(item) and item.to_index().is_unique:
            return item
    return index


def are_dates(item: xr.DataArray) -> bool:
    if item.dtype.kind in "OSUT" and item.size:
        first = item.values.flat[0]
        return hasattr(first, "calendar") or bool(_DATE.fullmatch(as_text(first)))
    return item.dtype.kind == "M" or " since " in str(item.attrs.get("units"))


def calendar_of(coords: xr.Coordinates, dim: Hashable) -> str:
    labels = sample_labels(coords, dim)
    if labels is None or not labels.size:
        return STANDARD[0]
    name = getattr(labels.values[0], "calendar", labels.attrs.get("calendar", STANDARD[0]))
    return STANDARD[0] if name.lower() in STANDARD else name.lower()


def comparable(labels: xr.DataArray) -> Labels:
    """Return the labels as numbers, NumPy's dates or text, which a saved result can hold."""
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        return labels.to_index().tz_convert(None).to_numpy()
    values, units = np.asarray(labels.values), str(labels.attrs.get("units", ""))
    if " since " in units:
        calendar = str(labels.attrs.get("calendar", "standard")).lower()
        units += "" if calendar in STANDARD else f" ({calendar})"
        return np.array([f"{float(value)} {units}" for value in values])
    return values if values.dtype.kind in "iufMm" else np.array(list(map(as_text, values)))


def on_one_scale(parts: list[Labels]) -> list[Labels]:
    """Turn dates into NumPy's, from whichever calendar, epoch or text. Failing that, into text."""
    if not any(labels.dtype.kind == "U" for labels in parts):
        return _in_one_unit(parts)
    counted = [_counted(labels) for labels in parts]
    if None not in counted and len({each[1:3] for each in counted if each}) == 1:
        return [each[0] for each in counted if each]
    parts = [
        _decode(*each) if each else labels for each, labels in zip(counted, parts, strict=True)
    ]
    dates = [_as_dates(labels) if labels.dtype.kind == "U" else labels for labels in parts]
    if all(labels.dtype.kind == "M" for labels in dates):
        return _in_one_unit(dates)
    return [_as_text(labels) if labels.dtype.kind == "M" else labels for labels in dates]


def _in_one_unit(parts: list[Labels]) -> list[Labels]:
    """NumPy would compare dates in their finest unit, but nanoseconds end in 2262."""
    if len({labels.dtype for labels in parts if labels.dtype.kind == "M"}) < 2:
        return parts
    return [labels.astype("M8[us]") if labels.dtype.kind == "M" else labels for labels in parts]


def _counted(labels: Labels) -> tuple[Labels, str, str, str | None, Labels] | None:
    """Split times that were not decoded into their numbers, unit, epoch and calendar."""
    is_text = labels.dtype.kind == "U" and len(labels)
    if not (found := is_text and _COUNTED.fullmatch(labels[0])):
        return None
    numbers, _, units = np.char.partition(labels, " ").T
    if (units != units[0]).any():
        return None
    return numbers.astype(float), found[2], found[3], found[4], labels


def _decode(numbers: Labels, unit: str, epoch: str, calendar: str | None, labels: Labels) -> Labels:
    with suppress(ValueError, OverflowError, ImportError), warnings.catch_warnings(action="ignore"):
        if unit.startswith(("month", "year")):  # which CF leaves open, and xarray refuses
            year, month = map(int, [*re.findall(r"\d+", epoch), "1"][:2])
            months = 12 * (year - 1970) + month - 1 + numbers * (12 if unit[0] == "y" else 1)
            whole = np.floor(months + 1e-3)
            days = np.round(30 * (months - whole)).astype("m8[D]")
            return whole.astype("M8[M]").astype("M8[s]") + days
        attrs = {"units": f"{unit} since {epoch}", "calendar": calendar or "standard"}
        return comparable(xr.decode_cf(xr.Dataset({"times": ("n", numbers, attrs)}))["times"])
    return labels


def _as_dates(labels: Labels) -> Labels:
    # NumPy warns as it applies a time zone's offset, and refuses the 30th of February.
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if len(labels) and _DATE.fullmatch(labels[0]):
            return np.char.replace(labels, "_", " ").astype("M8[us]")
    return labels


def _as_text(dates: Labels) -> Labels:
    return np.char.replace(np.datetime_as_string(dates, "s"), "T", " ")


def are_alike(first: Labels, second: Labels) -> bool:
    """Tell whether two sets of labels are stored in the same way, so that one array holds both."""
    forms = [(each.dtype.kind, (_counted(each[:1]) or ())[1:4]) for each in (first, second)]
    return forms[0] == forms[1] and (first.dtype.kind != "M" or first.dtype == second.dtype)


def can_be_compared(parts: list[Labels]) -> bool:
    kinds = {labels.dtype.kind for labels in parts}
    return len(kinds) == 1 or kinds <= set("iuf")


def shared_samples(first: Labels, second: Labels) -> Labels:
    """Return the labels that both hold, however each stores them, and forgiving rounding."""
    first, second = on_one_scale([first, second])
    if not can_be_compared([first, second]) or not (len(first) and len(second)):
        return first[:0]
    if first.dtype.kind in "Mm":  # anything finer is rounding
        first, second = (each.astype(f"{each.dtype.kind}8[us]") for each in (first, second))
    exact = np.intersect1d(first, second)
    exact = exact[~pd.isna(exact)]
    if len(exact) or not {first.dtype.kind, second.dtype.kind} & set("fMm"):
        return exact
    first, second = (np.unique(each[~pd.isna(each)]) for each in (first, second))
    mine, theirs = first.astype(float), second.astype(float)
    steps = np.concatenate([np.diff(mine), np.diff(theirs)])
    if not (len(steps) and len(mine) and len(theirs)):
        return exact
    margin = _SHARE_OF_STEP * steps.min()
    nearest = theirs[np.searchsorted(theirs, mine - margin).clip(max=len(theirs) - 1)]
    paired = np.abs(nearest - mine) <= margin
    spanned = min(
        ((ours >= others[0] - margin) & (ours <= others[-1] + margin)).sum()
        for ours, others in [(mine, theirs), (theirs, mine)]
    )
    return first[paired] if paired.sum() >= _MOSTLY * spanned else exact
