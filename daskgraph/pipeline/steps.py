"""The one list of a call's steps, and the ways to run it."""

import functools

from dask.delayed import Delayed

from daskgraph.pipeline.comparing_steps import Comparing
from daskgraph.pipeline.covariance_steps import Summation
from daskgraph.pipeline.local_steps import local_steps
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.refining_steps import refining_steps
from daskgraph.pipeline.request import Request
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.pipeline.step import Step, Work, run_steps
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task
from daskgraph.streaming.prepared import Prepared


def steps_of(request: Request, learner: Learner | None = None) -> list[Step]:
    """List what a call does, in order. Without a `learner`, it stops short of the graphs."""
    preparation = Preparation(request)
    steps = list(preparation.steps())
    if request.goal == "comparison":
        steps += Comparing(preparation).steps()
    elif request.goal != "prepared data":
        steps += Summation(preparation).steps()
    if learner:
        steps.append(Step("solve", functools.partial(_solve, learner)))
        steps += refining_steps(preparation, learner) if request.options.refine else ()
        steps += local_steps(preparation, learner)
    return steps


def run(request: Request) -> Work:
    """Claim the checkpoint, and take all the steps."""
    request = request.with_checkpoint()
    learner = (
        Learner.of(request.options, request.begun.folder) if request.goal == "graphs" else None
    )
    return run_steps(steps_of(request, learner), Work(Prepared(request.stream)))


def covariances_lazily(request: Request) -> Delayed:
    """Put the first read in the graph. A task starts any others, which depend on what it finds."""
    stream, summary, sweeps = Preparation(request).first_read()
    # What a checkpoint leaves to do is known only once it is opened.
    is_known = request.options.checkpoint is None and stream.n_rounds == 1
    first_read = stream.lazily(summary, sweeps) if is_known else None
    return named_task("covariances", _covariances, request, first_read)


def _covariances(request: Request, first_read: dict | None) -> ModeCovariances:
    request = request.with_checkpoint()
    work = run_steps(steps_of(request), Work(Prepared(request.stream), first_read))
    return ModeCovariances(work.statistics[0])


def _solve(learner: Learner, work: Work) -> None:
    work.graphs = learner.solve_now(work.statistics, "graphs", work.for_solves)
    work.for_solves = []
