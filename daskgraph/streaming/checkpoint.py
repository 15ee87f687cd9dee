"""A folder of finished work, from which the same call resumes.

`manifest.json` says what the work is for. Each piece is a NumPy .npz file, written atomically,
whose name is a hash of the manifest and of the work that it holds. A piece is therefore never
taken for other work, and the archive's checksums show any damage.
"""

import hashlib
import io
import json
import logging
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from daskgraph.errors import InputError
from daskgraph.labels import plain
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.fingerprint import DECODING, UNKNOWN, VERSION
from daskgraph.storage.atomic import PARTIAL_SUFFIX, check_writable, write_file
from daskgraph.storage.envelope import check_version, header
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying

_MANIFEST = "manifest.json"
_PIECE = re.compile(r"[a-z]+-[0-9a-f]{32}\.npz")
_STAGED = re.compile(rf"\.{_PIECE.pattern}\.\w+{re.escape(PARTIAL_SUFFIX)}")
_UNCERTAIN = (
    "The checkpoint {} is being resumed, but nothing identifies the version of these data: only "
    "their labels and a few values were compared. If they have changed, delete it and run again."
)

_logger = logging.getLogger(__name__)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Piece:
    """One file of a checkpoint, which may not exist yet."""

    location: Location
    is_listed: bool  # when the run began. One that was not costs no request

    def is_whole(self) -> bool:
        try:
            return self.is_listed and bool(self._unpack(self.location.read()))
        except FileNotFoundError:
            return False
        except Exception as error:  # damaged in any way
            cause = self.location.describe(error)
            _logger.warning("%s is damaged (%s), so it is computed again.", self.location, cause)
            return False

    def load(self) -> dict[str, Any]:
        """Return the nested dictionaries of arrays that `save` was given."""
        with self.location.faults("read", "Every worker must be able to reach the checkpoint."):
            return self._unpack(retrying(self.location.read))

    def _unpack(self, packed: bytes) -> dict[str, Any]:
        content = io.BytesIO(packed)
        tree: dict[str, Any] = {}
        if zipfile.ZipFile(content).testzip():
            raise OSError("a checksum does not match")
        content.seek(0)
        with np.load(content, allow_pickle=False) as archive:
            # Checksums cover neither the entries' names nor their number.
            names = [name for name in archive.files if name != "seal"]
            if archive["seal"] != self._seal(names):
                raise OSError("the piece is incomplete, or was renamed")
            for name in names:
                *parents, leaf = name.split("/")
                node = tree
                for parent in parents:
                    node = node.setdefault(parent, {})
                node[leaf] = archive[name]
        return tree

    def _seal(self, names: list[str]) -> str:
        return _digest([self.location.url.rpartition("/")[2], sorted(names)])

    def save(self, tree: Mapping[Any, Any]) -> None:
        arrays, content = dict(_flatten(tree, "")), io.BytesIO()
        np.savez(content, seal=self._seal(list(arrays)), **arrays)
        write_file(self.location, content.getvalue())


def _flatten(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping) or is_dataclass(value):
        for name, item in (value if isinstance(value, Mapping) else vars(value)).items():
            yield from _flatten(item, f"{path}/{name}" if path else str(name))
    elif value is not None:
        yield path, value


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint folder, claimed for one piece of work."""

    location: Location
    token: str
    listed: frozenset[str]

    @classmethod
    def claim(
        cls, location: Location, section: str, work: Mapping[str, Any], **sizes: int | None
    ) -> "Checkpoint":
        """Record `work` under `section`, or refuse if the folder records other work there.

        `sizes` are what the pieces were cut for. They are recorded too, but may change.
        """
        manifest, work = read_manifest(location), plain(work)
        earlier = manifest.get(section, work)
        is_uncertain = work.get(VERSION, "").startswith(UNKNOWN)
        if VERSION in work and VERSION not in earlier:  # begun by a release that recorded none
            del work[VERSION]
            is_uncertain = True
        if DECODING not in earlier:
            work.pop(DECODING, None)
        differences = [
            f"the {name}" if name.endswith("fingerprint") else f"{name} ({was!r}, now {now!r})"
            for name in sorted(earlier.keys() | work.keys())
            if (was := earlier.get(name)) != (now := work.get(name))
        ]
        if differences:
            raise InputError(
                f"The checkpoint {location} is from other data or options. These differ: "
                f"{'; '.join(differences)}. Use another checkpoint, or delete this one."
            )
        pieces = _prepare(location)
        if count := sum(name.startswith("sums-") == (section == "covariances") for name in pieces):
            _logger.info("Resuming the %s. Finished pieces: %d.", section, count)
            if is_uncertain:
                warn([_UNCERTAIN.format(location)])
        updated = header("checkpoint") | {"budget": None} | manifest | {section: work}
        updated |= {name: size for name, size in sizes.items() if size}
        if updated != manifest:
            write_file(location / _MANIFEST, json.dumps(updated, indent=2).encode())
        return cls(location, _digest(work), frozenset(pieces))

    def keyed(self, key: str) -> "Checkpoint":
        """The same folder, with pieces that cannot be taken for those under any other key."""
        return replace(self, token=f"{self.token} {key}") if key else self

    def piece(self, identity: Any, kind: str = "sums") -> Piece:
        name = f"{kind}-{_digest([self.token, identity])}.npz"
        return Piece(self.location / name, name in self.listed)


def _prepare(location: Location) -> list[str]:
    """Make the folder, clear away the writes that a kill cut short, and name its pieces."""
    with location.faults("prepare", "Check the free space and the permissions there."):
        if location.is_local:
            Path(location.url).mkdir(parents=True, exist_ok=True)
        names = retrying(location.names)
        for abandoned in filter(_STAGED.fullmatch, names):
            (location / abandoned).remove()
    check_writable(location)  # after the clearing, which may have made room
    return list(filter(_PIECE.fullmatch, names))


def read_manifest(location: Location) -> dict[str, Any]:
    """Return the manifest. A lost one costs nothing, since pieces are named after their work."""
    with location.faults("read the checkpoint", "It must be a folder."):
        try:
            manifest = json.loads((location / _MANIFEST).read())
        except (FileNotFoundError, ValueError):
            return {}
    if not isinstance(manifest, dict) or manifest.get("daskgraph_format") != "checkpoint":
        raise InputError(f"{location} holds another program's {_MANIFEST}. Use an empty folder.")
    check_version(manifest, location)
    return manifest
