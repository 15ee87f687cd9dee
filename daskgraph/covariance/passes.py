"""Run the passes that turn a source into covariances."""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskgraph.covariance.counted_samples import sample_boxes
from daskgraph.covariance.settings import Grouping, Settings
from daskgraph.covariance.statistics import Frame, State
from daskgraph.covariance.sums import Cells, Products
from daskgraph.errors import InputError, listing
from daskgraph.labels import labels_along
from daskgraph.pipeline.plan import Reading
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task, run, warn
from daskgraph.sources.fingerprint import fingerprint
from daskgraph.sources.lazy_array import Source
from daskgraph.storage.location import Location
from daskgraph.streaming.checkpoint import Checkpoint
from daskgraph.streaming.fold import Pass, Totals, overflow
from daskgraph.streaming.tasks import build_pass

ByGroup = dict[Hashable, ModeCovariances]

_DEFAULT_FILL = 9.96921e36


@dataclass(frozen=True, repr=False, eq=False)
class Stream:
    """A planned computation. The first pass is the only one, unless it shows a second is needed."""

    source: Source
    settings: Settings
    grouping: Grouping
    reading: Reading
    checkpoint: Location | None = None
    progress: bool | None = None
    is_addition: bool = False  # to earlier samples, so that these may all be missing

    def compute(self) -> ByGroup:
        checkpoint = self.claimed
        return self._finish(self._run(self._first_pass(), checkpoint), checkpoint)

    def lazy(self) -> Delayed:
        """Return the computation as a Dask collection, without reading anything."""
        if self.checkpoint:  # what is left to do is known only once the checkpoint is opened
            return named_task("covariances", self.compute)
        totals, _ = build_pass(self.source, self._first_pass(), self.reading.budget)
        return named_task("covariances", self._finish, totals, None)

    def frame(self, group: int = 0) -> Frame:
        source, samples = self.source, self.settings.sample_dims
        sizes = {dim: size for dim, size in source.sizes.items() if dim not in samples}
        members = self.grouping.members(group)
        count = math.prod(source.sizes[dim] for dim in samples)
        return Frame(
            settings=self.settings,
            sizes=sizes,
            labels={dim: labels_along(source.coords, dim) for dim in sizes},
            samples=count if members is None else int(members.sum()),
            boxes=sample_boxes(source.coords, samples, members),
            sources=(source.origin,),
            variable=source.name,
            units=source.units,
        )

    @functools.cached_property
    def claimed(self) -> Checkpoint | None:
        """The checkpoint, once it is known to be for these data and options."""
        if self.checkpoint is None:
            return None
        labels = self.grouping.labels
        groups = None if labels is None else hashlib.sha256(labels.tobytes()).hexdigest()
        work = fingerprint(self.source) | self.settings.describe()
        work["groups' and blocks' fingerprint"] = groups and f"{self.grouping.blocks} {groups}"
        return Checkpoint.claim(self.checkpoint, "covariances", work, self.reading.budget)

    def _pass(self, name: str, **options: Any) -> Pass:
        options.setdefault("sweeps", self.reading.products)
        grouping = self.grouping
        return Pass(
            name, self.source.dims, labels=grouping.labels, blocks=grouping.blocks, **options
        )

    def _first_pass(self) -> Pass:
        if self.reading.survey:
            squares = self.settings.standardize
            return self._pass("means", sweeps=self.reading.survey, with_squares=squares)
        return self._pass("covariances", surveying=self.settings.center)

    def _second_pass(self, cells: Mapping[int, Cells]) -> Pass:
        center, standardize = self.settings.center, self.settings.standardize
        return self._pass(
            "anomalies",
            surveying=False,
            centres={group: each.mean for group, each in cells.items() if center},
            scales={
                group: each.inverse_deviation() for group, each in cells.items() if standardize
            },
            fibre_bytes=self.reading.fibre_bytes,
        )

    def _run(self, job: Pass, checkpoint: Checkpoint | None) -> dict[int, Totals]:
        totals, folds = build_pass(self.source, job, self.reading.budget, checkpoint)
        # Multiplying an array that is already in memory costs less than sending it to workers.
        return run(totals, folds, job.name, self.progress, here=self.source.in_memory)

    def _finish(self, first: dict[int, Totals], checkpoint: Checkpoint | None) -> ByGroup:
        frames = {group: self.frame(group) for group in sorted(first)}
        shape = tuple(frames[0].sizes.values()) if self.settings.sample_dims else ()
        cells = {group: found for group in first if (found := first[group].cells(shape))}
        totals = first
        if any(each.products is None for each in first.values()):
            totals = self._run(self._second_pass(cells), checkpoint)
        states = {}
        for group, frame in frames.items():
            products = totals[group].products
            assert products is not None
            blocks = tuple(_rounded(sums) for _, sums in sorted(totals[group].blocks.items()))
            own_cells, shared = cells.get(group) if shape else None, bool(first[group].products)
            states[group] = State(frame, _rounded(products), own_cells, shared, blocks)
        self._check(list(states.values()))
        return {self.grouping.values[g]: ModeCovariances(state) for g, state in states.items()}

    def _check(self, states: list[State]) -> None:
        sums = [gram for state in states for gram in state.products.grams.values()]
        sums += [s.cells.squares for s in states if s.cells and s.cells.squares is not None]
        if not all(np.isfinite(values).all() for values in sums):
            raise overflow()
        present = sum(next(iter(state.products.counts.values())).sum() for state in states)
        if not present and not self.is_addition:
            raise InputError(
                f"Every value is missing, along all of {listing(self.source.dims)}. Check the "
                "selection, the fill value, and that the store's chunks were written."
            )
        expected = sum(s.frame.samples * math.prod(s.frame.sizes.values()) for s in states)
        warn(_fill_value_doubts(self.source, states, expected - present))


def _fill_value_doubts(source: Source, states: list[State], missing: float) -> Iterator[str]:
    if source.zeros_are_masked and missing:
        yield (
            f"{missing:,.0f} values were read as missing because this Zarr format 2 store has a "
            "fill_value of 0, which makes xarray mask every zero. If the zeros are real, pass "
            "xarray.open_zarr(path, mask_and_scale=False) as the source."
        )
    if source.undecoded_fill is not None:
        yield (
            f"The data declare the fill value {source.undecoded_fill:g} but were not decoded, so "
            "any such value counted as data. Pass the store's path, or xarray.decode_cf(data)."
        )
    sizes = [np.sqrt(abs(np.trace(gram))) for s in states for gram in s.products.grams.values()]
    sizes += [np.abs(s.cells.mean).max() for s in states if s.cells]
    if max(sizes) > _DEFAULT_FILL / 2:
        yield (
            f"Some values may be {_DEFAULT_FILL:g}, which NetCDF stores where nothing was "
            "written. They counted as data. To mask them, pass data.where(data < 1e36)."
        )


def _rounded(products: Products) -> Products:
    """Pairs of blocks share out the counts, which leaves them a hair from whole numbers."""
    return replace(products, counts={axis: n.round() for axis, n in products.counts.items()})
