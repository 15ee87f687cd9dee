"""Read parts of a remote file, without downloading the rest."""

import collections
import gc
import io
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying, retrying_each
from daskgraph.storage.zip_members import open_member

_ONE_AT_A_TIME = threading.Lock()
_READ_AHEAD = (2**14, 2**22)  # bytes: from a block of metadata, to what outweighs a request
# The latest reads of all open files together, so that a thousand files hold no more than one.
_recent: collections.deque[tuple[str, int, bytes]] = collections.deque(maxlen=8)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep Python's garbage collector from running while h5py reads a remote file.

    h5py holds its one lock while it waits for fsspec's thread. Were that thread to collect an h5py
    object, it would wait for the lock, and neither would ever go on.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class RemoteFile(io.RawIOBase):
    """A seekable file that holds no connection, and so can be sent to a worker.

    It reads further ahead for as long as each read follows on from an earlier one. The bytes
    before `origin` are left out.
    """

    def __init__(self, location: Location, origin: int = 0, size: int | None = None) -> None:
        self.location, self.position, self.token = location, 0, uuid.uuid4().hex
        self.whole: bytes | None = None  # from a server that sends no ranges
        if size is None:
            filesystem, path = location.resolve()
            size = retrying(lambda: filesystem.size(path))
        if size is None:
            self.whole = retrying(lambda: filesystem.cat_file(path))
        self.origin, self.size = origin, (size or len(self.whole or b"")) - origin

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFile, (self.location, self.origin, self.origin + self.size)

    def __repr__(self) -> str:
        return f"RemoteFile({self.location})"

    def ranges(self, starts: Sequence[int], length: int) -> list[bytes]:
        """Return `length` bytes from each of `starts`, with many requests in flight."""
        if self.location.archive:
            member = open_member(self.location)
            return [member.read(self.origin + start, length) for start in starts]
        (filesystem, path), in_flight = self.location.resolve(), self.location.in_flight

        def fetch(start: int) -> bytes:
            start += self.origin
            with nullcontext() if in_flight > 1 else _ONE_AT_A_TIME:
                content = self.whole or filesystem.cat_file(path, start=start, end=start + length)
            if len(content) == self.origin + self.size > length:
                self.whole, content = content, content[start : start + length]
            if len(content) != length:
                raise OSError(f"{len(content)} bytes came for a range of {length}")
            return content

        first = retrying(lambda: fetch(starts[0]))  # alone, in case the whole file comes back
        return [first, *retrying_each(fetch, starts[1:], in_flight)]

    @collector_paused()
    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        wanted, done = max(0, min(len(out), self.size - self.position)), 0
        while done < wanted:
            part = self._at(self.position + done, wanted - done)
            out[done : done + len(part)] = part
            done += len(part)
        self.position += done
        return done

    def _at(self, start: int, length: int) -> memoryview:
        """Return the bytes from `start`, up to `length` of them."""
        ahead, most = _READ_AHEAD
        for token, first, content in _recent.copy():
            if token == self.token and 0 <= start - first < len(content):
                return memoryview(content)[start - first :][:length]
            if token == self.token and 0 <= start - first < 2 * len(content):
                ahead = max(ahead, min(2 * len(content), most))
        (content,) = self.ranges([start], min(max(length, ahead), self.size - start))
        if len(content) <= most:
            _recent.append((self.token, start, content))
        return memoryview(content)[:length]

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
