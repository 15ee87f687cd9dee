"""Read one chunk from Zarr in as little memory as it takes.

Zarr copies every decoded chunk into a new array, whose fresh pages cost a third of the read's time
and memory. It also decodes in a pool of threads, for each of which `malloc` then keeps a few
chunks' worth of freed memory.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import NDBuffer


class _Adopter(NDBuffer):
    """An output buffer that keeps an array which would fill it, and never touches its own."""

    def __setitem__(self, key: Any, value: Any) -> None:
        decoded: Any = value.as_numpy_array() if isinstance(value, NDBuffer) else None
        if decoded is not None and (decoded.shape, decoded.dtype) == (self.shape, self.dtype):
            self._data = decoded
        else:
            super().__setitem__(key, value)


class UncopiedArray(zarr.Array):
    """A Zarr array whose slices may be read-only."""

    def __getitem__(self, selection: Any) -> Any:
        spans = selection if isinstance(selection, tuple) else (selection,)
        if len(spans) != self.ndim or not all(isinstance(span, slice) for span in spans):
            return super().__getitem__(selection)
        shape = [len(range(size)[span]) for size, span in zip(self.shape, spans, strict=True)]
        if not all(0 < length <= most for length, most in zip(shape, self.chunks, strict=True)):
            return super().__getitem__(selection)
        untouched: Any = np.empty(shape, self.dtype)
        # A view of part of a chunk would keep all of it in memory.
        out = (_Adopter if tuple(shape) == self.chunks else NDBuffer)(untouched)
        self._read_into(out, selection)
        return out.as_numpy_array()

    def _read_into(self, out: NDBuffer, selection: Any) -> None:
        self.get_basic_selection(selection, out=out)


class _Inline(ThreadPoolExecutor):
    """Runs each call at once. An event loop takes no other class of executor."""

    def submit(
        self, function: Callable[..., Any], /, *arguments: Any, **options: Any
    ) -> Future[Any]:
        done: Future[Any] = Future()
        done.set_result(function(*arguments, **options))
        return done


class LocalArray(UncopiedArray):
    """Decodes in the caller's thread. A remote store could not, being tied to Zarr's event loop."""

    def _read_into(self, out: NDBuffer, selection: Any) -> None:
        if _loop_is_running():  # as in a notebook's main thread
            return super()._read_into(out, selection)
        with closing(asyncio.new_event_loop()) as loop:
            loop.set_default_executor(_Inline())
            loop.run_until_complete(self.async_array.get_orthogonal_selection(selection, out=out))


def _loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
