"""Apply a fitted model to data of any size, lazily, one window at a time."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from daskgraph.errors import InputError
from daskgraph.model.windows import Runs, Window
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.reader import as_plain
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.engine import Stream

Operation = Callable[[Array], list[Array]]  # takes one window, in the model's order of cells

_TASK_VALUES = 2**22  # small windows are taken together, up to so many values
_ROOM_PER_BYTE = 8  # a task may hold the values, their decoding, and up to three results


@dataclass(frozen=True, repr=False, eq=False)
class _Task:
    """Takes values of shape (series..., moments, cells...), and puts its results' axis in front."""

    operation: Operation
    outputs: int
    nodes: Sequence[Indices]  # for each mode, the model's node at each position of the data
    dtype: np.dtype[Any]

    def __call__(self, block: Any, windows: Sequence[Window]) -> np.ndarray:
        block, modes = as_plain(block), len(self.nodes)
        if np.isinf(block).any():
            raise InputError(
                "The data hold an infinite value. To treat such values as missing, pass "
                "data.where(np.isfinite(data))."
            )
        series, first = block.shape[: -modes - 1], windows[0].moments.start
        start, stop = windows[0].kept.start, windows[-1].kept.stop
        results = np.empty((self.outputs, *series, stop - start, *block.shape[-modes:]), self.dtype)
        with blas_threads(1):
            for at in np.ndindex(series):
                for window in windows:
                    values = block[at][window.moments.start - first : window.moments.stop - first]
                    kept, offset = window.kept, window.moments.start
                    places = window.places[kept.start - offset : kept.stop - offset]
                    answers = self.operation(window.on_grid(self._taken(values, np.argsort)))
                    for result, answer in zip(results, answers, strict=True):
                        result[at][kept.start - start : kept.stop - start] = self._taken(
                            answer[places]
                        )
        return results

    def _taken(self, values: Array, order: Callable[[Indices], Indices] = np.asarray) -> Array:
        for axis, nodes in enumerate(self.nodes, 1):
            if (np.diff(nodes) != 1).any():
                values = values.take(order(nodes), axis)
        return values


def apply(
    operation: Operation, outputs: int, stream: Stream, runs: Runs, nodes: dict[Any, Indices]
) -> list[da.Array]:
    """Return arrays like the stream's source. `nodes` has the modes, in the model's order."""
    source, timeline = stream.source, stream.timeline
    samples = [stream.sample_dims[axis] for axis in timeline.order] if stream.sample_dims else []
    order = [source.dims.index(dim) for dim in (*samples, *nodes)]
    cells, dtype = math.prod(stream.cell_shape), np.result_type(source.dtype, np.float32)
    task = _Task(operation, outputs, list(nodes.values()), dtype)
    shared = dask.delayed(task, name=f"model-{uuid.uuid4().hex}", traverse=False)

    # A task takes a stored chunk whole if it can, so that few are decoded more than once.
    blocks = runs.to_fill(cells)
    core = blocks[0][-1].kept.stop
    stored = max(source.chunks[order[len(samples) - 1]]) if source.chunks and samples else 1
    most = stream.room // (_ROOM_PER_BYTE * dtype.itemsize * cells * core)
    together = max(1, min(most, stored // core))
    parts = []
    for number in range(0, len(blocks), together):
        windows = [window for block in blocks[number : number + together] for window in block]
        moments = slice(windows[0].moments.start, windows[-1].moments.stop)
        values = _lazy_part(source.values, source.dtype, order, len(samples), moments)
        time = values.ndim - len(nodes) - 1
        kept = windows[-1].kept.stop - windows[0].kept.start
        chunks = ((outputs,), *values.chunks[:time], (kept,), *values.chunks[time + 1 :])
        meta, name = np.empty((0,) * len(chunks), dtype), f"fill-{uuid.uuid4().hex}"
        how: dict[str, Any] = {"chunks": chunks, "new_axis": 0, "meta": meta, "name": name}
        parts.append(da.map_blocks(_run, values, task=shared, windows=_Opaque(windows), **how))
    results = da.concatenate(parts, time + 1)
    return [
        (each if samples else each[0]).transpose(np.argsort(order).tolist()) for each in results
    ]


@dataclass(frozen=True, eq=False)
class _Opaque:
    """Keeps Dask from looking through a long list."""

    windows: Sequence[Window]


def _run(block: Any, task: _Task, windows: _Opaque) -> np.ndarray:
    return task(block, windows.windows)


def _lazy_part(
    values: Any, dtype: Any, order: list[int], n_samples: int, moments: slice
) -> da.Array:
    """Some moments, with the axes in `order`, in chunks of whole windows and of a few series."""
    box = [slice(0, size) for size in values.shape]
    if n_samples:
        box[order[n_samples - 1]] = moments
    sizes = [span.stop - span.start for span in box]
    chunks, room = (
        list(sizes),
        _TASK_VALUES // math.prod(sizes[a] for a in order[max(n_samples - 1, 0) :]),
    )
    for axis in order[: max(n_samples - 1, 0)][::-1]:
        chunks[axis] = max(1, min(sizes[axis], room))
        room //= chunks[axis]
    if isinstance(values, da.Array):
        part = values[tuple(box)].rechunk(tuple(chunks))
    else:  # read by the task itself, so that Dask holds no chunk for the next window
        meta = np.empty((0,) * len(sizes), dtype)
        part = da.from_array(_Part(values, tuple(box), dtype), tuple(chunks), name=False, meta=meta)
    return part.transpose(order) if n_samples else part.transpose(order)[np.newaxis]


@dataclass(frozen=True, eq=False)
class _Part:
    values: Any
    box: tuple[slice, ...]
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.box)

    @property
    def ndim(self) -> int:
        return len(self.box)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        spans = (range(b.start, b.stop)[i] for b, i in zip(self.box, index, strict=True))
        return self.values[tuple(slice(span.start, span.stop) for span in spans)]
