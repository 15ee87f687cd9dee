"""Find the units of some values, and tell when two spellings are the same units."""

import functools
import importlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

# What CF and pint call the commonest units, so that these need no library.
_SPELLINGS = {
    r"met(er|re)s?": "m",
    r"[Kk]elvins?|deg(rees?)?_?K": "K",
    r"deg(rees?)?[_ ]?(C|[Cc]elsius)|[Cc]elsius|°C": "degC",
    r"degrees?_?(N|north)": "degrees_north",
    r"degrees?_?(E|east)": "degrees_east",
    r"seconds?|sec": "s",
    r"percent": "%",
}


def units_in(*described: Mapping[Any, Any]) -> str | None:
    """Return the units among attributes, under any of the names that files give them."""
    for attrs in described:
        for name in ("units", "unit", "Units", "Unit", "UNITS"):
            value = attrs.get(name)
            if value is not None:
                return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return None


def same_units(mine: str | None, theirs: str | None) -> bool:
    """Units that are not stated match any. "m s-1" is "m/s", but "mm" is not "m"."""
    if not mine or not theirs or mine == theirs:
        return True
    powers = [_powers(mine), _powers(theirs)]
    if powers[0] == powers[1]:
        return True
    try:  # pint, if it is installed, knows many more names
        first, second = (
            _registry().Unit(" * ".join(f"{name} ** {power}" for name, power in each))
            for each in powers
        )
    except Exception:
        return False
    return bool(first == second)


def mixed_units(coords: xr.Coordinates) -> Iterator[str]:
    """Point out nodes in different units, as the coordinate "units" gives them."""
    units = coords.variables.get("units")
    if units is None or units.ndim != 1 or units.dtype.kind not in "OUT":
        return
    names = coords.indexes.get(units.dims[0], range(units.size))
    examples = {str(each): name for name, each in zip(names, units.values, strict=True) if each}
    if not all(same_units(next(iter(examples)), each) for each in examples):
        found = ", ".join(f"{name!r} in {each!r}" for each, name in list(examples.items())[:4])
        yield (
            f"The nodes of {units.dims[0]!r} are in different units, such as {found}, so the "
            "largest numbers outweigh the rest. Pass standardize=True, or convert them."
        )


def _powers(units: str) -> list[tuple[str, int]]:
    for pattern, short in _SPELLINGS.items():
        units = re.sub(rf"(?<![^\W\d])({pattern})(?![^\W\d])", short, units)
    units = re.sub(r"\s*(\*\*|\^)\s*", "", units)
    powers = []
    for divided, factor in re.findall(r"(/?)\s*((?:\d\.\d|[^\s/*.·])+)", units):
        found = re.fullmatch(r"(\D+?)(-?\d+)", factor)
        name, power = (found[1], int(found[2])) if found else (factor, 1)
        powers.append((name, -power if divided else power))
    return sorted(powers)


@functools.cache
def _registry() -> Any:
    return importlib.import_module("pint").UnitRegistry()
