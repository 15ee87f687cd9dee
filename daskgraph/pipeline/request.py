"""Check a call's arguments against its source, and plan it. Nothing here reads values."""

import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskgraph import solvers
from daskgraph.covariance import settings as request
from daskgraph.covariance.passes import Stream
from daskgraph.errors import InputError, InputTypeError, listing, unknown_name
from daskgraph.pipeline.plan import plan_reading
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import memory_a_task
from daskgraph.sources.lazy_array import Dims, as_names
from daskgraph.sources.opening import open_source
from daskgraph.storage.location import Location, PathLike
from daskgraph.streaming.checkpoint import Checkpoint, read_manifest

_GRAM_COPIES = 4


class _Required(enum.Enum):
    REQUIRED = enum.auto()

    def __repr__(self) -> str:
        return "<required for data>"


REQUIRED = _Required.REQUIRED  # None cannot be the default, since it means a single tensor


def check_modes(sizes: Mapping[Hashable, int], method: str | None, max_nodes: int | None) -> None:
    """Refuse a mode that is too large to solve by `method`, or without one, to hold."""
    if not isinstance(max_nodes, int | float | np.integer | None):
        raise InputTypeError(f"max_nodes={max_nodes!r} must be a number, such as 20_000.")
    limit = max_nodes or (solvers.max_nodes(method) if method else request.MAX_NODES)
    for mode, size in sorted(sizes.items(), key=lambda item: -item[1]):
        needed = solvers.solve_bytes(method, size) if method else _GRAM_COPIES * 8 * size**2
        request.check_size(mode, size, limit, needed)


@dataclass(frozen=True)
class Call:
    """The arguments that the public functions share."""

    sample_dims: Dims
    variable: Hashable | None
    modes: Dims
    center: bool
    standardize: bool
    memory_limit: int | str | None
    max_nodes: int | None
    storage_options: Mapping[str, Any] | None
    checkpoint: PathLike | None = None
    progress: bool | None = None

    def stream(
        self,
        data: Any,
        method: str | None = None,
        blocks: int | None = None,
        by: Hashable | xr.DataArray | None = None,
        is_addition: bool = False,
    ) -> Stream:
        samples = [] if self.sample_dims is REQUIRED else as_names(self.sample_dims)
        source = open_source(
            data, variable=self.variable, sample_dims=samples, storage_options=self.storage_options
        )
        if self.sample_dims is REQUIRED:
            raise InputTypeError(
                "sample_dims is required: name the dimensions that hold repeated observations, "
                f"from {listing(source.dims)}, or pass sample_dims=None for a single tensor."
            )
        settings = request.choose_settings(
            source, samples, self.modes, self.center, self.standardize
        )
        if not is_addition:
            request.check_samples(source, settings)
        check_modes({mode: source.sizes[mode] for mode in settings.modes}, method, self.max_nodes)
        grouping = request.group_samples(source, settings, by, blocks)
        checkpoint, budget = self._checkpoint(), self.memory_limit
        if checkpoint and budget is None:
            # The same budget cuts the same pieces, however many workers there are now.
            earlier = read_manifest(checkpoint).get("budget")
            budget = (
                earlier if isinstance(earlier, int) and earlier <= 2 * memory_a_task() else None
            )
        reading = plan_reading(source, settings, grouping, budget)
        return Stream(source, settings, grouping, reading, checkpoint, self.progress, is_addition)

    def modes_of(self, covariances: ModeCovariances, method: str) -> dict[Hashable, int]:
        """Return the sizes of the modes to solve, refusing options that came too late to apply."""
        frame = covariances._state.frame
        settings = frame.settings
        other_samples = self.sample_dims is not REQUIRED and (
            set(_named(self.sample_dims)) != set(settings.sample_dims)
        )
        for name, conflicts in [
            ("sample_dims", other_samples),
            ("center", settings.center and not self.center),
            ("standardize", self.standardize and not settings.standardize),
        ]:
            if conflicts:
                raise InputError(
                    f"These covariances were computed with {name}={getattr(settings, name)!r}, "
                    f"which cannot be changed now. Pass {name} to mode_covariances instead."
                )
        if self.variable is not None and frame.variable not in (None, str(self.variable)):
            raise unknown_name("variable", self.variable, [frame.variable])
        chosen = list(covariances) if self.modes is None else _named(self.modes)
        for mode in chosen or [None]:
            if mode not in covariances:
                raise unknown_name("mode", mode, covariances)
        sizes = {mode: frame.sizes[mode] for mode in covariances if mode in chosen}
        check_modes(sizes, method, self.max_nodes)
        return sizes

    def with_checkpoint(self, learner: Learner, stream: Stream | None = None) -> Learner:
        """Claim the checkpoint for a method, after the data, so that a refusal records nothing."""
        location = stream.claimed.location if stream and stream.claimed else self._checkpoint()
        if location is None:
            return learner
        return replace(learner, checkpoint=Checkpoint.claim(location, "graphs", learner.describe()))

    def _checkpoint(self) -> Location | None:
        if self.checkpoint is None:
            return None
        return Location.parse(self.checkpoint, self.storage_options)


def _named(dims: Dims) -> list[Hashable]:
    """Covariances of a bare array know its axes only by these names."""
    return [f"dim_{dim}" if isinstance(dim, int) else dim for dim in as_names(dims)]
