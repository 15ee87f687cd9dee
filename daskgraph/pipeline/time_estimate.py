"""Estimate how long a pass takes, from its sweeps and the speed of this machine's BLAS."""

import functools
import math
import time

import numpy as np

from daskgraph.pipeline.step import Step
from daskgraph.runtime.syrk import add_to_upper
from daskgraph.runtime.threads import blas_threads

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


def step_seconds(step: Step, cores: int) -> float:
    """Return the time on `cores` like this machine's, if the store keeps up with them."""
    if step.stream is None:
        return 0.0
    source, operations = step.stream.source, 0.0
    reading = _CENTRING_A_VALUE + _DECOMPRESSING_A_BYTE * source.dtype.itemsize * (
        not source.in_memory
    )
    for sweep in step.sweeps:
        region = next(sweep.regions()).shape
        nodes = sum(region[mode] for mode in sweep.modes) * sweep.has_grams
        values = math.prod(source.shape) * sweep.reads * sweep.share
        operations += values * (nodes + reading * step.stream.n_rounds)
    waves = math.ceil(step.tasks / cores)
    return (operations * waves / step.tasks + step.operations / cores) / operations_per_second()
