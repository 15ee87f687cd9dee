"""Try a request again after a fault that may pass."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from daskgraph.errors import DaskGraphError

T = TypeVar("T")
Item = TypeVar("Item")

RETRY_DELAYS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds
IN_FLIGHT = 16  # requests at a time, which hides their latency without flooding a server


def _status(error: Exception) -> int | None:
    """Return a server's answer, as aiohttp, Azure's client or gcsfs reports it."""
    if type(error) is OSError and str(error).startswith("Forbidden"):
        return 403
    codes = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((code for code in codes if isinstance(code, int)), None)


def is_forbidden(error: Exception) -> bool:
    """Whether a server answered 403. The operating system's own refusals carry an errno."""
    by_s3fs = isinstance(error, PermissionError) and error.errno is None
    return by_s3fs or type(error).__name__ == "PermissionDeniedError" or _status(error) == 403


@contextmanager
def plain_refusals() -> Iterator[None]:
    """Raise any server's 403 as a PermissionError, as s3fs does and the others do not."""
    try:
        yield
    except Exception as error:
        if isinstance(error, PermissionError) or not is_forbidden(error):
            raise
        raise PermissionError(str(error)) from None


def _delay(error: Exception, attempt: int) -> float:
    """Return how long to wait before the next attempt, or raise if there is to be none."""
    is_lasting = isinstance(error, DaskGraphError | MemoryError | PermissionError)
    if is_lasting or _status(error) in (401, 403) or attempt == len(RETRY_DELAYS):
        raise error
    return RETRY_DELAYS[attempt]


def retrying(action: Callable[[], T]) -> T:
    """Call `action` until it works or the delays run out."""
    attempts = itertools.count()
    while True:
        try:
            return action()
        except Exception as error:
            time.sleep(_delay(error, next(attempts)))


async def retrying_async(action: Callable[[], Awaitable[T]]) -> T:
    """The same, while other requests stay in flight."""
    attempts = itertools.count()
    while True:
        try:
            return await action()
        except Exception as error:
            await asyncio.sleep(_delay(error, next(attempts)))


def retrying_each(action: Callable[[Item], T], items: Iterable[Item], in_flight: int) -> list[T]:
    """Make one request for each item, several at a time. None is still running after an error."""
    with ThreadPoolExecutor(in_flight) as pool:
        return list(pool.map(lambda item: retrying(lambda: action(item)), items))
