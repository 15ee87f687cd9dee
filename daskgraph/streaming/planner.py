"""Choose the sweeps that read the data the fewest times within a memory budget.

A mode needs all of its nodes together, but only for some of the other indices. So one sweep of
slabs serves every mode if that fits; else modes share sweeps of panels; and a mode whose panel
does not fit is taken in pairs of bands.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.utils import format_bytes

from daskgraph.errors import LimitError
from daskgraph.streaming.sweep import Edges, Sweep

MIB = 2**20
BATCH_BYTES = 4 * MIB  # stays in the last-level cache
# Leaves room there for the Gram matrices, and for another thread. Half as much fits the cache
# better, but takes more calls and up to a tenth more time in all.
_GRAM_BATCH_BYTES = 2 * MIB
_FIBRES_A_BATCH, _SAMPLES_A_BATCH = 512, 4  # outweigh going over a Gram matrix, and the cells' sums
READ_BYTES = 8 * MIB  # enough small chunks to hide the cost of a call to the store
TASKS_WANTED = 32  # enough to balance a node's cores, and to checkpoint in small steps
TASK_BYTES = (1 * MIB, 512 * MIB)  # a task outweighs its scheduling, yet takes only seconds
DATA_A_PARTIAL = 32  # a task reads this many times what it returns, unless its products are many
WORK_A_MERGE = 16  # then they take this many times as long as starting and merging its sums
FAN_IN = 4
_PRODUCTS_A_PARTIAL_BYTE = 60  # that take as long as making, mirroring and merging that byte
_BYTES_A_SAMPLE = 48  # the index arrays that sort a slab's samples

Steps = dict[int, int]  # chunks taken together along each axis


@dataclass(frozen=True)
class Workload:
    """What the planner needs to know. `chunks` is None where any region is cheap to read."""

    shape: tuple[int, ...]
    chunks: tuple[tuple[int, ...], ...] | None
    itemsize: int
    sample_axes: tuple[int, ...]
    mode_axes: tuple[int, ...]
    from_dask: bool = False  # then a task is handed all of its chunks at once
    labels: int = 1  # groups and blocks of samples, each with sums of its own
    bytes_per_cell: int = 32  # that a summary keeps: a count, a mean, the first and last sample
    has_grams: bool = True  # whether it keeps a square matrix for each mode
    other_bytes: int = 0  # that it keeps besides
    cores: int = 1

    @property
    def cell_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.sample_axes)


def plan_sweeps(work: Workload, budget: int) -> tuple[Sweep, ...]:
    """Pack the modes into sweeps, largest first, each into the first sweep that has room."""
    planner = _Planner(work, budget)
    groups: list[list[int]] = []
    for axis in sorted(work.mode_axes, key=lambda axis: -planner.counts[axis]):
        group = next((group for group in groups if planner.holds([*group, axis])), None)
        if group is None:
            groups.append([axis])
        else:
            group.append(axis)
    groups = groups or [[]]
    needed = max(min(map(planner.peak, planner.smallest(group))) for group in groups)
    if needed > budget:
        raise planner.too_small(needed)
    return tuple(planner.sweep(number, sorted(group)) for number, group in enumerate(groups))


def plan_together(work: Workload, budget: int) -> Sweep:
    """Plan one sweep that holds all the modes at once, for a summary that needs whole samples.

    If the chunks are too long for that, they are read in shorter parts.
    """
    while not (planner := _Planner(work, budget)).holds(work.mode_axes):
        chunks = [tuple(np.diff(edges).tolist()) for edges in planner.edges]
        choices = []
        for axis, sizes in enumerate(chunks):
            if axis not in work.mode_axes and max(sizes) > 1:
                halved = tuple(n for size in sizes for n in (-(-size // 2), size // 2) if n)
                choices.append(replace(work, chunks=(*chunks[:axis], halved, *chunks[axis + 1 :])))
        if not choices:
            raise planner.too_small(planner.least_peak())
        work = min(choices, key=lambda choice: _Planner(choice, budget).least_peak())
    return planner.sweep(0, work.mode_axes)


@dataclass(frozen=True)
class _Slab:
    """A candidate slab."""

    steps: Steps
    modes: Sequence[int]
    paired: int | None = None


class _Planner:
    def __init__(self, work: Workload, budget: int) -> None:
        self.work, self.budget = work, budget
        chunks = work.chunks or _free_chunks(work, min(READ_BYTES, budget // 32))
        self.edges = [_edges_of(tuple(sizes)) for sizes in chunks]
        self.counts = [len(edges) - 1 for edges in self.edges]
        self.share = max(math.prod(work.shape) * work.itemsize // TASKS_WANTED, TASK_BYTES[0])
        self._widths: dict[tuple[int, int], int] = {}

    def cuts(self, axis: int, steps: Steps) -> Edges:
        edges = self.edges[axis]
        return (*edges[: -1 : steps.get(axis, 1)].tolist(), int(edges[-1]))

    def extent(self, axes: Iterable[int], steps: Steps, paired: int | None = None) -> int:
        total = 1
        for axis in axes:
            key = (axis, steps.get(axis, 1))
            if key not in self._widths:
                edges = self.edges[axis]
                self._widths[key] = int(np.diff(edges[: -1 : key[1]], append=edges[-1]).max())
            total *= self._widths[key] * (2 if axis == paired else 1)
        return total

    def slab_bytes(self, steps: Steps, paired: int | None = None) -> int:
        return self.extent(range(len(self.edges)), steps, paired) * self.work.itemsize

    def cells(self, slab: _Slab) -> int:
        return self.extent(self.work.cell_axes, slab.steps, slab.paired)

    def gram_bytes(self, slab: _Slab) -> int:
        sizes = (self.extent([axis], slab.steps, slab.paired) for axis in slab.modes)
        return sum(8 * size**2 for size in sizes) * self.work.has_grams

    def partial_bytes(self, slab: _Slab) -> int:
        work = self.work
        by_cell = work.bytes_per_cell * self.cells(slab) * bool(work.sample_axes)
        return (by_cell + self.gram_bytes(slab) + work.other_bytes) * work.labels

    def batch_values(self, slab: _Slab) -> int:
        """The room for a batch. It limits the slabs, on which saved checkpoints depend."""
        wanted = min(max(BATCH_BYTES, 4 * self.gram_bytes(slab)), self.budget // 16)
        samples = self.extent(self.work.sample_axes, slab.steps)
        return self.cells(slab) * max(1, min(wanted // (8 * self.cells(slab)), samples))

    def batch_values_used(self, slab: _Slab) -> int:
        if not self.gram_bytes(slab):
            return self.batch_values(slab)
        widest = max(self.extent([axis], slab.steps, slab.paired) for axis in slab.modes)
        wanted = max(_GRAM_BATCH_BYTES // 8, _FIBRES_A_BATCH * widest)
        return min(self.batch_values(slab), max(wanted, _SAMPLES_A_BATCH * self.cells(slab)))

    def read_bytes(self) -> int:
        wanted = 0 if self.work.from_dask else min(READ_BYTES, self.budget // 32)
        return max(wanted, self.slab_bytes({}))

    def peak(self, slab: _Slab) -> int:
        """The most that a task holds while it folds, merges or assembles."""
        work = self.work
        values, partial = self.slab_bytes(slab.steps, slab.paired), self.partial_bytes(slab)
        copies = 2 if len(work.sample_axes) > 1 else 1  # to flatten the sample axes
        early = values // 2 if work.from_dask else 0  # Dask may compute other chunks ahead of need
        decoding = 3 * min(values, self.read_bytes())  # compressed, decoded and unpacked
        sorting = _BYTES_A_SAMPLE * self.extent(work.sample_axes, slab.steps) * bool(work.cell_axes)
        batches = 20 * self.batch_values(slab)  # the batch, a transposed copy, and masks
        folding = copies * values + early + decoding + sorting + batches + 3 * partial
        all_cells = math.prod(work.shape[axis] for axis in work.cell_axes) * bool(work.sample_axes)
        all_grams = sum(8 * work.shape[axis] ** 2 for axis in work.mode_axes)
        assembling = (4 * all_grams * work.has_grams + 48 * all_cells) * work.labels
        return max(folding, 4 * partial, assembling)

    def too_small(self, needed: int) -> LimitError:
        return LimitError(
            f"The memory budget of {format_bytes(self.budget)} per task is too small: with chunks "
            f"of {format_bytes(self.slab_bytes({}))} and these modes, a task needs "
            f"{format_bytes(needed)}. Raise memory_limit, use smaller chunks, or name fewer modes."
        )

    def fits(self, slab: _Slab) -> bool:
        return self.peak(slab) <= self.budget

    def smallest(self, modes: Sequence[int]) -> list[_Slab]:
        """The smallest panel for these modes, then the smallest pair of bands if there is one."""
        slabs = [_Slab({axis: self.counts[axis] for axis in modes}, modes)]
        if len(modes) == 1 and self.counts[modes[0]] > 2:
            slabs.append(_Slab({}, modes, modes[0]))
        return slabs

    def least_peak(self) -> int:
        return self.peak(self.smallest(self.work.mode_axes)[0])

    def holds(self, modes: Sequence[int]) -> bool:
        return self.fits(self.smallest(modes)[0])

    def grow(self, steps: Steps, limits: Steps, allowed: Callable[[Steps], bool]) -> Steps:
        """Along each axis in turn, take as many chunks as are allowed."""
        for axis, limit in limits.items():
            low, high = steps.get(axis, 1), limit
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if allowed(steps | {axis: middle}) else (low, middle - 1)
            steps = steps | {axis: low}
        return steps

    def sweep(self, number: int, modes: Sequence[int]) -> Sweep:
        work = self.work
        least = next(slab for slab in self.smallest(modes) if self.fits(slab))
        steps, paired = least.steps, least.paired
        if paired is not None:
            widest = {paired: (self.counts[paired] - 1) // 2}  # two bands would be a panel
            steps = self.grow(steps, widest, lambda s: self.fits(_Slab(s, modes, paired)))

        def worthwhile(steps: Steps) -> bool:
            slab = _Slab(steps, modes, paired)
            wanted = max(READ_BYTES, 4 * self.gram_bytes(slab))
            if work.from_dask or not work.sample_axes:
                wanted = max(4 * wanted, 4 * self.partial_bytes(slab))  # the slab is the task
            small = self.slab_bytes(steps, paired) <= min(wanted, self.step_bytes(slab))
            return small and self.fits(slab)

        innermost_first = [*work.cell_axes[::-1], *work.sample_axes[::-1]]
        limits = {axis: self.counts[axis] for axis in innermost_first if axis not in modes}
        slab = _Slab(self.grow(steps, limits, worthwhile), modes, paired)
        return self.describe(number, slab, innermost_first)

    def step_bytes(self, slab: _Slab) -> int:
        """The most that a task reads. Saved checkpoints depend on it, as on the slabs."""
        by_partial = DATA_A_PARTIAL * self.partial_bytes(slab) // self.work.labels
        return max(min(self.share, TASK_BYTES[1]), by_partial)

    def slabs_a_task(self, slab: _Slab) -> int:
        """Halve a region's slabs, so that tasks come out even, while merging them costs little."""
        work = self.work
        nodes = sum(self.extent([axis], slab.steps, slab.paired) for axis in slab.modes)
        # Finishing a task's sums and merging them each take the products of one more sample.
        merging = 2 * self.cells(slab) * nodes
        merging += _PRODUCTS_A_PARTIAL_BYTE * self.partial_bytes(slab) // work.labels
        least = max(self.share, WORK_A_MERGE * merging * work.itemsize // max(nodes, 1))
        slabs = math.prod(len(self.cuts(axis, slab.steps)) - 1 for axis in work.sample_axes)
        while slabs // 2 * self.slab_bytes(slab.steps, slab.paired) >= least:
            slabs = -(-slabs // 2)
        return slabs

    def describe(self, number: int, slab: _Slab, innermost_first: Sequence[int]) -> Sweep:
        work, axes = self.work, range(len(self.edges))
        tile: Steps = {}
        if not work.from_dask:
            limits = {axis: slab.steps.get(axis, 1) for axis in innermost_first}
            tile = self.grow({}, limits, lambda s: self.slab_bytes(s) <= self.read_bytes())
        slab_bytes = self.slab_bytes(slab.steps, slab.paired)
        step = 1 if work.from_dask else max(1, self.step_bytes(slab) // slab_bytes)
        each = min(step, self.slabs_a_task(slab)) if work.has_grams else step
        return Sweep(
            number=number,
            modes=tuple(work.cell_axes.index(axis) for axis in slab.modes),
            paired=None if slab.paired is None else work.cell_axes.index(slab.paired),
            sample_axes=work.sample_axes,
            cell_axes=work.cell_axes,
            slab_edges=tuple(self.cuts(axis, slab.steps) for axis in axes),
            tile_edges=tuple(self.cuts(axis, tile) for axis in axes),
            batch_values=self.batch_values(slab),
            batch_values_used=self.batch_values_used(slab),
            slabs_a_task=each,
            slab_bytes=slab_bytes,
            partial_bytes=self.partial_bytes(slab),
            peak_bytes=self.peak(slab),
            has_grams=work.has_grams,
            slabs_a_step=step if each < step else None,
        ).for_cores(work.cores)


@functools.lru_cache(maxsize=8)  # one plan tries hundreds of layouts, of up to millions of chunks
def _edges_of(sizes: tuple[int, ...]) -> np.ndarray:
    return np.cumsum([0, *filter(None, sizes)])


def _free_chunks(work: Workload, target: int) -> tuple[tuple[int, ...], ...]:
    """Invent chunks of at most `target` bytes, cutting the samples first and the modes last."""
    sizes = list(work.shape)
    room = max(1, target // (work.itemsize if work.sample_axes else 8))
    others = [axis for axis in work.cell_axes if axis not in work.mode_axes]
    for axis in [*work.sample_axes, *others]:
        sizes[axis] = max(1, min(sizes[axis], room * sizes[axis] // math.prod(sizes)))
    while math.prod(sizes) > room:
        longest = sizes.index(max(sizes))
        sizes[longest] = -(-sizes[longest] // 2)
    return tuple(
        (size,) * (length // size) + (length % size,)
        for length, size in zip(work.shape, sizes, strict=True)
    )
