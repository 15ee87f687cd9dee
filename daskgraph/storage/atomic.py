"""Write a file, or a folder of files, so that it is whole or absent."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from daskgraph.storage.location import Location

PARTIAL_SUFFIX = ".partial"
_WRITE_FIX = "Check the free space and the permissions there. What was there before is unchanged."
_ABANDONED_SECONDS = 3600  # a staged folder younger than this may still have a writer
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def write_file(location: Location, content: bytes) -> None:
    """Replace one file in an existing folder."""
    with location.faults("write", _WRITE_FIX):
        if not location.is_local:
            filesystem, path = location.resolve()
            filesystem.pipe_file(path, content)  # object stores show an upload only once it ends
            return
        staged = _sibling(Path(location.url), PARTIAL_SUFFIX)
        try:
            _write_durably(staged, content)
            staged.replace(location.url)
        finally:
            staged.unlink(missing_ok=True)


def write_folder(location: Location, files: Mapping[str, bytes]) -> None:
    """Replace a folder. The files that mark it as whole must come last in `files`."""
    with location.faults("write", _WRITE_FIX):
        if location.is_local:
            _write_local_folder(Path(location.url).resolve(), files)
        else:
            _write_remote_folder(location, files)


def check_writable(location: Location) -> None:
    """Fail now if nothing can be created at `location`. Leaves nothing behind."""
    with location.faults("write", "Choose a place that you can write to."):
        if location.is_local:
            folder = next(parent for parent in Path(location.url).parents if parent.exists())
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"\0")
        else:
            filesystem, path = location.resolve()
            probe_path = f"{path}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
            filesystem.pipe_file(probe_path, b"\0")
            filesystem.rm_file(probe_path)


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{suffix}")


def _write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _write_local_folder(target: Path, files: Mapping[str, bytes]) -> None:
    staged, earlier = _sibling(target, PARTIAL_SUFFIX), _sibling(target, ".replaced")
    _remove_abandoned(target)
    try:
        for name, content in files.items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            _write_durably(staged / name, content)
        if not target.exists():
            staged.rename(target)
        elif not _exchange(staged, target):
            target.rename(earlier)  # a kill just now leaves the earlier folder under this name
            staged.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        for leftover in (staged, earlier):
            shutil.rmtree(leftover, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, which Linux can on local disks but not on NFS."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap is None:
        return False
    return not swap(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE)


def _remove_abandoned(target: Path) -> None:
    """Clear away what killed runs had staged for this target."""
    for staged in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 8}{PARTIAL_SUFFIX}"):
        with suppress(OSError):
            if time.time() - staged.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(staged)


def _write_remote_folder(location: Location, files: Mapping[str, bytes]) -> None:
    filesystem, path = location.resolve()

    def upload(folder: str) -> None:
        for name, content in files.items():
            filesystem.makedirs(f"{folder}/{name}".rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(f"{folder}/{name}", content)

    if not filesystem.exists(path):
        upload(path)
        return
    # Nothing can be renamed here, so a whole copy stands beside the target while it changes.
    spare = f"{path}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}"
    upload(spare)
    filesystem.rm(path, recursive=True)
    upload(path)
    filesystem.rm(spare, recursive=True)
