"""The one definition of "the same nodes", for files that are joined and covariances that merge."""

import re
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskgraph.labels import as_text
from daskgraph.sources.joining.units import same_units, units_in

_ROUNDING = 1e-6  # of the largest coordinate: a few steps of float32
_SHARE_OF_SPACING = 0.01  # but where nodes lie that close, a shift must not pass for rounding
_POSITION = re.compile(
    r"(.*_)?((x?lat|x?long?|latitude|longitude)(_.{1,3})?|[xyz]|easting|northing|depth|altitude"
    r"|elevation)",
    re.IGNORECASE,
)


def is_position(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable says where its nodes are."""
    attrs = variable.attrs
    is_named = any(_POSITION.fullmatch(str(n)) for n in (name, attrs.get("standard_name")))
    return is_named or "axis" in attrs or bool(re.match(r"degrees?_?[NEne]", units_in(attrs) or ""))


def node_differences(
    mine: xr.Coordinates, theirs: xr.Coordinates, dims: Collection[Hashable]
) -> Iterator[tuple[Hashable, str]]:
    """Yield each dimension whose nodes differ, with what differs and by how much.

    Every coordinate that both have within `dims` is compared, unless it only describes nodes that
    an index names. The dimensions must have the same sizes.
    """
    for dim in dims:
        if (dim in mine.indexes) != (dim in theirs.indexes):
            yield dim, "only one of them has labels for it"
    shared = [name for name in mine if name in theirs and len(mine.variables[name].dims) > 0]
    for name in sorted(shared, key=lambda name: name not in dims):
        first, second = mine.variables[name], theirs.variables[name]
        within = set(first.dims) == set(second.dims) and set(first.dims) <= set(dims)
        matters = within and (_identifies(name, mine) or _identifies(name, theirs))
        if matters and (found := _difference(first, second.transpose(*first.dims))):
            yield first.dims[-1], f"{name!r} {found}"


def with_more_labels(mine: xr.Coordinates, theirs: xr.Coordinates) -> xr.Coordinates:
    """Add the coordinates that only the other part has."""
    more = {name: item for name, item in theirs.variables.items() if name not in mine}
    return mine.assign(more) if more else mine


def _identifies(name: Hashable, coords: xr.Coordinates) -> bool:
    """A flag, a count or a score may change from part to part. A name or a position may not."""
    variable = coords.variables[name]
    index = coords.indexes.get(variable.dims[0])
    if isinstance(index, pd.MultiIndex):
        return name in index.names or (name != variable.dims[0] and is_position(name, variable))
    if name in (*coords.indexes, "units") or "cf_role" in variable.attrs or variable.ndim > 1:
        return True
    if index is None or not index.is_unique or is_numbering(index):
        return variable.dtype.kind != "b"
    is_id = variable.dtype.kind not in "bfMm" and pd.Index(variable.values).is_unique
    return is_id or is_position(name, variable)


def is_numbering(index: pd.Index) -> bool:
    """Tell whether an index only counts, from 0 or from 1."""
    if index.dtype.kind not in "iuf" or not len(index) or index[0] not in (0, 1):
        return False
    return bool((np.diff(index) == 1).all())


def _difference(mine: xr.Variable, theirs: xr.Variable) -> str | None:
    units = units_in(mine.attrs), units_in(theirs.attrs)
    is_angle_or_date = any(re.search("degree| since ", each or "") for each in units)
    if not is_angle_or_date and not same_units(*units):
        return f"is in {units[0]!r} and in {units[1]!r}"
    first, second = np.asarray(mine.values), np.asarray(theirs.values)
    differs = ~same_labels(first, second)
    if not differs.any():
        return None
    at = np.unravel_index(differs.argmax(), differs.shape)
    found = (
        f"differs at {differs.sum():,} of {differs.size:,} places, "
        f"first as {as_text(first[at])} and {as_text(second[at])}"
    )
    if node_order(first.ravel(), second.ravel()) is not None:
        return f"{found}: the same labels in another order"
    if _are_numbers(first, second):
        return f"{found}, by up to {np.nanmax(np.abs(first.astype(float) - second), initial=0):.3g}"
    return found


def _are_numbers(*labels: NDArray[Any]) -> bool:
    return all(each.dtype.kind in "iuf" for each in labels)


def same_labels(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.bool_]:
    """Compare labels place by place, forgiving rounding and the type that holds them."""
    if _are_numbers(first, second):
        close = np.abs(first.astype(float) - second) <= tolerance(first, second)
        if "f" not in first.dtype.kind + second.dtype.kind:
            close = np.False_  # large ids would collide as floats
        return (first == second) | close | (np.isnan(first) & np.isnan(second))
    if first.dtype.kind == second.dtype.kind and first.dtype.kind in "Mm":
        return (first == second) | (np.isnat(first) & np.isnat(second))
    return _texts(first) == _texts(second)


def tolerance(first: NDArray[Any], second: NDArray[Any]) -> float:
    """Return how far two numeric labels may differ by rounding alone."""
    values = np.concatenate([first.ravel(), second.ravel()]).astype(float)
    values = values[np.isfinite(values)]
    if (values == values.round()).all():  # ids, however large
        return 0
    largest, spacing = np.abs(values).max(), np.ptp(values) / max(first.shape)
    step = max(np.finfo(each.dtype).eps for each in (first, second) if each.dtype.kind == "f")
    closest = _SHARE_OF_SPACING * spacing if len(np.unique(first)) > 1 else np.inf
    return max(min(_ROUNDING * largest, closest), float(step) * largest)


def _texts(labels: NDArray[Any]) -> NDArray[Any]:
    # Some kinds of label are saved as text, and format 1 saved bytes as "b'name'".
    items = pd.Index(labels.ravel(), tupleize_cols=False)
    texts = [re.sub(r"^b'(.*)'$", r"\1", as_text(item)).strip() for item in items]
    return np.array(texts, object).reshape(labels.shape)


def node_order(mine: NDArray[Any], theirs: NDArray[Any]) -> NDArray[np.intp] | None:
    """Return the positions that put their labels in my order, if they are the same labels."""
    if len(mine) != len(theirs):
        return None
    keys = (mine, theirs) if _are_numbers(mine, theirs) else (_texts(mine), _texts(theirs))
    order = np.argsort(keys[1])[np.argsort(np.argsort(keys[0]))]
    return order if same_labels(mine, theirs[order]).all() else None
