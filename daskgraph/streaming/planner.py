"""Choose the sweeps that read the data the fewest times within a memory budget.

A mode needs all of its nodes together, but only for some of the other indices. So one sweep of
slabs serves every mode if that fits; else modes share sweeps of panels; and a mode whose panel
does not fit is taken in pairs of blocks.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from dask.utils import format_bytes

from daskgraph.errors import LimitError
from daskgraph.streaming.sweep import Edges, Sweep

MIB = 2**20
PIECE_BYTES = 4 * MIB  # stays in the last-level cache
READ_BYTES = 8 * MIB  # enough small chunks to hide the cost of a call to the store
TASKS_WANTED = 32  # enough to balance a node's cores, and to checkpoint in small steps
TASK_BYTES = (1 * MIB, 512 * MIB)  # a task outweighs its scheduling, yet takes only seconds
DATA_A_PARTIAL = 32  # a task reads this many times what it returns
FAN_IN = 4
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
    labels: int = 1  # groups and blocks of samples, each with moments of its own

    @property
    def cell_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.sample_axes)


class BudgetError(LimitError):
    """Not even the smallest task fits."""

    def __init__(self, budget: int, needed: int, chunk_bytes: int) -> None:
        super().__init__(budget, needed, chunk_bytes)
        self.budget, self.needed, self.chunk_bytes = budget, needed, chunk_bytes

    def __str__(self) -> str:
        return (
            f"The memory budget of {format_bytes(self.budget)} a task is too small: with chunks "
            f"of {format_bytes(self.chunk_bytes)} and these modes, a task needs "
            f"{format_bytes(self.needed)}. Raise memory_limit, use smaller chunks, or name fewer "
            "modes."
        )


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
        raise BudgetError(budget, needed, planner.block_bytes({}))
    return tuple(planner.sweep(sorted(group)) for group in groups)


@dataclass(frozen=True)
class _Block:
    """A candidate slab."""

    steps: Steps
    modes: Sequence[int]
    paired: int | None = None


class _Planner:
    def __init__(self, work: Workload, budget: int) -> None:
        self.work, self.budget = work, budget
        chunks = work.chunks or _free_chunks(work, min(READ_BYTES, budget // 32))
        self.edges = [(0, *itertools.accumulate(filter(None, sizes))) for sizes in chunks]
        self.counts = [len(edges) - 1 for edges in self.edges]
        self._widths: dict[tuple[int, int], int] = {}

    def cuts(self, axis: int, steps: Steps) -> Edges:
        edges = self.edges[axis]
        return (*edges[: -1 : steps.get(axis, 1)], edges[-1])

    def extent(self, axes: Iterable[int], steps: Steps, paired: int | None = None) -> int:
        total = 1
        for axis in axes:
            key = (axis, steps.get(axis, 1))
            if key not in self._widths:
                self._widths[key] = max(
                    b - a for a, b in itertools.pairwise(self.cuts(axis, steps))
                )
            total *= self._widths[key] * (2 if axis == paired else 1)
        return total

    def block_bytes(self, steps: Steps, paired: int | None = None) -> int:
        return self.extent(range(len(self.edges)), steps, paired) * self.work.itemsize

    def cells(self, block: _Block) -> int:
        return self.extent(self.work.cell_axes, block.steps, block.paired)

    def gram_bytes(self, block: _Block) -> int:
        return sum(8 * self.extent([axis], block.steps, block.paired) ** 2 for axis in block.modes)

    def partial_bytes(self, block: _Block) -> int:
        per_cell = 32 if self.work.sample_axes else 0  # count, mean, first and last sample
        return (per_cell * self.cells(block) + self.gram_bytes(block)) * self.work.labels

    def piece_values(self, block: _Block) -> int:
        # A product must outweigh adding its result to the total, even if it then leaves the cache.
        wanted = min(max(PIECE_BYTES, 4 * self.gram_bytes(block)), self.budget // 16)
        samples = self.extent(self.work.sample_axes, block.steps)
        return self.cells(block) * max(1, min(wanted // (8 * self.cells(block)), samples))

    def read_bytes(self) -> int:
        wanted = 0 if self.work.from_dask else min(READ_BYTES, self.budget // 32)
        return max(wanted, self.block_bytes({}))

    def peak(self, block: _Block) -> int:
        """The most that a task holds while it folds, merges or assembles."""
        work = self.work
        slab, partial = self.block_bytes(block.steps, block.paired), self.partial_bytes(block)
        copies = 2 if len(work.sample_axes) > 1 else 1  # to flatten the sample axes
        early = slab // 2 if work.from_dask else 0  # Dask may compute other chunks ahead of need
        decoding = 3 * min(slab, self.read_bytes())  # compressed, decoded and unpacked
        sorting = (
            _BYTES_A_SAMPLE * self.extent(work.sample_axes, block.steps) * bool(work.cell_axes)
        )
        pieces = 20 * self.piece_values(block)  # the piece, a transposed copy, and masks
        folding = copies * slab + early + decoding + sorting + pieces + 3 * partial
        all_cells = math.prod(work.shape[axis] for axis in work.cell_axes) * bool(work.sample_axes)
        all_grams = sum(8 * work.shape[axis] ** 2 for axis in work.mode_axes)
        assembling = (4 * all_grams + 48 * all_cells) * work.labels
        return max(folding, 4 * partial, assembling)

    def fits(self, block: _Block) -> bool:
        return self.peak(block) <= self.budget

    def smallest(self, modes: Sequence[int]) -> list[_Block]:
        """The smallest panel for these modes, then the smallest pair of blocks if there is one."""
        blocks = [_Block({axis: self.counts[axis] for axis in modes}, modes)]
        if len(modes) == 1 and self.counts[modes[0]] > 2:
            blocks.append(_Block({}, modes, modes[0]))
        return blocks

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

    def sweep(self, modes: Sequence[int]) -> Sweep:
        work = self.work
        least = next(block for block in self.smallest(modes) if self.fits(block))
        steps, paired = least.steps, least.paired
        if paired is not None:
            widest = {paired: (self.counts[paired] - 1) // 2}  # two bands would be a panel
            steps = self.grow(steps, widest, lambda s: self.fits(_Block(s, modes, paired)))
        total = math.prod(work.shape) * work.itemsize
        share = min(max(total // TASKS_WANTED, TASK_BYTES[0]), TASK_BYTES[1])

        def task_bytes(block: _Block) -> int:
            return max(share, DATA_A_PARTIAL * self.partial_bytes(block) // work.labels)

        def worthwhile(steps: Steps) -> bool:
            block = _Block(steps, modes, paired)
            wanted = max(READ_BYTES, 4 * self.gram_bytes(block))
            if work.from_dask or not work.sample_axes:
                wanted = max(4 * wanted, 4 * self.partial_bytes(block))  # the slab is the task
            small = self.block_bytes(steps, paired) <= min(wanted, task_bytes(block))
            return small and self.fits(block)

        innermost_first = [*work.cell_axes[::-1], *work.sample_axes[::-1]]
        limits = {axis: self.counts[axis] for axis in innermost_first if axis not in modes}
        block = _Block(self.grow(steps, limits, worthwhile), modes, paired)
        return self.describe(block, task_bytes(block), innermost_first)

    def describe(self, block: _Block, task_bytes: int, innermost_first: Sequence[int]) -> Sweep:
        work, axes = self.work, range(len(self.edges))
        tile: Steps = {}
        if not work.from_dask:
            limits = {axis: block.steps.get(axis, 1) for axis in innermost_first}
            tile = self.grow({}, limits, lambda s: self.block_bytes(s) <= self.read_bytes())
        slab_bytes = self.block_bytes(block.steps, block.paired)
        return Sweep(
            modes=tuple(work.cell_axes.index(axis) for axis in block.modes),
            paired=None if block.paired is None else work.cell_axes.index(block.paired),
            sample_axes=work.sample_axes,
            cell_axes=work.cell_axes,
            slab_edges=tuple(self.cuts(axis, block.steps) for axis in axes),
            tile_edges=tuple(self.cuts(axis, tile) for axis in axes),
            piece_values=self.piece_values(block),
            slabs_a_task=1 if work.from_dask else max(1, task_bytes // slab_bytes),
            slab_bytes=slab_bytes,
            partial_bytes=self.partial_bytes(block),
            peak_bytes=self.peak(block),
        )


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
