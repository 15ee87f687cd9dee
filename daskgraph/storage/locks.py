"""Let one job at a time put its result in a place. A job that was killed keeps no other out."""

import os
import random
import re
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying

CLAIM = re.compile(r"\.claim-[0-9a-f]{32}\.partial")
LEASE_SECONDS = 20.0  # a claim that is not renewed for this long is a dead job's
_RENEWALS = 10  # in that time

_given_up: set[str] = set()  # this process's claims, which a fault kept it from withdrawing


@contextmanager
def locked(target: Path) -> Iterator[None]:
    """Hold the operating system's lock on a file beside `target`, which ends with the process."""
    path = target.with_name(f".{target.name}.lock")
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only for writers
        except PermissionError:  # it is another user's
            descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # a file system that has no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        with suppress(OSError):  # the holder before may have deleted the file that was opened
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                break
        os.close(descriptor)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


@contextmanager
def claimed(folder: Location) -> Iterator[Callable[[], None]]:
    """Hold a remote folder, and yield a function that raises once the hold may have lapsed.

    Each job writes a claim and then lists the claims, so that of two jobs at least one sees the
    other. That one withdraws, and waits.
    """
    name, done = f".claim-{uuid.uuid4().hex}.partial", threading.Event()
    renewed = time.monotonic()

    def confirm() -> None:
        if time.monotonic() - renewed > LEASE_SECONDS:
            raise StorageError(
                f"This job lost touch with {folder} for over {LEASE_SECONDS:g} s, so another may "
                "be saving there. What opens there is whole. Save it again."
            )

    def keep_renewing() -> None:
        nonlocal renewed
        while not done.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(Exception):  # `confirm` reports a fault that lasts
                confirm()
                sent = time.monotonic()
                (folder / name).upload(uuid.uuid4().bytes)
                confirm()
                renewed = sent

    renewer = threading.Thread(target=keep_renewing, daemon=True)
    try:
        while True:
            renewed = time.monotonic()
            retrying(lambda: (folder / name).upload(uuid.uuid4().bytes))
            if not (rivals := _rivals(folder, name)):
                break
            _withdraw(folder, name)
            _outwait(folder, rivals)
        renewer.start()
        yield confirm
    finally:
        done.set()
        if renewer.is_alive():
            renewer.join()
        try:
            _withdraw(folder, name)
        except Exception:
            _given_up.add(name)


def _rivals(folder: Location, own: str | None = None) -> dict[str, bytes]:
    """Return what the other claims hold now. An empty one was withdrawn."""

    def content(name: str) -> bytes:
        if name in _given_up:
            _withdraw(folder, name)
        with suppress(FileNotFoundError):
            return (folder / name).read()
        return b""

    names = [name for name in retrying(folder.names) if CLAIM.fullmatch(name) and name != own]
    contents = {name: retrying(lambda: content(name)) for name in names}  # noqa: B023
    return {name: held for name, held in contents.items() if held}


def _outwait(folder: Location, rivals: dict[str, bytes]) -> None:
    """Wait until the rivals have withdrawn or are known to be dead. Refuse if one is at work."""
    deadline = time.monotonic() + LEASE_SECONDS
    while rivals and time.monotonic() < deadline:
        time.sleep(random.uniform(0, LEASE_SECONDS / _RENEWALS / 2))  # so that a tie is broken
        now = _rivals(folder)
        if any(now.get(name, held) != held for name, held in rivals.items()):
            raise StorageError(f"Another job is saving to {folder}. Try again when it has ended.")
        rivals = {name: held for name, held in rivals.items() if name in now}
    for name in rivals:
        _withdraw(folder, name)


def _withdraw(folder: Location, name: str) -> None:
    try:
        retrying((folder / name).remove)
    except PermissionError:  # a first save needs no right to delete
        retrying(lambda: (folder / name).upload(b""))
