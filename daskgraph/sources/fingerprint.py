"""Recognise a source again, without reading all of it."""

import hashlib
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import as_plain
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import lazy_indices

_PROBE_VALUES = 4096
_SIGNS_OF_CHANGE = ("size", "mtime", "ETag", "etag", "LastModified", "updated", "last_modified")


def fingerprint(source: Source) -> dict[str, Any]:
    """Describe a source by what would differ if its values did. Its path is not part of that."""
    labels = hashlib.sha256()
    for dim in source.dims:
        if (index := source.coords.indexes.get(dim)) is not None:
            labels.update(_labels(index))
    files = hashlib.sha256()
    listed = [r.location for r in source.stored_in if r.location and not r.location.is_http]
    for location in listed:
        files.update(_listing(location).encode())
    # Each probe reads whole chunks. Where files vouch for the values, one shows how they decode.
    probes = (0.5,) if 0 < len(listed) == len(source.stored_in) else (0, 0.5, 1)
    return {
        "variable": source.name,
        "dimensions": [[str(dim), size] for dim, size in source.sizes.items()],
        "dtype": source.dtype.name,
        "coordinates' fingerprint": labels.hexdigest(),
        "sizes and modification times in the files' fingerprint": files.hexdigest(),
        "values' fingerprint": _values(source, probes),
    }


def _labels(index: pd.Index) -> bytes:
    # A million labels are slow as text.
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm":
        return index.dtype.str.encode() + index.to_numpy().tobytes()
    return "\n".join(map(str, index)).encode(errors="backslashreplace")


def _listing(location: Location) -> str:
    filesystem, path = location.resolve()
    with location.faults("list"):
        entries = filesystem.find(path, detail=True)
    signs = {name: [entry.get(s) for s in _SIGNS_OF_CHANGE] for name, entry in entries.items()}
    return repr(sorted((name.removeprefix(path), sign) for name, sign in signs.items()))


def _selection(array: Any) -> bytes:
    """Return the indices of a lazy xarray selection. Probes may find the same gaps in two."""
    indices = lazy_indices(array) if isinstance(array, xr.Variable) else []
    return repr([i.tolist() if isinstance(i, np.ndarray) else i for i in indices]).encode()


def _values(source: Source, probes: tuple[float, ...]) -> str:
    digest = hashlib.sha256()
    for reader in source.stored_in:
        digest.update(_selection(reader.array))
    if isinstance(source.values, da.Array):
        digest.update(source.values.name.encode())  # Dask's hash of how the array was derived
        if not source.stored_in:  # no file vouches for it, and a name can outlive its values
            ends = [[int(share * (n - 1)) for n in source.values.numblocks] for share in probes]
            for block in dask.compute(*(source.values.blocks[tuple(at)] for at in ends)):
                digest.update(as_plain(block).tobytes())
    elif source.in_memory:
        for start in range(0, source.shape[0], step := max(1, source.shape[0] // 64)):
            digest.update(np.ascontiguousarray(source.values[(slice(start, start + step),)]).data)
    else:
        side = max(1, int(_PROBE_VALUES ** (1 / len(source.shape))))
        for share in probes:
            starts = [int(share * (size - 1)) // side * side for size in source.shape]
            box = tuple(
                slice(s, min(s + side, n)) for s, n in zip(starts, source.shape, strict=True)
            )
            digest.update(as_plain(source.values[box]).tobytes())
    return digest.hexdigest()
