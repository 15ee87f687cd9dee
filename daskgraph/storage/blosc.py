"""Notice a Blosc chunk that was cut short.

Other codecs raise an error. Blosc trusts the length in its header, and reads whatever lies in
memory past the end of the chunk.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES = 16  # of which the last four give the chunk's length
_FORMAT = 2  # the first byte. Blosc itself refuses any other


def is_cut_short(content: NDArray[np.uint8]) -> bool:
    """Whether these bytes, if they are Blosc's, end before their header says."""
    if len(content) < _HEADER_BYTES:
        return not len(content) or content[0] == _FORMAT
    declared = int.from_bytes(content[12:_HEADER_BYTES].tobytes(), "little")
    return content[0] == _FORMAT and not _HEADER_BYTES <= declared <= len(content)


def is_outermost(metadata: Mapping[str, Any]) -> bool:
    """Whether Blosc is the last codec of an array, in either Zarr format, or of a shard."""
    codecs = metadata.get("codecs") or [*(metadata.get("filters") or ()), metadata["compressor"]]
    names = [codec.get("name") or codec["id"] for codec in codecs if codec]
    return bool(names) and names[-1].endswith("blosc")
