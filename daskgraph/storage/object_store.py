"""Save a result where nothing can be renamed, so that the old one or the new one always opens.

One object decides what a reader sees. A result in Zarr format 2 does not open without its root
`.zgroup`, which is therefore written last. To replace one, the new result is first written as a
*stand-in*, in Zarr format 3. Its chunks have other keys, and all of its metadata is in one
`zarr.json`, which readers prefer to a `.zgroup`. It hides the format 2 files while they are
rewritten, and is then deleted.
"""

import re
from collections.abc import Callable, Iterable, Mapping

from daskgraph.storage.atomic import PROBE
from daskgraph.storage.location import Location
from daskgraph.storage.locks import CLAIM, claimed
from daskgraph.storage.retry import retrying, retrying_each

Files = Mapping[str, bytes]

_GROUP, _ATTRIBUTES, _STAND_IN = ".zgroup", ".zattrs", "zarr.json"
_BEFORE_THE_ROOT = re.compile(r"\.zattrs|\.zmetadata|.+/(\.zgroup|\.zattrs|\.zarray|[\d.]+)")
_FIX = "Any result that opens there is whole: the earlier one, or the new one. Save it again."


def _names(location: Location) -> set[str]:
    """List what is there, less the markers that some tools make for folders."""
    names = {name.removeprefix("/") for name in retrying(location.files) if not name.endswith("/")}
    return {name for name in names if name != PROBE and not CLAIM.fullmatch(name)}


def is_taken(location: Location) -> bool:
    """Whether anything is there, other than what a first save left when it was cut short."""
    names = _names(location)
    if _ATTRIBUTES in names and all(map(_BEFORE_THE_ROOT.fullmatch, names)):
        return b'"daskgraph_format"' not in retrying((location / _ATTRIBUTES).read)
    return bool(names)


def write_result(
    location: Location,
    files: Files,
    encode_stand_in: Callable[[], Files],
    check: Callable[[], None],
) -> None:
    """Write a result's format 2 files in place of what is there, unless `check` objects."""

    def each(request: Callable[[str], None], names: Iterable[str]) -> None:
        def while_claimed(name: str) -> None:
            confirm_claim()
            request(name)

        retrying_each(while_claimed, names, location.in_flight)

    def put(source: Files, names: Iterable[str]) -> None:
        each(lambda name: (location / name).upload(source[name]), names)

    def delete(names: Iterable[str]) -> None:
        each(lambda name: (location / name).remove(), names)

    with location.faults("write", _FIX), claimed(location) as confirm_claim:
        check()
        present = _names(location)
        if _GROUP in present and _STAND_IN not in present:
            stand_in = encode_stand_in()
            chunks = {name for name in stand_in if not name.endswith(_STAND_IN)}
            put(stand_in, chunks)
            put(stand_in, [_STAND_IN])
            present |= chunks | {_STAND_IN}
        delete(name for name in present if name.endswith(_GROUP))
        groups = {name for name in files if name.endswith(f"/{_GROUP}")}
        put(files, [_ATTRIBUTES])  # first, since it says whose the other files are
        put(files, files.keys() - groups - {_ATTRIBUTES, _GROUP})
        put(files, groups)
        if _STAND_IN not in present:  # so that nothing is left to fail once the result is there
            delete(present - files.keys())
        put(files, [_GROUP])
        if _STAND_IN in present:
            delete([_STAND_IN])
            delete(present - files.keys() - {_STAND_IN})
