"""Read any part of a file in a zip, where going back would mean unpacking from the start again."""

import functools
import tempfile
import threading
import weakref
from contextlib import ExitStack

from daskgraph.storage.location import Location

_STEP_BYTES = 2**22
_KEPT = 8  # members for each process, which bounds the temporary files


class Member:
    """A member, unpacked into a temporary file as far as it has been read."""

    def __init__(self, location: Location) -> None:
        self.filesystem, path = location.resolve()  # the zip closes with its file system
        files = ExitStack()
        self.packed = files.enter_context(self.filesystem.open(path))
        self.unpacked = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.lock = threading.Lock()
        weakref.finalize(self, files.close)

    def read(self, start: int, length: int) -> bytes:
        with self.lock:
            while (lacking := start + length - self.unpacked.seek(0, 2)) > 0:
                if not self.unpacked.write(self.packed.read(min(lacking, _STEP_BYTES))):
                    break
            self.unpacked.seek(start)
            return self.unpacked.read(length)


@functools.lru_cache(_KEPT)
def _shared(url: str, checksum: int) -> list[Member]:
    return []


def open_member(location: Location) -> Member:
    """Share one member among the tasks of a process, for as long as its content stays the same."""
    filesystem, path = location.resolve()
    held = _shared(location.url, filesystem.info(path)["CRC"])
    if not held:
        held.append(Member(location))
    return held[0]
