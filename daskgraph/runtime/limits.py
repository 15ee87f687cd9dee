"""Refuse what could never fit in memory, before any of it is allocated."""

from contextlib import suppress

from dask.utils import format_bytes

from daskgraph.errors import LimitError
from daskgraph.runtime.allocation import allocated_memory

CHUNK_ENTRY_BYTES = 48  # Dask lists each chunk's length and its start, as Python integers
_ALWAYS_FITS = 2**26  # bytes, for which the limits are not worth looking up


def check_fits(subject: str, least_bytes: int, fix: str) -> None:
    if least_bytes <= _ALWAYS_FITS:
        return
    memory = allocated_memory()
    with suppress(ImportError):  # on Windows
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]  # as Grid Engine limits jobs
        memory = min(memory, address_space) if address_space > 0 else memory
    if least_bytes > memory:
        raise LimitError(
            f"{subject} would take at least {format_bytes(least_bytes)}, and this job has "
            f"{format_bytes(memory)} of memory. {fix}"
        )
