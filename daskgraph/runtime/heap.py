"""Give freed memory back to the system."""

import ctypes
import sys

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def trim_heap() -> None:
    """Release the holes in glibc's heap. Other allocators are left alone.

    glibc keeps a freed buffer of up to 32 MiB while any small result lies above it, so a long pass
    would creep up by a few chunks per thread.
    """
    if _malloc_trim is not None:
        _malloc_trim(ctypes.c_size_t(0))
