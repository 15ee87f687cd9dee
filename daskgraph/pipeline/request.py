"""A call's arguments, checked against its source and planned. Nothing here reads values."""

import difflib
import enum
import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from dask.utils import format_bytes

from daskgraph import solvers
from daskgraph.cleaning.options import (
    Clean,
    Cleaning,
    Periods,
    Regressors,
    parse_clean,
    removes_drivers,
)
from daskgraph.covariance import planning
from daskgraph.covariance.merging import BLOCKS, CLEANED_AS_A_WHOLE
from daskgraph.covariance.passes import CovariancePasses
from daskgraph.covariance.settings import Settings, check_samples, choose_settings
from daskgraph.covariance.statistics import Statistics
from daskgraph.errors import InputError, InputTypeError, LimitError, listing, unknown_name
from daskgraph.labels import plain
from daskgraph.pipeline import large_modes
from daskgraph.pipeline.refining import check_refine
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.fingerprint import as_in_format_1, fingerprint
from daskgraph.sources.joining.units import mixed_units
from daskgraph.sources.lazy_array import Dims, Source, as_names, find_dims
from daskgraph.sources.opening import open_source
from daskgraph.sources.stacking import Stack, resolve_stack, stacked
from daskgraph.storage.location import Location, PathLike
from daskgraph.streaming.checkpoint import Checkpoint, read_manifest
from daskgraph.streaming.engine import Stream, parse_budget
from daskgraph.streaming.grouping import group_samples

MAX_NODES = 10_000
_GRAM_COPIES = 4
_RESAMPLES = 50


class _Required(enum.Enum):
    REQUIRED = enum.auto()

    def __repr__(self) -> str:
        return "<required for data>"


REQUIRED = _Required.REQUIRED  # None cannot be the default, since it means a single tensor


