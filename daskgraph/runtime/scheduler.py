"""Run a graph on Dask's active scheduler, and ask what that scheduler has."""

import collections
import itertools
import sys
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import distributed
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskgraph.errors import DaskGraphWarning
from daskgraph.runtime.allocation import allocated_memory
from daskgraph.runtime.progress import show_progress
from daskgraph.runtime.threads import configured_threads

# Workers spill at 60% of their limit, and the interpreter and finished partials need room too.
_TASKS_SHARE = 0.4
_PATIENCE_SECONDS = 2.0


def active_client() -> distributed.Client | None:
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def _workers() -> list[dict[str, Any]]:
    client = active_client()
    return list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []


def worker_memory() -> int | None:
    """Return the smallest memory limit among the cluster's workers, if they have any."""
    return min(filter(None, (worker["memory_limit"] for worker in _workers())), default=None)


def memory_per_task() -> int:
    """Return what each task may use when every thread runs one."""
    shares = [w["memory_limit"] / w["nthreads"] for w in _workers() if w["memory_limit"]]
    local = allocated_memory() / (dask.config.get("num_workers", None) or CPU_COUNT)
    return int(_TASKS_SHARE * min(shares, default=local))


def count_cores() -> int:
    """Return how many tasks can run at once."""
    threads = sum(worker["nthreads"] for worker in _workers())
    return threads or dask.config.get("num_workers", None) or CPU_COUNT


def cores_for_solves(solves: int) -> int:
    """Return the cores that the solves in one process may share, counting those left idle."""
    workers = _workers()
    if not workers:
        return min(configured_threads(), dask.config.get("num_workers", None) or CPU_COUNT)
    by_host: collections.Counter[str] = collections.Counter()
    for worker in workers:
        by_host[worker["host"]] += worker["nthreads"]
    return max(min(w["nthreads"] for w in workers), min(by_host.values()) // max(solves, 1))


def named_task(name: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """Make a task that the dashboard shows as `name`. Only Delayed arguments are looked into."""
    key = f"{name}-{uuid.uuid4().hex}"
    needs: list[Any] = [argument for argument in arguments if isinstance(argument, Delayed)]
    inputs = [TaskRef(a.key) if isinstance(a, Delayed) else DataNode(None, a) for a in arguments]
    layer: dict[Key, Task] = {key: Task(key, function, *inputs)}
    return Delayed(key, HighLevelGraph.from_collections(key, layer, dependencies=needs))


def _in_worker() -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def warn(messages: Iterable[str]) -> None:
    """Warn the caller, even from a task on a cluster."""
    inside = (
        frame.f_globals.get("__package__") or ""
        for frame, _ in traceback.walk_stack(sys._getframe())
    )
    depth = len(list(itertools.takewhile(lambda name: name.startswith("daskgraph"), inside)))
    for message in messages:
        if _in_worker():
            distributed.warn(DaskGraphWarning(message))
        else:
            warnings.warn(message, DaskGraphWarning, stacklevel=depth + 1)


@contextmanager
def _client(here: bool) -> Iterator[distributed.Client | None]:
    if here:
        yield None
    elif _in_worker():
        with distributed.worker_client() as client:  # frees this task's slot while it waits
            yield client
    else:
        yield active_client()


def run(
    result: Delayed, watched: Sequence[Key], title: str, progress: bool | None, here: bool = False
) -> Any:
    """Compute `result`, counting the `watched` tasks as its progress.

    With `here`, the work stays in this process even if there is a cluster.
    """
    with _client(here) as client, show_progress(title, len(watched), progress) as advance:
        if client:
            return _run_on_cluster(client, result, watched, advance)
        keys = set(watched)
        elsewhere = here and active_client() is not None
        with Callback(posttask=lambda key, *_: key in keys and advance()):
            return result.compute(scheduler="threads" if elsewhere else None)


def _ended(_: object) -> None:
    """Mark the end of a task. A future on the task itself would keep its result in memory."""


def _warn_if_idle(client: distributed.Client, finished: threading.Event) -> None:
    """Say why nothing happens. It is no error, since workers may be waiting in a queue."""
    while not finished.wait(_PATIENCE_SECONDS) and client.status == "running":
        if not client.scheduler_info(n_workers=1).get("workers"):
            message = (
                "The Dask cluster has no workers, so this call waits until one joins. Start some, "
                "as with cluster.scale(4), or close the Client to work in this process."
            )
            return warn([message])


def _run_on_cluster(
    client: distributed.Client,
    result: Delayed,
    watched: Sequence[Key],
    advance: Callable[[], object],
) -> Any:
    layer = f"progress-{result.__dask_layers__()[0]}"
    marks: dict[Key, Task] = {
        (layer, n): Task((layer, n), _ended, TaskRef(key)) for n, key in enumerate(watched)
    }
    graph: Any = result.__dask_graph__()
    graph = HighLevelGraph(
        {**graph.layers, layer: marks}, {**graph.dependencies, layer: set(graph.layers)}
    )
    # The graph holds means and covariances, never the data, so Dask's advice does not apply.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        final, *ends = client.get(
            graph.cull({result.key, *marks}), [result.key, *marks], sync=False
        )
    finished = threading.Event()
    threading.Thread(target=_warn_if_idle, args=(client, finished), daemon=True).start()
    try:
        for future in distributed.as_completed([final, *ends], loop=client.loop):
            if future is final:
                continue
            if future.status in ("error", "cancelled"):
                break
            advance()
            future.release()  # or a lost worker would have the task run again for its mark
        return final.result()
    finally:
        finished.set()
        for future in (final, *ends):
            future.release()
