"""The one choice of route: which modes get a covariance, and which go to the local solve."""

import math
from collections.abc import Hashable, Mapping
from typing import Literal

import xarray as xr
from dask.utils import format_bytes

from daskgraph import solvers
from daskgraph.errors import LimitError
from daskgraph.large.passes import BYTES_PER_NODE
from daskgraph.pipeline.options import LARGE_MODE, Options
from daskgraph.solvers.local.solve import SMALL_NODES
from daskgraph.sources.ordering import is_time

# What a call is for: graphs, a comparison of them, covariances to keep, or only the prepared data.
Goal = Literal["graphs", "comparison", "covariances", "prepared data"]

MAX_LOCAL_NODES = 4_000_000  # screening grows with the square, and then takes a core some days
MAX_COVARIANCE_NODES = 10_000
# Up to this size a covariance takes 32 MB, and "auto" can as well choose once it has seen that.
CHEAP_NODES = 2000
# With fewer fibres than this, a long mode is more likely the samples, taken for a mode by mistake.
LEAST_FIBRES = 100


def local_modes(
    modes: tuple[Hashable, ...],
    sizes: Mapping[Hashable, int],
    coords: xr.Coordinates,
    options: Options,
    goal: Goal,
    may_stream: bool,
) -> tuple[Hashable, ...]:
    """Return the modes that get no covariance, and refuse any that is too large for its route."""

    def suits_local_solve(mode: Hashable) -> bool:
        size, fibres = sizes[mode], math.prod(sizes.values()) // sizes[mode]
        if options.method == "local":
            return size > SMALL_NODES
        if size <= solvers.max_nodes("auto"):
            return size > max(CHEAP_NODES, fibres)
        is_meant = bool(options.max_nodes) or mode in (options.stack or ())
        return is_meant or (fibres >= LEAST_FIBRES and not is_time(coords, mode))

    if goal == "prepared data":
        return modes
    may_stream &= goal in ("graphs", "comparison") and options.method in ("auto", "local")
    local = tuple(mode for mode in modes if may_stream and suits_local_solve(mode))
    obstacle = options.conflict(LARGE_MODE) if local else None
    local = () if obstacle else local
    refuse_oversized(
        {mode: sizes[mode] for mode in modes if mode not in local}, options, goal, obstacle
    )
    for mode in (*local, *(options.stack or ())):
        _refuse_over(MAX_LOCAL_NODES, mode, sizes[mode], BYTES_PER_NODE * sizes[mode], options)
    return local


def refuse_oversized(
    sizes: Mapping[Hashable, int], options: Options, goal: Goal, obstacle: str | None = None
) -> None:
    """Refuse a mode whose covariance is too large. `obstacle` keeps it from the local solve."""
    way_out = obstacle or 'For a sparse graph of so many nodes, pass method="local" to learn.'
    if goal == "comparison" and not obstacle:
        way_out = 'To test only the edges of the pooled graph, pass method="local".'
    for mode, size in sorted(sizes.items(), key=lambda item: -item[1]):
        limit, needed = MAX_COVARIANCE_NODES, 4 * 8 * size**2
        if goal == "graphs":
            limit, needed = (
                solvers.max_nodes(options.method),
                solvers.solve_bytes(options.method, size),
            )
        _refuse_over(limit, mode, size, needed, options, f"{way_out} ")


def _refuse_over(
    limit: int, mode: Hashable, size: int, needed: int, options: Options, way_out: str = ""
) -> None:
    limit = options.max_nodes or limit
    if size > limit:
        raise LimitError(
            f"The mode {mode!r} has {size:,} nodes, over the limit of {limit:,}, and would need "
            f"about {format_bytes(needed)} of memory. If it holds repeated observations, add it to "
            f"sample_dims. {way_out}Otherwise coarsen it, leave it out of modes, or raise the "
            f"limit with max_nodes={size}."
        )
