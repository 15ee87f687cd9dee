"""Apply a fitted model to data of any size, lazily, one window at a time."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from daskgraph.errors import InputError
from daskgraph.model.windows import Runs, Window
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.reader import as_plain
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.engine import Stream

Operation = Callable[[Array], list[Array]]  # takes one window, in the model's order of cells

_TASK_VALUES = 2**22  # small windows are taken together, up to so many values
_MOST_VALUES = 2**26  # even where a stored chunk has more, since a task's result may become one
_ROOM_PER_BYTE = 8  # a task may hold the values, their decoding, and up to four results


@dataclass(frozen=True, repr=False, eq=False)
class _Task:
    """Takes values of shape (series..., moments, cells...), and puts its results' axis in front."""

    operation: Operation
    outputs: int
    nodes: Sequence[Indices]  # for each mode, the model's node at each position of the data
    dtype: np.dtype[Any]
    stored: Any  # the values, unless Dask supplies them
    order: Sequence[int]  # takes their axes to the shape above

    def __call__(self, block: Any, windows: Sequence[Window]) -> np.ndarray:
        modes = len(self.nodes)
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
    readable = None if isinstance(source.values, da.Array) else source.values
    task = _Task(operation, outputs, list(nodes.values()), dtype, readable, order)
    shared = dask.delayed(task, name=f"model-{uuid.uuid4().hex}", traverse=False)

    # A task takes a stored chunk whole if it can, so that few are decoded more than once.
    blocks = runs.to_fill(cells)
    core = blocks[0][-1].kept.stop
    stored = max(source.chunks[order[len(samples) - 1]]) if source.chunks and samples else 1
    most = min(stream.room // (_ROOM_PER_BYTE * dtype.itemsize), _MOST_VALUES) // (cells * core)
    together = max(1, min(most, stored // core))
    stretches = [
        [window for block in blocks[number : number + together] for window in block]
        for number in range(0, len(blocks), together)
    ]
    sizes = [source.sizes[dim] for dim in samples[:-1]]
    series = _series_chunks(sizes, _TASK_VALUES // (cells * core * together))

    name = f"fill-{uuid.uuid4().hex}"
    layer: dict[Any, Task] = {}
    needs: list[Any] = [shared]
    spans = [enumerate(itertools.pairwise(np.cumsum([0, *each]).tolist())) for each in series]
    for (number, windows), *places in itertools.product(enumerate(stretches), *spans):
        moments = (windows[0].moments.start, windows[-1].moments.stop)
        box = [slice(0, size) for size in source.shape]
        for axis, span in zip(
            order[: len(samples)], [*(s for _, s in places), moments], strict=False
        ):
            box[axis] = slice(*span)
        values: Any = DataNode(None, tuple(box))
        if isinstance(source.values, da.Array):
            needs.append(source.values[tuple(box)].rechunk(-1))
            values = TaskRef((needs[-1].name, *[0] * len(box)))
        key = (name, 0, *(at for at, _ in places), number, *[0] * len(nodes))
        layer[key] = Task(key, _run, TaskRef(shared.key), values, DataNode(None, windows))
    kept = tuple(windows[-1].kept.stop - windows[0].kept.start for windows in stretches)
    chunks = ((outputs,), *series, kept, *((source.sizes[mode],) for mode in nodes))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=needs)
    results = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
    return [
        (each if samples else each[0]).transpose(np.argsort(order).tolist()) for each in results
    ]


def _run(task: _Task, values: Any, windows: Sequence[Window]) -> np.ndarray:
    """Given a box, a task reads the values itself, so Dask holds none ahead of their turn."""
    block = as_plain(task.stored[values] if task.stored is not None else values)
    block = block.transpose(task.order)
    return task(block if block.ndim > len(task.nodes) else block[np.newaxis], windows)


def _series_chunks(sizes: Sequence[int], room: int) -> list[tuple[int, ...]]:
    """Cut the dimensions of the series, so that a task has at most `room` series, or else one."""
    chunks: list[tuple[int, ...]] = []
    for size in reversed(sizes):
        step = max(1, min(size, room))
        chunks.insert(0, tuple(min(step, size - start) for start in range(0, size, step)))
        room //= step
    return chunks
