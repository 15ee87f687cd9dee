"""Where a mode's nodes are, and how far apart: on the globe, or in plain coordinates."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

EARTH_RADIUS = 6371.0  # km

_DEGREES = {
    "longitude": (r"degrees?_?e(ast)?", r"(.*_)?([xc]?long?|longitude)(_.{1,3})?"),
    "latitude": (r"degrees?_?n(orth)?", r"(.*_)?([xc]?lat|latitude)(_.{1,3})?"),
}


@dataclass(frozen=True, eq=False)
class Positions:
    """A row of `values` for each node, and a column for each of the two or three `names`.

    If they are `geographic`, the columns are longitude and latitude in degrees, and lengths are
    in km. Otherwise x comes first, and lengths are in the coordinates' own unit. A node without a
    position has NaN. Pairs of nodes are given as two arrays of row numbers.
    """

    names: tuple[Hashable, ...]
    values: np.ndarray
    geographic: bool

    @property
    def placed(self) -> np.ndarray:
        """Whether each node has a position."""
        return np.asarray(np.isfinite(self.values).all(axis=1))

    def in_space(self) -> np.ndarray:
        """Points whose straight distances are in the order of the true ones, as for a KD-tree."""
        return EARTH_RADIUS * to_sphere(self.values) if self.geographic else self.values

    def distances(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The length of the shortest way from each source to its target."""
        if not self.geographic:
            return np.linalg.norm(self.values[targets] - self.values[sources], axis=-1)
        east, north, up = self._seen_from(sources, targets)
        return EARTH_RADIUS * np.arctan2(np.hypot(east, north), up)

    def displacements(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """That way as a vector. On the globe it is km east and north, as it leaves the source."""
        if not self.geographic:
            return self.values[targets] - self.values[sources]
        east, north, _ = self._seen_from(sources, targets)
        bearing, length = np.arctan2(east, north), self.distances(sources, targets)
        return np.stack([length * np.sin(bearing), length * np.cos(bearing)], axis=-1)

    def _seen_from(self, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each target on the unit sphere, along its source's east, north and up."""
        start, end = np.radians(self.values[sources]), np.radians(self.values[targets])
        turn, here, there = end[..., 0] - start[..., 0], start[..., 1], end[..., 1]
        outward = np.cos(there) * np.cos(turn)
        return (
            np.cos(there) * np.sin(turn),
            np.cos(here) * np.sin(there) - np.sin(here) * outward,
            np.sin(here) * np.sin(there) + np.cos(here) * outward,
        )


def find_positions(coords: xr.Coordinates, mode: Hashable) -> Positions | None:
    """Find the nodes' positions among the numeric coordinates along `mode`, if they have any.

    The first of these is taken: longitude and latitude, by their CF attributes or their names;
    x, y and perhaps z, with a common prefix or suffix as in pos_x; easting and northing; the two
    or three levels of a stacked mode, of which the last is x.
    """
    numeric = {
        name: item
        for name, item in coords.variables.items()
        if item.dims == (mode,) and item.dtype.kind in "iuf"
    }
    index = coords.indexes.get(mode)
    levels = tuple(index.names[::-1]) if isinstance(index, pd.MultiIndex) else ()
    for names in _geographic_names(numeric), _cartesian_names(numeric), levels:
        if len(names) in (2, 3) and all(name in numeric for name in names):
            positions = positions_from({name: numeric[name] for name in names})
            if positions.placed.any():
                return positions
    return None


def positions_from(columns: Mapping[Hashable, xr.Variable]) -> Positions:
    """Take these coordinates as positions. They are geographic if longitude precedes latitude."""
    names = tuple(columns)
    values = np.column_stack([item.values for item in columns.values()]).astype(float)
    if _geographic_names(columns) == names:
        in_radians = [str(c.attrs.get("units")).startswith("rad") for c in columns.values()]
        degrees = np.where(in_radians, np.degrees(values), values)
        on_globe = could_be_degrees(degrees)
        # A few stations at -999 have no position. If most are off the globe, these are no degrees.
        if 2 * on_globe.sum() > np.isfinite(values).all(axis=1).sum():
            return Positions(names, np.where(on_globe[:, None], degrees, np.nan), geographic=True)
    return Positions(names, values, geographic=False)


def could_be_degrees(values: np.ndarray) -> np.ndarray:
    """Whether each row could be a longitude and a latitude, rounding allowed for."""
    return np.asarray((np.abs(values) <= (720, 90.001)).all(axis=1))


def to_sphere(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes, along the last axis, as unit vectors."""
    lon, lat = np.moveaxis(np.radians(degrees), -1, 0)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def from_sphere(vectors: np.ndarray) -> np.ndarray:
    """Undo `to_sphere`, for vectors of any length: a sum of nodes' vectors gives their centre."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def _geographic_names(columns: Mapping[Hashable, xr.Variable]) -> tuple[Hashable, ...]:
    names: list[Hashable] = []
    for standard_name, (units, spelling) in _DEGREES.items():
        declared = [
            name
            for name, item in columns.items()
            if str(item.attrs.get("standard_name")) == standard_name
            or re.fullmatch(units, str(item.attrs.get("units")), re.IGNORECASE)
        ]
        named = [name for name in columns if re.fullmatch(spelling, str(name), re.IGNORECASE)]
        # Of several, "lat" goes before "grid_latitude", which may be about a rotated pole.
        names += sorted(declared or named, key=lambda name: (len(str(name)), str(name)))[:1]
    return tuple(names)


def _cartesian_names(columns: Mapping[Hashable, xr.Variable]) -> tuple[Hashable, ...]:
    spelled = {str(name).lower(): name for name in columns}
    for text in sorted(spelled, key=lambda text: (len(text), text)):
        parts = re.fullmatch(r"(.*_|)x(_.*|)", text)
        if parts and f"{parts[1]}y{parts[2]}" in spelled:
            axes = (f"{parts[1]}{axis}{parts[2]}" for axis in "xyz")
            return tuple(spelled[axis] for axis in axes if axis in spelled)
    return tuple(spelled[axis] for axis in ("easting", "northing") if axis in spelled)
