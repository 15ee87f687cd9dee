"""Run a graph on Dask's active scheduler, and ask what that scheduler has."""

import collections
import itertools
import pkgutil
import sys
import threading
import traceback
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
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
from dask.utils import format_bytes, parse_bytes

from daskgraph.errors import DaskGraphWarning, listing
from daskgraph.runtime.allocation import allocated_memory
from daskgraph.runtime.progress import show_progress
from daskgraph.runtime.threads import configured_threads
from daskgraph.version import __version__

# Workers spill at 60% of their limit, and the interpreter and finished partials need room too.
_TASKS_SHARE = 0.4
_PATIENCE_SECONDS = 2.0
_ANSWER_SECONDS = 10.0  # in which a new worker can import daskgraph
_ASSUMED_MEMORY = 2**30  # for a thread of an unknown worker: few batch systems give a core less
_versions: weakref.WeakKeyDictionary[distributed.Client, dict[str, str]]  # by worker
_versions = weakref.WeakKeyDictionary()


def active_client() -> distributed.Client | None:
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def _workers() -> list[dict[str, Any]]:
    client = active_client()
    return list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []


def _memory_and_threads() -> list[tuple[int, int]]:
    """Describe each worker. Before any has joined, the cluster may know what it will start."""
    if workers := _workers():
        return [(worker["memory_limit"], worker["nthreads"]) for worker in workers]
    cluster = getattr(active_client(), "cluster", None)
    options = (getattr(cluster, "new_spec", None) or {}).get("options", {})
    memory = options.get("memory_limit", options.get("memory"))  # the second in dask-jobqueue
    threads = options.get("nthreads") or options.get("cores")
    with suppress(TypeError, ValueError):  # such as "auto"
        if threads and memory and (size := parse_bytes(memory)) > 1:
            processes = options.get("processes") or 1
            return [(size // processes, max(threads // processes, 1))]
    return []


def worker_memory() -> int | None:
    """Return the smallest memory limit among the cluster's workers, if they have any."""
    return min((memory for memory, _ in _memory_and_threads() if memory), default=None)


def memory_per_task() -> int:
    """Return what each task may use when every thread runs one."""
    workers = _memory_and_threads()
    if not workers and active_client():
        warn([
            "The Dask cluster has no workers yet, so each of their threads is taken to have "
            f"{format_bytes(_ASSUMED_MEMORY)}. If that is wrong, give memory_limit, or first call "
            "client.wait_for_workers(1)."
        ])  # fmt: skip
        workers = [(_ASSUMED_MEMORY, 1)]
    shares = [memory / threads for memory, threads in workers if memory]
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
    """Make a task that the dashboard shows as `name`. It waits for Delayed or held arguments."""
    key = f"{name}-{uuid.uuid4().hex}"
    needs: list[Any] = [argument for argument in arguments if isinstance(argument, Delayed)]
    inputs = [TaskRef(a.key) if isinstance(a, Delayed) else a for a in arguments]
    inputs = [a if isinstance(a, TaskRef) else DataNode(None, a) for a in inputs]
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
    with _computed([result], watched, title, progress, here) as (found,):
        return found.result() if isinstance(found, distributed.Future) else found


def keep(
    results: Sequence[Delayed],
    watched: Sequence[Key] = (),
    title: str = "",
    progress: bool | None = False,
    here: bool = False,
) -> list[Any]:
    """As `run`, for several results of one graph. A cluster keeps them, and gives their futures."""
    with _computed(results, watched, title, progress, here) as found:
        return found


@contextmanager
def _computed(
    results: Sequence[Delayed],
    watched: Sequence[Key],
    title: str,
    progress: bool | None,
    here: bool,
) -> Iterator[list[Any]]:
    graph: Any = results[0].__dask_graph__()
    keys = [result.key for result in results]
    with _client(here) as client, show_progress(title, len(watched), progress) as advance:
        if client:
            yield _run_on_cluster(client, graph, keys, watched, advance)
            return
        counted = set(watched)
        compute = get_scheduler(
            scheduler="threads" if here and active_client() else None, cls=Delayed
        )
        with Callback(posttask=lambda key, *_: key in counted and advance()):
            found = compute(graph.cull(set(keys)), keys)
        yield list(found)


def _ended(_: object) -> None:
    """Mark the end of a task. A future on the task itself would keep its result in memory."""


def _name_other_versions(client: distributed.Client, addresses: set[str]) -> None:
    """Warn of the workers among these whose daskgraph is not this one. Each is asked once."""
    known = _versions.setdefault(client, {})
    if new := list(addresses - known.keys()):
        # The question is a function of Python's own, which any worker can load.
        answers = client.run(
            pkgutil.resolve_name, "daskgraph:__version__", workers=new, on_error="return"
        )
        for address, answer in answers.items():
            if isinstance(answer, str | ImportError):  # and not a worker that has just left
                known[address] = answer if isinstance(answer, str) else "none"
    others = [
        f"{at} has {known[at]}" for at in addresses if known.get(at, __version__) != __version__
    ]
    if others:
        warn([
            f"This process has daskgraph {__version__}, but some workers do not: "
            f"{listing(sorted(others))}. They may fail, or give other results. Start them from "
            "the environment that this process runs in."
        ])  # fmt: skip


def _watch(client: distributed.Client, asked: threading.Event, finished: threading.Event) -> None:
    """Check workers as they join, and say if there are none. They may be waiting in a queue."""
    seen: set[str] = set()
    has_warned = False
    while client.status == "running":
        present = set(client.scheduler_info(n_workers=-1).get("workers", ()))
        with suppress(OSError, CancelledError):  # the work itself reports a lost scheduler
            _name_other_versions(client, present - seen)
        seen |= present
        if not present and asked.is_set() and not has_warned:
            has_warned = True
            message = (
                "The Dask cluster has no workers, so this call waits until one joins. Start some, "
                "as with cluster.scale(4), or close the Client to work in this process."
            )
            warn([message])
        asked.set()
        if finished.wait(_PATIENCE_SECONDS):
            return


def _run_on_cluster(
    client: distributed.Client,
    graph: Any,
    keys: list[Key],
    watched: Sequence[Key],
    advance: Callable[[], object],
) -> list[distributed.Future]:
    """Return the futures of `keys` once they are done."""
    layer = f"progress-{uuid.uuid4().hex}"
    marks: dict[Key, Task] = {
        (layer, n): Task((layer, n), _ended, TaskRef(key)) for n, key in enumerate(watched)
    }
    graph = HighLevelGraph(
        {**graph.layers, layer: marks}, {**graph.dependencies, layer: set(graph.layers)}
    )
    asked, finished = threading.Event(), threading.Event()
    threading.Thread(target=_watch, args=(client, asked, finished), daemon=True).start()
    futures, results = [], []
    try:
        asked.wait(_ANSWER_SECONDS)  # a worker of another version may not survive its first task
        # The graph holds means and covariances, never the data, so Dask's advice does not apply.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            wanted = [*keys, *marks]
            futures = client.get(graph.cull(set(wanted)), wanted, sync=False)
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.status in ("error", "cancelled"):
                future.result()  # raises
            if future.key in marks:
                advance()
                future.release()  # or a lost worker would have the task run again for its mark
        results = futures[: len(keys)]
        return results
    finally:
        finished.set()
        for future in futures[len(results) :]:
            future.release()
