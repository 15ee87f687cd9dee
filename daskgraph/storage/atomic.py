"""Write a file, or a local folder of files, so that it is whole or absent."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np

from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying

PARTIAL_SUFFIX = ".partial"
PROBE = f".probe{PARTIAL_SUFFIX}"
# Other protocols are never asked to make a folder, since an object store would make a bucket.
_WITH_FOLDERS = {"arrow_hdfs", "file", "ftp", "hdfs", "sftp", "smb", "webdav", "webhdfs"}
_WRITE_FIX = "Check the free space and the permissions there. What was there before is unchanged."
_ABANDONED_SECONDS = 3600  # a staged folder younger than this may still have a writer
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def write_file(location: Location, content: bytes) -> None:
    """Replace one file in an existing folder."""
    if not location.is_local:
        with location.faults("write", "Check the permissions there."):
            return retrying(lambda: upload(location, content))
    with location.faults("write", _WRITE_FIX):
        staged = _sibling(Path(location.url), PARTIAL_SUFFIX)
        try:
            _write_durably(staged, content)
            staged.replace(location.url)
        finally:
            staged.unlink(missing_ok=True)


def upload(location: Location, content: bytes) -> None:
    """Write a remote file, which an object store shows only once it is whole."""
    filesystem, path = location.resolve()
    if _WITH_FOLDERS.intersection(np.atleast_1d(filesystem.protocol)):
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    filesystem.pipe_file(path, content)


def remove(location: Location) -> None:
    """Delete one file, if it is there."""
    filesystem, path = location.resolve()
    with suppress(FileNotFoundError):
        filesystem.rm_file(path)


def write_folder(location: Location, files: Mapping[str, bytes]) -> None:
    """Replace a local folder."""
    with location.faults("write", _WRITE_FIX):
        _write_local_folder(Path(location.url).resolve(), files)


def check_writable(folder: Location, deleting: bool = False) -> None:
    """Fail now if files cannot be written in `folder`, or with `deleting`, deleted from it."""
    with folder.faults("write", "Choose a place that you can write to."):
        if folder.is_local:
            path = Path(folder.url)
            nearest = next(parent for parent in (path, *path.parents) if parent.exists())
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
                probe.write(b"\0")
            return
        retrying(lambda: upload(folder / PROBE, b"\0"))
    with (
        folder.faults("delete files in", "Replacing a result needs that right."),
        nullcontext() if deleting else suppress(PermissionError),
    ):
        retrying(lambda: remove(folder / PROBE))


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
