"""The line that says how a source was read, so that a misreading shows at a glance."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from daskgraph.labels import label_text

_MOST_NAMES, _LONGEST_NAME = 8, 24


def describe_reading(
    reading: str,
    samples: int,
    sample_dims: Sequence[Hashable],
    nodes: Mapping[Hashable, tuple[int, xr.Coordinates]],
    missing_share: float | None,
) -> str:
    """`nodes` has the size and the labels of each dimension that is not among the samples."""
    along = ", ".join(map(str, sample_dims))
    parts = [f"{samples:,} samples along {along}" if along else "a single tensor"]
    parts += [
        f"{size:,} nodes along {dim}{_names(dim, size, labels)}"
        for dim, (size, labels) in nodes.items()
    ]
    if missing_share is not None:
        parts.append(f"{_percentage(missing_share)} missing")
    return f"{reading or 'an array'}: {'; '.join(parts)}"


def preparation_lines(provenance: Mapping[str, Any]) -> list[str]:
    """What a summary says of the reading and the cleaning. Older results lack the first."""
    read = [f"read as {provenance['read_as']}"] if "read_as" in provenance else []
    return read + [f"cleaned {text}" for text in provenance.get("cleaned", ())]


def _names(dim: Hashable, size: int, labels: xr.Coordinates) -> str:
    """Both ends are shown, since that is where a table has columns that measure nothing."""
    if dim not in labels.indexes:
        return ""
    shown = list(range(size)) if size <= _MOST_NAMES else [0, 1, 2, 3, -2, -1]
    names = label_text(labels.to_dataset().isel({dim: shown}).coords, dim, len(shown))
    names = ["".join(c if c.isprintable() else " " for c in name) for name in names]
    names = [n if len(n) <= _LONGEST_NAME else n[: _LONGEST_NAME - 3] + "..." for n in names]
    if size > _MOST_NAMES:
        names.insert(-2, "...")
    return f" ({', '.join(names)})"


def _percentage(share: float) -> str:
    if share <= 0:
        return "nothing"
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"
