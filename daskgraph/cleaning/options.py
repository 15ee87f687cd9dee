"""What the caller asked to have cleaned, checked before anything is read."""

import datetime
import hashlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.cleaning.timeline import Timeline
from daskgraph.errors import InputError, InputTypeError, listing, unknown_name
from daskgraph.streaming.batches import Array
from daskgraph.streaming.engine import Stream

Step = Literal["outliers", "trend", "cycles", "shifts", "memory", "outages", "drivers"]
STEPS: tuple[str, ...] = get_args(Step)
Clean = bool | Step | Sequence[Step]
Period = float | str | datetime.timedelta | np.timedelta64
Periods = Period | Sequence[Period] | None
Regressors = Any  # names of coordinates, or arrays with one value for each sample

_HARMONICS = 3  # enough for the lopsided shape of a day or a year


@dataclass(frozen=True, eq=False)
class Cleaning:
    """With `automatic`, a step is taken where the data call for it. Named `steps` always are."""

    automatic: bool = False
    steps: tuple[str, ...] = ()
    frequencies: tuple[float, ...] = ()  # of the periods that were given, per step of time
    regressors: Array | None = None  # one row for each sample

    @classmethod
    def of(cls, stream: Stream, clean: Clean, periods: Periods, given: Regressors) -> "Cleaning":
        automatic, steps = parse_clean(clean)
        changes = automatic or set(steps) - {"drivers"} or periods is not None or given is not None
        if changes and not stream.sample_dims:
            raise InputError(
                "Cleaning compares the samples with each other, so it needs sample_dims. A single "
                'tensor can have only clean=["drivers"].'
            )
        frequencies = () if periods is None else _frequencies(periods, Timeline.of(stream, 0))
        return cls(
            automatic, steps, frequencies, None if given is None else _columns(given, stream)
        )

    @property
    def may_change_data(self) -> bool:
        given = self.frequencies or self.regressors is not None
        return bool(self.automatic or given or set(self.steps) - {"drivers"})

    def describe(self) -> dict[str, Any]:
        """Say what was asked for, in the types that JSON has."""
        found: dict[str, Any] = {"clean": self.automatic or list(self.steps)}
        found["periods"] = [1 / frequency for frequency in self.frequencies]
        if self.regressors is not None:
            found["regressors' fingerprint"] = hashlib.sha256(self.regressors.tobytes()).hexdigest()
        return {name: value for name, value in found.items() if value}


def parse_clean(clean: object) -> tuple[bool, tuple[str, ...]]:
    """Return whether the data are to decide, and else the steps that are named."""
    if isinstance(clean, bool | np.bool_ | None):
        return bool(clean), ()
    if not isinstance(clean, str | list | tuple | set):
        raise InputTypeError(f"clean={clean!r} must be True, or a list from: {listing(STEPS)}.")
    for step in (named := _as_list(clean)):
        if step not in STEPS:
            raise unknown_name("cleaning step", step, STEPS)
    return False, tuple(step for step in STEPS if step in named)


def removes_drivers(clean: object) -> bool:
    automatic, steps = parse_clean(clean)
    return automatic or "drivers" in steps


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _frequencies(periods: Periods, timeline: Timeline) -> tuple[float, ...]:
    found = set()
    for period in _as_list(periods):
        if isinstance(period, Real) and not isinstance(period, np.timedelta64):
            steps = float(period)
        elif timeline.step is None:
            raise InputError(
                f"The samples have no dates in order, so the period {period!r} cannot be placed. "
                "Give it as a number of samples."
            )
        else:
            try:
                steps = pd.Timedelta(period) / timeline.step
            except ValueError:
                raise InputError(
                    f"{period!r} is no period. Give a number of samples, or a duration such as "
                    "'24h' or '365.25D'."
                ) from None
        if not 2 <= steps < np.inf:
            raise InputError(
                f"The period {period!r} spans {steps:g} samples, but a cycle takes two or more."
            )
        found |= {n / steps for n in range(1, _HARMONICS + 1) if n / steps <= 1 / 2}
    return tuple(sorted(found))


def _columns(given: Regressors, stream: Stream) -> Array:
    """Return the regressors with mean 0 and deviation 1, matched to the samples by label."""
    sizes = {dim: stream.source.sizes[dim] for dim in stream.sample_dims}
    is_several = isinstance(given, list | tuple) and not all(isinstance(v, Real) for v in given)
    items = [_labelled(item, stream, sizes) for item in (given if is_several else [given])]
    count = int(np.prod(list(sizes.values())))
    values = np.hstack([i.set_dims(sizes | dict(i.sizes)).values.reshape(count, -1) for i in items])
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(
            "The regressors must be numbers, with none missing. Fill their gaps first."
        )
    values = values - values.mean(axis=0, dtype=float)
    return values / np.where(values.any(axis=0), values.std(axis=0), 1)


def _labelled(item: Any, stream: Stream, sizes: dict[Hashable, int]) -> xr.Variable:
    coords = stream.source.coords
    if isinstance(item, str):
        if item not in coords:
            raise unknown_name("coordinate", item, coords)
        item = coords[item]
    elif isinstance(item, xr.Dataset):
        item = item.to_dataarray("regressor")
    elif not isinstance(item, xr.DataArray):
        by_label = isinstance(item, pd.Series | pd.DataFrame) and len(sizes) == 1
        labels = {next(iter(sizes)): item.index.rename(None)} if by_label else None
        dims = [*sizes, "regressor"][: np.ndim(item)]
        item = xr.DataArray(np.ma.asarray(item), dims=dims).assign_coords(labels or {})
    for dim in set(item.indexes) & set(sizes) & set(coords.indexes):
        if not item.indexes[dim].equals(wanted := coords.indexes[dim]):
            if not (item.indexes[dim].is_unique and wanted.isin(item.indexes[dim]).all()):
                raise InputError(f"A regressor lacks or repeats labels of {dim!r}. Align it first.")
            item = item.sel({dim: wanted})
    along = {dim: size for dim, size in item.sizes.items() if dim in stream.source.dims}
    if not along or not along.items() <= sizes.items():
        raise InputError(
            f"A regressor needs one value for each sample, {sizes}, but has {dict(item.sizes)}."
        )
    return item.variable
