"""What the caller asked to have cleaned, checked before anything is read."""

import datetime
import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, InputTypeError, listing, unknown_name
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.batches import Array
from daskgraph.streaming.timeline import Timeline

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
    regressors: xr.Variable | None = None  # along the sample dimensions, and then one of their own
    decisions: Mapping[str, Any] | None = None  # to follow, since a result was made with them

    @property
    def columns(self) -> Array | None:
        """The regressors, with one row for each sample."""
        values = self.regressors
        return None if values is None else values.values.reshape(-1, values.shape[-1])

    @property
    def may_change_data(self) -> bool:
        return bool(self.automatic or self.must_fit or set(self.steps) - {"drivers"})

    @property
    def must_fit(self) -> bool:
        """Whether the values are changed whatever they show."""
        is_named = set(self.steps) - {"drivers", "outages", "cycles"}
        return bool(is_named or self.frequencies or self.regressors is not None)

    def describe(self) -> dict[str, Any]:
        """Say what was asked for, in the types that JSON has."""
        asked: dict[str, Any] = {"clean": self.automatic or list(self.steps)}
        asked["periods"] = [1 / frequency for frequency in self.frequencies]
        if self.columns is not None:
            asked["regressors' fingerprint"] = hashlib.sha256(self.columns.tobytes()).hexdigest()
        return {name: value for name, value in asked.items() if value}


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


def frequencies_of(periods: Periods, timeline: Timeline) -> tuple[float, ...]:
    """Return the frequencies of these periods and of their overtones, per step of time."""
    found = set()
    for period in () if periods is None else _as_list(periods):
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


def regressors_of(given: Regressors, source: Source, sizes: dict[Hashable, int]) -> xr.Variable:
    """Return the regressors with mean 0 and deviation 1, matched to the samples by label."""
    is_several = isinstance(given, list | tuple) and not all(isinstance(v, Real) for v in given)
    items = [_labelled(item, source, sizes) for item in (given if is_several else [given])]
    count = int(np.prod(list(sizes.values())))
    values = np.hstack([i.set_dims(sizes | dict(i.sizes)).values.reshape(count, -1) for i in items])
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(
            "The regressors must be numbers, with none missing. Fill their gaps first."
        )
    values = values - values.mean(axis=0, dtype=float)
    values /= np.where(values.any(axis=0), values.std(axis=0), 1)
    return xr.Variable([*sizes, "~regressor"], values.reshape(*sizes.values(), -1))


def _labelled(item: Any, source: Source, sizes: dict[Hashable, int]) -> xr.Variable:
    coords = source.coords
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
    along = {dim: size for dim, size in item.sizes.items() if dim in source.dims}
    if not along or not along.items() <= sizes.items():
        raise InputError(
            f"A regressor needs one value for each sample, {sizes}, but has {dict(item.sizes)}."
        )
    return item.variable
