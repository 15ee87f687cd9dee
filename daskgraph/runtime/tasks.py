"""Build a Dask graph by hand, and leave large values on the workers from one graph to the next.

On a cluster, a *held* value is a future, which only a task may look into. Dask computes it again
if its worker is lost. Without a cluster, it is the value itself.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskgraph.runtime import scheduler


class Tasks:
    """A graph that is being built."""

    def __init__(self) -> None:
        self.token = uuid.uuid4().hex
        self.tasks: dict[Key, Any] = {}
        self.watched: list[Key] = []  # the tasks that the progress bar counts

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = (f"{name}-{self.token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def constant(self, name: str, value: Any) -> TaskRef:
        """A value that is sent once, however many tasks need it. Parts of it may be held."""
        held: list[TaskRef] = []

        def set_aside(reference: TaskRef) -> _Slot:
            held.append(reference)
            return _Slot(len(held) - 1)

        key = (f"{name}-{self.token}", len(self.tasks))
        self.tasks[key] = DataNode(key, _substituted(value, TaskRef, set_aside))
        return self.add(name, _filled, TaskRef(key), *held) if held else TaskRef(key)

    def tree(self, call: tuple[Any, ...], level: Sequence[Any], fan_in: int) -> TaskRef:
        """Reduce `level` by tasks that start with `call`: a name, a function and any arguments."""
        while len(level) > 1:
            level = [
                self.add(*call, *group) if len(group) > 1 else group[0]
                for group in in_runs(level, fan_in)
            ]
        return level[0]

    def graph(self) -> HighLevelGraph:
        return HighLevelGraph({self.layer: MaterializedLayer(self.tasks)}, {self.layer: set()})

    @property
    def layer(self) -> str:
        return f"totals-{self.token}"

    def delayed(self, *results: TaskRef) -> list[Delayed]:
        graph = self.graph()
        return [Delayed(result.key, graph, layer=self.layer) for result in results]


def in_runs(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def is_held(value: object) -> bool:
    return isinstance(value, TaskRef)


def hold(value: Any) -> Any:
    """Send a value to the cluster, if there is one, so that several graphs can use it."""
    if value is None or is_held(value):
        return value
    tasks = Tasks()
    return scheduler.keep(tasks.delayed(tasks.constant("constant", value)))[0]


def apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` where its arguments are. If any of them is held, so is the result."""
    if not any(map(is_held, arguments)):
        return function(*arguments)
    tasks, name = Tasks(), function.__name__.strip("_").replace("_", "-")
    return scheduler.keep(tasks.delayed(tasks.add(name, function, *arguments)))[0]


def fetch(value: Any) -> Any:
    """Bring a held value to this process."""
    if not is_held(value):
        return value
    tasks = Tasks()
    return scheduler.run(
        tasks.delayed(tasks.add("fetch", _filled, _Slot(0), value))[0], [], "", False
    )


class _Slot(NamedTuple):
    number: int


def _filled(value: Any, *held: Any) -> Any:
    return _substituted(value, _Slot, lambda slot: held[slot.number])


def _substituted(value: Any, kind: type, lookup: Callable[[Any], Any]) -> Any:
    """Replace each `kind` within dataclasses and dictionaries, copying only those that have one."""
    if isinstance(value, kind):
        return lookup(value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {each.name: getattr(value, each.name) for each in fields(value)}
        filled = _substituted(parts, kind, lookup)
        return value if filled is parts else replace(value, **filled)
    if isinstance(value, dict):
        filled = {key: _substituted(part, kind, lookup) for key, part in value.items()}
        return value if all(filled[key] is value[key] for key in value) else filled
    return value