@dataclass(frozen=True)
class Request:
    """The arguments that the public functions share, under the same names."""

    sample_dims: Dims = REQUIRED
    variable: Any = None
    modes: Dims = None
    stack: Stack | None = None
    center: bool = True
    standardize: bool = False
    clean: Clean = False
    periods: Periods = None
    regressors: Regressors = None
    memory_limit: int | str | None = None
    max_nodes: int | None = None
    storage_options: Mapping[str, Any] | None = None
    checkpoint: PathLike | None = None
    progress: bool | None = None
    blocks: int | None = None
    by: Any = None
    method: str | None = None  # None if only covariances are wanted
    options: Mapping[str, Any] = field(default_factory=dict)
    refine: bool = False
    stability: bool | int = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """Take a public function's `locals()`, and check what can be checked without a source."""
        request = cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
        if "method" in arguments:
            try:
                solvers.check_method(arguments["method"], request.options)
            except KeyError:
                for name in request.options:  # a misspelt argument arrives as a method's option
                    if name not in arguments and difflib.get_close_matches(name, arguments, 1, 0.7):
                        raise unknown_name("argument", name, arguments) from None
                raise
        parse_clean(request.clean)
        check_refine(request.refine, str(request.method))
        stability = request.stability
        if not isinstance(stability, int | np.integer | np.bool_) or stability < 0:
            raise InputError(f"stability={stability!r} must be True, or a number of resamples.")
        return replace(request, blocks=BLOCKS) if stability else request

    def plan_passes(self, data: Any, is_addition: bool = False) -> CovariancePasses:
        samples = [] if self.sample_dims is REQUIRED else as_names(self.sample_dims)
        budget = parse_budget(self.memory_limit)
        source = open_source(
            data,
            variable=self.variable,
            sample_dims=samples,
            storage_options=self.storage_options,
            by=self.by,
            budget=budget,
        )
        if self.sample_dims is REQUIRED:
            raise InputTypeError(
                "sample_dims is required: name the dimensions that hold repeated observations, "
                f"from {listing(source.dims)}, or pass sample_dims=None for a single tensor."
            )
        manifest = read_manifest(self._folder) if self._folder else {}
        if manifest.get("format_version") == 1 and "covariances" in manifest:
            source = as_in_format_1(source, manifest["covariances"]["dtype"])
        if not self.standardize:
            warn(mixed_units(source.coords))
        modes = self.modes
        if stack := resolve_stack(source, self.stack, samples):
            samples = list(source.find_dims(samples))  # stacking changes the axes' numbers
            if modes is not None:
                modes = [m if m in stack else source.find_dims([m])[0] for m in as_names(modes)]
            source = stacked(source, stack, budget)
        settings = choose_settings(source, samples, modes, self.center, self.standardize)
        settings = replace(settings, stack=stack)
        if not is_addition:
            check_samples(source, settings)
        settings = self._with_local_modes(source, settings)
        grouping = group_samples(source, settings.sample_dims, self.by, self.blocks)
        stream = Stream(source, settings.sample_dims, budget, self.progress, grouping, room=budget)
        cleaning = Cleaning.of(stream, self.clean, self.periods, self.regressors)
        if cleaning.may_change_data and is_addition:
            raise InputError(f"Samples that are added cannot be cleaned. {CLEANED_AS_A_WHOLE}")
        if cleaning.may_change_data and not settings.center:
            raise InputError("Cleaning works from each cell's level, so it needs center=True.")
        # The same budget cuts the same pieces, however many workers there are now.
        earlier = manifest.get("budget")
        if self.memory_limit is not None:
            passes = planning.within_budget(stream, settings, cleaning)
        elif isinstance(earlier, int) and earlier <= 2 * budget:
            stream = replace(stream, budget=earlier, room=max(budget, 2 * earlier))
            passes = planning.within_budget(stream, settings, cleaning)
        elif settings.local_modes:
            stream = replace(stream, budget=min(budget, large_modes.ample_budget(stream)))
            passes = planning.within_budget(stream, settings, cleaning)
        else:
            passes = planning.modestly(stream, settings, cleaning)
        # Work that was begun without the checks, as in format 1, is finished without them.
        if cleaning.may_change_data or "checks" in manifest.get("covariances", ["checks"]):
            passes = planning.with_checks(passes)
        peaks = (local.peak_bytes for local in large_modes.plan_local(passes))
        stream.check_workers(max([passes.peak_bytes, *peaks]))
        return passes

    def _with_local_modes(self, source: Source, settings: Settings) -> Settings:
        """Set apart the modes that are learned without a covariance, and check every size."""
        local = large_modes.choose(source, settings, self.method, bool(self.max_nodes))
        begun = read_manifest(self._folder).get("covariances") if self._folder and local else None
        if begun and "local_modes" not in begun and self.method == "auto":
            local = ()  # the checkpoint has covariances of these modes, which are finished
        steps = parse_clean(self.clean)[1]
        if obstacle := large_modes.obstacle(settings, self.stability, self.refine, steps):
            self.check_sizes({mode: source.sizes[mode] for mode in local}, obstacle=obstacle)
            local = ()
        modes = tuple(mode for mode in settings.modes if mode not in local)
        self.check_sizes({mode: source.sizes[mode] for mode in modes})
        self.check_sizes({mode: source.sizes[mode] for mode in local}, streamed=True)
        return replace(settings, modes=modes, local_modes=local)

    def sizes_in(self, statistics: Statistics) -> dict[Hashable, int]:
        """Return the sizes of the modes to solve, refusing options that came too late to apply."""
        scope, settings = statistics.scope, statistics.scope.settings
        automatic, steps = parse_clean(self.clean)
        was = statistics.cleaning.get("clean", [])
        differs = (
            was is not True if automatic else not {*steps} <= {"drivers", *parse_clean(was)[1]}
        )
        if differs or self.periods is not None or self.regressors is not None:
            raise InputError(
                "Cleaning works on the samples, which covariances no longer have. Pass clean=, "
                'periods= and regressors= to mode_covariances. Only clean=["drivers"] works here.'
            )

        if self.refine:
            raise InputError(
                "refine=True reads the data again, so it cannot work from covariances. Learn from "
                "the data, or leave refine out."
            )

        def named(dims: Dims) -> list[Hashable]:
            return list(find_dims(dims, scope.dims)) if scope.dims else as_names(dims)

        other_samples = self.sample_dims is not REQUIRED and (
            set(named(self.sample_dims)) != set(settings.sample_dims)
        )
        for name, conflicts in [
            ("sample_dims", other_samples),
            ("stack", bool(self.stack) and plain(self.stack) != plain(settings.stack)),
            ("center", settings.center and not self.center),
            ("standardize", self.standardize and not settings.standardize),
        ]:
            if conflicts:
                raise InputError(
                    f"These covariances were computed with {name}={getattr(settings, name)!r}, "
                    f"which cannot be changed now. Pass {name} to mode_covariances instead."
                )
        if self.variable is not None and scope.variable not in (
            None,
            str(self.variable),
            self.variable,
        ):
            raise unknown_name("variable", self.variable, [scope.variable])
        chosen = list(settings.modes) if self.modes is None else named(self.modes)
        for mode in chosen or [None]:
            if mode not in settings.modes:
                raise unknown_name("mode", mode, settings.modes)
        sizes = {mode: scope.sizes[mode] for mode in settings.modes if mode in chosen}
        self.check_sizes(sizes)
        return sizes

    def check_sizes(
        self, sizes: Mapping[Hashable, int], streamed: bool = False, obstacle: str | None = None
    ) -> None:
        """Refuse a mode that is too large to solve by the method, or without one, to hold.

        `obstacle` says why the local solve cannot stream a mode that it otherwise would.
        """
        if not isinstance(self.max_nodes, int | float | np.integer | None):
            raise InputTypeError(f"max_nodes={self.max_nodes!r} must be a number, such as 20_000.")
        if self.max_nodes is not None and not self.max_nodes >= 0:  # NaN would lift every limit
            raise InputError(f"max_nodes={self.max_nodes!r} must be positive, such as 20_000.")
        method = self.method
        mode, size = max(sizes.items(), key=lambda item: item[1], default=(None, 0))
        usual = solvers.max_nodes(method) if method else MAX_NODES
        if size > (limit := self.max_nodes or (large_modes.MAX_NODES if streamed else usual)):
            needed = solvers.solve_bytes(method, size) if method else _GRAM_COPIES * 8 * size**2
            needed = large_modes.BYTES_PER_NODE * size if streamed else needed
            local = obstacle or 'For a sparse graph of so many nodes, pass method="local" to learn.'
            raise LimitError(
                f"The mode {mode!r} has {size:,} nodes, over the limit of {limit:,}, and would "
                f"need about {format_bytes(needed)} of memory. If it holds repeated observations, "
                f"add it to sample_dims. {'' if streamed else local + ' '}Otherwise coarsen it, "
                f"leave it out of modes, or raise the limit with max_nodes={size}."
            )

    def with_checkpoint(self, passes: CovariancePasses) -> CovariancePasses:
        """Claim the checkpoint for these data and options, or refuse if it is for others."""
        if self._folder is None:
            return passes
        stream, grouping = passes.stream, passes.stream.grouping
        labels = None if grouping.labels is None else hashlib.sha256(grouping.labels.tobytes())
        work = fingerprint(stream.source) | passes.settings.describe()
        work["groups' and blocks' fingerprint"] = (
            labels and f"{grouping.blocks} {labels.hexdigest()}"
        )
        if passes.checks:  # which format 1 did not have
            work |= {"checks": True} | passes.cleaning.describe()
        if passes.cleaning.may_change_data:
            work["cycles that the memory has room for"] = passes.inspection.fit[0]
        checkpoint = Checkpoint.claim(self._folder, "covariances", work, stream.budget)
        return replace(passes, stream=replace(stream, checkpoint=checkpoint))

    def learner(self) -> Learner:
        """Call this after `with_checkpoint`, so that a refusal of the data records no method."""
        is_flag = isinstance(self.stability, bool | np.bool_)
        resamples = _RESAMPLES * bool(self.stability) if is_flag else int(self.stability)
        learner = Learner(str(self.method), self.options, resamples, removes_drivers(self.clean))
        learner = replace(learner, progress=self.progress)
        if self._folder is None:
            return learner
        checkpoint = Checkpoint.claim(self._folder, "graphs", learner.describe())
        return replace(learner, checkpoint=checkpoint)

    @property
    def _folder(self) -> Location | None:
        path = self.checkpoint
        return None if path is None else Location.parse(path, self.storage_options)
