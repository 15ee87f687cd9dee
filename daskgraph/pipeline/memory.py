"""Choose how a call reads, so that every step fits the memory. That changes only its time."""

import contextlib
import math
from dataclasses import replace

from dask.utils import format_bytes

from daskgraph.cleaning.cycles import MOST_CYCLES
from daskgraph.cleaning.probe import LEAST_SAMPLES
from daskgraph.covariance.merging import BLOCKS
from daskgraph.errors import LimitError
from daskgraph.pipeline.covariance_steps import Summation
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.request import Request
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.pipeline.step import Step
from daskgraph.pipeline.steps import steps_of
from daskgraph.runtime.limits import check_fits
from daskgraph.runtime.scheduler import worker_memory
from daskgraph.streaming.planner import MIB

USUAL_BUDGET = 256 * MIB  # larger slabs are no faster


def planned_steps(request: Request) -> list[Step]:
    return steps_of(request, Learner.of(request.options) if request.goal == "graphs" else None)


def peak_bytes(steps: list[Step]) -> int:
    return max((step.peak_bytes for step in steps), default=0)


def fit_to_memory(request: Request) -> Request:
    """Return the request with the budget and the rounds that take the fewest reads."""
    request = _with_first_budget(request)
    request = request if request.begun.has_older_probes else _cheapest(request)
    stream, peak = request.stream, peak_bytes(planned_steps(request))
    limit = None if stream.source.in_memory else worker_memory()
    if limit and peak > limit:
        raise LimitError(
            f"With this memory_limit a task needs {format_bytes(peak)}, but a "
            f"worker has {format_bytes(limit)}. Lower it, or use larger workers."
        )
    sums = len(stream.grouping.values) * (stream.grouping.blocks + 2)
    needed = (
        sums * 8 * (sum(n**2 for n in request.mode_sizes.values()) + math.prod(stream.cell_shape))
    )
    if stream.n_rounds > 1 or request.goal == "comparison":  # they meet in this process
        check_fits(
            "The sums of all groups and blocks", needed, "Ask for fewer, or for fewer modes."
        )
    return request


def _with_first_budget(request: Request) -> Request:
    """Choose the size of the slabs, before anything else in a task is counted."""
    room, earlier = request.stream.room, request.begun.budget
    is_limited = request.options.memory_limit is not None
    # The same budget cuts the same pieces, however many workers there are now.
    if earlier and earlier <= room * (1 if is_limited else 2):
        return request.with_stream(
            budget=earlier, room=room if is_limited else max(room, 2 * earlier)
        )
    if is_limited:
        return request
    if request.settings.local_modes and request.goal != "prepared data":
        ample = max(1024 * MIB, 1024 * math.prod(request.stream.cell_shape))
        return request.with_stream(budget=min(room, ample))
    budget = USUAL_BUDGET
    while budget < room:  # it grows only if the chunks demand that
        with contextlib.suppress(LimitError):
            smaller = request.with_stream(budget=budget)
            if all(sweep.paired is None for sweep in Preparation(smaller).gram_sweeps):
                return smaller
        budget *= 2
    return request


def _cheapest(request: Request, may_exceed: bool = True) -> Request:
    """Try the ways of reading in turn, until those that are left could only take more reads."""
    ways = _ways_to_read(request)
    best, least = None, (True, math.inf)
    for way in ways:
        if best and (False, way.stream.n_rounds) >= least:
            continue
        fitted = _with_smaller_slabs(way)
        if fitted is ways[0]:
            return fitted
        if fitted and _cost(fitted) < least:
            best, least = fitted, _cost(fitted)
    if best:
        return best
    if may_exceed and (excess := _probe_excess(request)):
        with contextlib.suppress(LimitError):
            return _cheapest(request.with_stream(room=request.stream.room + excess), False)
    for cycles in reversed(range(MOST_CYCLES * request.cleaning.may_change_data)):
        if fitted := _with_smaller_slabs(replace(ways[-1], most_cycles=cycles)):
            return fitted
    peak = peak_bytes(planned_steps(ways[-1]))  # which says so if even the chunks are too large
    if Preparation(ways[-1]).held_bytes:
        raise LimitError(
            f"The memory budget of {format_bytes(request.stream.room)} per task is too small for "
            "cleaning or for independent members, which keep some numbers for every cell: a task "
            f"needs about {format_bytes(peak)}. Raise memory_limit."
        )
    return ways[-1]  # the local solve has a least size of task, which the plan then shows


def _probe_excess(request: Request) -> int:
    """What the probe of all cells holds beyond a few samples of each: at most 32 MiB.

    A smaller one would give other bounds, so a budget that has no room for it has this on top.
    """
    if not (request.checks and request.cleaning.may_change_data):
        return 0
    least = 8 * LEAST_SAMPLES * math.prod(request.stream.cell_shape)
    return sum(2 * max(size - least, 0) for size in Preparation(request).inspection.probe_bytes[1:])


def _ways_to_read(request: Request) -> list[Request]:
    """All groups in one round, then ever fewer, and at last each block apart."""
    stream, groups = request.stream, len(request.stream.grouping.values)
    counts = sorted({-(-groups // 2**halvings) for halvings in range(11)}, reverse=True)
    ways = [request.with_stream(groups_a_round=count) for count in counts]
    if request.goal == "comparison":  # which needs its many blocks, whatever they cost
        blocks = stream.grouping.blocks
        for count in sorted({-(-blocks // 2**halvings) for halvings in range(1, 11)}, reverse=True):
            way = request.with_stream(groups_a_round=1, blocks_apart=True, blocks_a_round=count)
            ways.append(way)
    elif stream.sample_dims and stream.grouping.blocks <= BLOCKS:
        ways.append(request.with_stream(groups_a_round=1, blocks_apart=True))
    return ways


def _with_smaller_slabs(request: Request) -> Request | None:
    """Shrink the slabs until every step has room for what else it holds, if that can be done."""
    with contextlib.suppress(LimitError):
        while (excess := peak_bytes(planned_steps(request)) - request.stream.room) > 0:
            budget = request.stream.budget
            request = request.with_stream(
                budget=budget - min(excess + budget // 32, budget // 4) - 1
            )
        return request
    return None


def _cost(request: Request) -> tuple[bool, float]:
    """Covariances that can be merged come first, and then the fewest reads."""
    unmergeable = (
        request.goal == "covariances" and not Summation(Preparation(request)).fibre_bytes[0]
    )
    return unmergeable, sum(step.reads for step in planned_steps(request))
