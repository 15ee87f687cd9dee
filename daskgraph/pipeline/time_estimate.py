"""Estimate how long a pass takes, from its sweeps and the speed of this machine's BLAS."""

import functools
import math
import time
from collections.abc import Sequence

import numpy as np

from daskgraph.runtime.syrk import add_to_upper
from daskgraph.runtime.threads import blas_threads
from daskgraph.streaming.sweep import Sweep

# Besides its products, a value takes as long as this many operations of BLAS each time it is read.
_CENTRING_A_VALUE, _DECOMPRESSING_A_BYTE = 90, 30


@functools.cache
def operations_per_second() -> float:
    """Time a few symmetric products on one core, for some hundredths of a second in all."""
    total, rows, times = np.zeros((384, 384)), np.ones((384, 768)), []
    with blas_threads(1):
        for _ in range(5):
            start = time.perf_counter()
            add_to_upper(total, rows)
            times.append(time.perf_counter() - start)
    return len(rows) * rows.size / min(times)


def pass_seconds(sweeps: Sequence[Sweep], stored_itemsize: int, cores: int) -> float:
    """Return the time on `cores` like this machine's, if the store keeps up with them.

    `stored_itemsize` is zero for values that are already in memory.
    """
    operations = 0
    for sweep in sweeps:
        values = math.prod(edges[-1] for edges in sweep.slab_edges) * sweep.reads
        region = next(sweep.regions()).shape
        nodes = sum(region[mode] for mode in sweep.modes) * sweep.has_grams
        operations += values * (nodes + _CENTRING_A_VALUE + _DECOMPRESSING_A_BYTE * stored_itemsize)
    tasks = sum(sweep.n_regions * len(sweep.runs()) for sweep in sweeps)
    return operations / operations_per_second() / tasks * math.ceil(tasks / cores)
