"""Keep a Dask array's chunks from piling up while the pass consumes them.

Dask holds a chunk until its last use. Where that would be most of the array, it is cheaper to
compute the chunk again, under a key of its own.
"""

import collections
import math
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
from dask.blockwise import optimize_blockwise
from dask.core import convert_legacy_graph, toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

Graph = dict[Key, GraphNode]

_WIDELY_USED = 4  # tasks; a result that so many need is worth having before any of them starts


class Upstream:
    """The graph of a Dask array, and independent copies of its chunks on demand."""

    def __init__(self, array: da.Array, budget: int, annotations: dict[str, Any] | None) -> None:
        self.name = array.name
        self.graph: Any = array.__dask_graph__()
        self.copies: Graph = {}
        self._tasks: Graph | None = None
        if isinstance(self.graph, HighLevelGraph):
            self.graph = optimize_blockwise(self.graph, keys=[(array.name,) + (0,) * array.ndim])
            if array.nbytes > budget and (reductions := _reductions(array)):
                self._tasks = _Rereading(self.tasks(), reductions).tasks
                layer = MaterializedLayer(self._tasks, annotations)
                self.graph = HighLevelGraph.from_collections(array.name, layer)
        else:
            self.graph = HighLevelGraph.from_collections(array.name, self.graph)

    def tasks(self) -> Graph:
        if self._tasks is None:
            self._tasks = convert_legacy_graph(dict(self.graph))
        return self._tasks

    def chunk(self, position: tuple[int, ...], copy: str | None) -> Key:
        """Return a chunk's key. Chunks with different `copy` names share no work."""
        key: Any = (self.name, *position)
        if copy is None:
            return key
        tasks = self.tasks()
        return _copy(key, copy, tasks, self.copies, lambda other: not _is_held(tasks, other))


def _copy(
    key: Key,
    name: str,
    tasks: Graph,
    copies: Graph,
    wanted: Callable[[Key], bool],
    barrier: Key | None = None,
) -> Key:
    """Add a task and its `wanted` ancestors to `copies`, under new keys. Return its own."""

    def renamed(old: Any) -> Key:
        if not wanted(old):
            return old
        return (f"{old[0]}-{name}", *old[1:]) if isinstance(old, tuple) else f"{old}-{name}"

    pending = [key]
    while pending:
        old = pending.pop()
        if (new := renamed(old)) != old and new not in copies:
            needs = tasks[old].dependencies
            copies[new] = tasks[old].substitute({k: renamed(k) for k in needs}, key=new)
            if barrier and not any(map(wanted, needs)):
                copies[new] = _after(barrier, new, copies[new])
            pending.extend(needs)
    return renamed(key)


def _after(barrier: Key, key: Key, task: GraphNode) -> Task:
    return Task(key, _first, task, TaskRef(barrier))


def _first(value: Any, *_: Any) -> Any:
    return value


def _is_held(tasks: Mapping[Key, Any], key: Key) -> bool:
    """Whether the value is in memory anyway: literal data, or a future."""
    node = tasks.get(key)
    is_future = isinstance(node, Alias) and node.target == key
    return is_future or isinstance(node, DataNode) or not isinstance(node, GraphNode)


def _reductions(array: da.Array) -> set[str]:
    """Name the layers that end a reduction, by Dask or flox, to far less than the array."""
    found = set()
    for name, layer in getattr(array.dask, "layers", {}).items():
        shape = (layer.collection_annotations or {}).get("shape", ())
        if re.search("-aggregate-|-reduce-", str(name)) and 4 * math.prod(shape) <= array.size:
            found.add(name)
    return found


class _Rereading:
    """Make the tasks that wait for a reduction read their chunks again, once it has ended.

    In `x - x.mean("time")`, every chunk of x would otherwise be kept until the mean is known.
    """

    def __init__(self, tasks: Graph, reductions: set[str]) -> None:
        self.tasks, self.token = dict(tasks), uuid.uuid4().hex
        self.needs = {k: () if _is_held(tasks, k) else t.dependencies for k, t in tasks.items()}
        self.uses = collections.Counter(need for each in self.needs.values() for need in each)
        self.results: set[Key] = set()  # of reductions over several chunks
        self.derived: set[Key] = set()  # those, and what follows from them alone
        self.reads: dict[Key, list[Key]] = {}  # up to two of the chunks behind any other task
        self.stage: dict[Key, int] = {}  # how many reductions a task waits for, one after another
        for key in toposort(tasks, dependencies=self.needs):
            self._visit(key, isinstance(key, tuple) and key[0] in reductions)
        awaited = self.results | {key for key in self.derived if self.uses[key] >= _WIDELY_USED}
        for stage in range(1, max(self.stage.values()) + 1):
            earlier = [TaskRef(key) for key in awaited if self.stage[key] < stage]
            self.tasks[self._barrier(stage)] = Task(self._barrier(stage), _first, None, *earlier)

    def _barrier(self, stage: int) -> str:
        return f"reductions-{stage}x{self.token}"

    def _visit(self, key: Key, reduces: bool) -> None:
        needs = self.needs[key]
        waits = any(need in self.derived for need in needs)
        behind = list({read for need in needs for read in self.reads.get(need, ())})[:2]
        self.stage[key] = max((self.stage[need] for need in needs), default=0)
        if waits and behind:
            self.stage[key] += 1
            self._postpone(key, self._barrier(self.stage[key]))
        if reduces and len(behind) > 1:
            self.results.add(key)
        if key in self.results or (waits and not behind):
            self.derived.add(key)
        elif not _is_held(self.tasks, key):
            self.reads[key] = behind or [key]

    def _postpone(self, key: Key, barrier: str) -> None:
        def is_reread(other: Key) -> bool:
            is_copy = other not in self.needs and other in self.tasks  # from an earlier stage
            return other in self.reads or is_copy

        needs = self.needs[key]
        renamed: dict[Key, Any] = {
            n: _copy(n, barrier, self.tasks, self.tasks, is_reread, barrier) for n in needs
        }
        self.tasks[key] = self.tasks[key].substitute(renamed, key=key)
        # Tasks that only repeat a result for this one, as groupby makes, would pile up too.
        pending = list(needs)
        while pending:
            need = pending.pop()
            if need in self.derived and need not in self.results and self.uses[need] == 1:
                self.tasks[need] = _after(barrier, need, self.tasks[need])
                pending.extend(self.needs[need])
