"""Write a file, or a local folder of files, so that it is whole or absent."""

import ctypes
import errno
import glob
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path

from daskgraph.errors import InputError, OutputExistsError
from daskgraph.storage.location import Location
from daskgraph.storage.locks import locked
from daskgraph.storage.retry import retrying

PARTIAL_SUFFIX = ".partial"
PROBE = f".probe{PARTIAL_SUFFIX}"
_WRITE_FIX = "Check the free space and the permissions there. What was there before is unchanged."
_ABANDONED_SECONDS = 3600  # a staged folder younger than this may still have a writer
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def write_file(location: Location, content: bytes, check: Callable[[], None] | None = None) -> None:
    """Replace one file in an existing folder. A local one is locked, for `check` to object."""
    if not location.is_local:
        with location.faults("write", "Check the permissions there."):
            return retrying(lambda: location.upload(content))
    with location.faults("write", _WRITE_FIX):
        target = Path(location.url)
        staged = _sibling(target, PARTIAL_SUFFIX)
        try:
            _write_durably(staged, content)
            with locked(target) if check else nullcontext():
                if check:
                    check()
                staged.replace(target)
        finally:
            staged.unlink(missing_ok=True)


def write_output(location: Location, content: bytes, overwrite: bool) -> None:
    """Write a file that the user named. Even `overwrite` spares one that came meanwhile."""
    filesystem, path = location.resolve()

    def check() -> None:
        exists = location.exists()
        if exists and not filesystem.isfile(path):
            raise InputError(f"{location} is a folder, pipe or device. Give the path of a file.")
        if exists and not overwrite:
            raise OutputExistsError(f"{location} exists. Pass overwrite=True to replace it.")

    def create() -> None:
        try:
            location.upload(content, mode="create")
        except Exception as error:
            check()
            is_unknown = isinstance(error, TypeError | NotImplementedError)
            if not is_unknown and getattr(error, "errno", None) != errno.ENOSYS:
                raise
            location.upload(content)  # this store cannot write on a condition

    with location.faults("write", "Check the permissions there."):
        check()
        if location.is_local:
            target = Path(path).resolve()  # a link stays a link
            target.parent.mkdir(parents=True, exist_ok=True)
            before = _identity(target)

            def check_again() -> None:
                if _identity(target) != before:
                    raise OutputExistsError(
                        f"Another job has just written {location}. Choose another path."
                    )
                check()

            write_file(Location(str(target)), content, check_again)
        elif overwrite:
            write_file(location, content)
        else:
            retrying(create)


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        return path.stat().st_ino, path.stat().st_mtime_ns
    return None


def write_folder(location: Location, files: Mapping[str, bytes], check: Callable[[], None]) -> None:
    """Replace a local folder, unless `check` objects once no other job can change it."""
    with location.faults("write", _WRITE_FIX):
        target = Path(location.url).resolve()
        staged = _sibling(target, PARTIAL_SUFFIX)
        _remove_abandoned(target)
        try:
            for name, content in files.items():
                (staged / name).parent.mkdir(parents=True, exist_ok=True)
                _write_durably(staged / name, content)
            with locked(target):
                check()
                _put_in_place(staged, target)
        finally:
            shutil.rmtree(staged, ignore_errors=True)


def check_writable(folder: Location, deleting: bool = False) -> None:
    """Fail now if files cannot be written in `folder`, or with `deleting`, deleted from it."""
    with folder.faults("write", "Choose a place that you can write to."):
        if folder.is_local:
            path = Path(folder.url)
            nearest = next(parent for parent in (path, *path.parents) if parent.exists())
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
                probe.write(b"\0")
            return
        retrying(lambda: (folder / PROBE).upload(b"\0"))
    with (
        folder.faults("delete files in", "Replacing a result needs that right."),
        nullcontext() if deleting else suppress(PermissionError),
    ):
        retrying((folder / PROBE).remove)


def check_file_output(location: Location, overwrite: bool) -> None:
    """Find out before a long pass whether `write_output` would refuse."""
    with location.faults("look at"):
        if location.exists() and not overwrite:
            raise OutputExistsError(f"{location} exists. Pass overwrite=True to replace it.")
    if location.is_local:
        check_writable(Location(location.url.rpartition("/")[0] or "/"))


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{suffix}")


def _write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _put_in_place(staged: Path, target: Path) -> None:
    earlier = _sibling(target, ".replaced")
    try:
        if not target.exists():
            staged.rename(target)
        elif not _exchange(staged, target):
            target.rename(earlier)  # a kill just now leaves the earlier folder under this name
            staged.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)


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
