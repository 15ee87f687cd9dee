"""Try a request again after a fault that may pass."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from daskgraph.errors import DaskGraphError

T = TypeVar("T")
Item = TypeVar("Item")

RETRY_DELAYS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds
IN_FLIGHT = 16  # requests at a time, which hides their latency without flooding a server


def _delay(error: Exception, attempt: int) -> float:
    """Return how long to wait before the next attempt, or raise if there is to be none."""
    is_lasting = isinstance(error, DaskGraphError | MemoryError | PermissionError)
    if is_lasting or getattr(error, "status", 0) in (401, 403) or attempt == len(RETRY_DELAYS):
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
