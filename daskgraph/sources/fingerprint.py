"""Recognise a source again, without reading all of it."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.runtime.scheduler import warn
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader, as_plain
from daskgraph.sources.zarr.revisions import stored_version
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import lazy_decoders, lazy_indices
from daskgraph.storage.retry import retrying

_PROBE_VALUES = 4096
_SIGNS_OF_CHANGE = ("size", "mtime", "ETag", "etag", "LastModified", "updated", "last_modified")
# Checkpoints of format 1 lack this entry, so it is left out where the others say as much.
VERSION = "stored version's fingerprint"
DECODING = "missing values' and packing's fingerprint"  # which older checkpoints lack too
FILES = "sizes and modification times in the files' fingerprint"
UNKNOWN = "unknown "  # starts the version of data that could change unseen
_BEGUN_EARLIER = (
    "This checkpoint was begun by a release that counted as data any value outside valid_range, "
    "and any that was never written. If the data have such values, delete it and start again."
)


def fingerprint(source: Source, through_links: bool = True) -> dict[str, Any]:
    """Describe a source by what would differ if its values did. Its path is not part of that."""
    labels = hashlib.sha256()
    for dim in source.dims:
        if (index := source.coords.indexes.get(dim)) is not None:
            labels.update(_labels(index))
    files = hashlib.sha256()
    # An entry of format 1 keeps its value, so what has been learned since goes into VERSION.
    readers = [reader for reader in source.stored_in if not reader.embedded]
    listed = {
        reader: _listing(reader.location, through_links)
        for reader in readers
        if reader.location and not reader.location.is_http
    }
    for signs in listed.values():
        files.update(repr(signs).encode())
    # Each probe reads whole chunks. Where files vouch for the values, one shows how they decode.
    probes = (0.5,) if 0 < len(listed) == len(readers) else (0, 0.5, 1)
    dated = {r for r, signs in listed.items() if signs and all(any(s[1:]) for _, s in signs)}
    return _version(source, [reader for reader in source.stored_in if reader not in dated]) | {
        "variable": source.name,
        "dimensions": [[str(dim), size] for dim, size in source.sizes.items()],
        "dtype": source.dtype.name,
        "coordinates' fingerprint": labels.hexdigest(),
        FILES: files.hexdigest(),
        "values' fingerprint": _values(source, readers, probes),
        DECODING: _decoding(source),
    }


def _decoding(source: Source) -> str:
    """Identify how stored numbers become values, since the probes may meet none that it changes."""
    by_xarray = [
        sorted(map(str, setting)) if isinstance(setting, set) else str(setting)
        for reader in source.stored_in
        for decoder in lazy_decoders(reader.array)
        for setting in decoder.values()
    ]
    return hashlib.sha256(repr([by_xarray, source.decodings]).encode()).hexdigest()


def as_in_format_1(source: Source, dtype: str) -> Source:
    """Describe a source as a checkpoint of format 1 did, so that its pieces are found again.

    Integers that may hold a fill value are now read as floats, which would cut other pieces.
    """
    if not source.decodings:
        return source
    warn([_BEGUN_EARLIER])
    return replace(source, dtype=np.dtype(dtype)) if np.dtype(dtype).kind in "iu" else source


def _as_declared(source: Source, values: np.ndarray) -> np.ndarray:
    is_integer = source.dtype.kind in "iu" and values.dtype.kind == "f"
    return np.nan_to_num(values).astype(source.dtype) if is_integer else values


def _labels(index: pd.Index) -> bytes:
    # A million labels are slow as text.
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm":
        return index.dtype.str.encode() + index.to_numpy().tobytes()
    return "\n".join(map(str, index)).encode(errors="backslashreplace")


def _listing(location: Location, through_links: bool) -> list[tuple[str, list[Any]]]:
    with location.faults("list"), suppress(PermissionError):  # one may read without listing
        entries = retrying(lambda: location.files(through_links)).items()
        return sorted((name, [entry.get(s) for s in _SIGNS_OF_CHANGE]) for name, entry in entries)
    return []


def _version(source: Source, undated: Sequence[Reader]) -> dict[str, str]:
    """Identify the data for which no listing of files vouches."""
    if source.in_memory or (source.stored_in and not undated) or _is_literal(source.values):
        return {}
    versions = [stored_version(reader) for reader in undated]
    digest = hashlib.sha256(repr([version.signs for version in versions]).encode()).hexdigest()
    is_certain = versions and all(version.is_certain for version in versions)
    return {VERSION: digest if is_certain else UNKNOWN + digest}


def _is_literal(values: Any) -> bool:
    """Whether a Dask array starts from NumPy arrays alone, whose hash is in its name."""
    if not isinstance(values, da.Array):
        return False
    graph: Any = values.__dask_graph__()
    roots = (graph.layers[name] for name, needs in graph.dependencies.items() if not needs)
    return all(isinstance(task, np.ndarray) for layer in roots for task in layer.values())


def _selection(array: Any) -> bytes:
    """Return the indices of a lazy xarray selection. Probes may find the same gaps in two."""
    indices = lazy_indices(array) if isinstance(array, xr.Variable) else []
    return repr([i.tolist() if isinstance(i, np.ndarray) else i for i in indices]).encode()


def _values(source: Source, readers: Sequence[Reader], probes: tuple[float, ...]) -> str:
    digest = hashlib.sha256()
    for reader in readers:
        digest.update(_selection(reader.array))
    if isinstance(source.values, da.Array):
        digest.update(source.values.name.encode())  # Dask's hash of how the array was derived
        if not readers:  # no file vouches for it, and a name can outlive its values
            ends = [[int(share * (n - 1)) for n in source.values.numblocks] for share in probes]
            for block in dask.compute(*(source.values.blocks[tuple(at)] for at in ends)):
                digest.update(as_plain(block).tobytes())
    elif source.in_memory:
        for start in range(0, source.shape[0], step := max(1, source.shape[0] // 64)):
            box = (slice(start, start + step), *(slice(0, size) for size in source.shape[1:]))
            digest.update(np.ascontiguousarray(source.values[box]).data)
    else:
        side = max(1, int(_PROBE_VALUES ** (1 / len(source.shape))))
        for share in probes:
            starts = [int(share * (size - 1)) // side * side for size in source.shape]
            box = tuple(
                slice(s, min(s + side, n)) for s, n in zip(starts, source.shape, strict=True)
            )
            digest.update(_as_declared(source, as_plain(source.values[box])).tobytes())
    return digest.hexdigest()
