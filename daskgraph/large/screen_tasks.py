"""The tasks that turn the sketch into every node's patch.

The sketch is regrouped into bands of nodes, and each pair of bands is multiplied once, in a task
that returns only the strongest candidates.
"""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from daskgraph.large.fibres import Fibres
from daskgraph.large.sketch import Buckets
from daskgraph.runtime.threads import blas_threads
from daskgraph.solvers.local import screening
from daskgraph.solvers.local.screening import TILE, Candidates, Patches, Rows
from daskgraph.streaming.checkpoint import Piece
from daskgraph.streaming.planner import FAN_IN
from daskgraph.streaming.tasks import PassBuilder

BANDS_WANTED = 8  # their 36 products keep the cores of one machine busy
BAND_NODES = (2 * TILE, 32 * TILE)  # a product outweighs its scheduling, yet takes under a minute
BANDS_PER_BUDGET = 6  # a task holds two, and one that gathers a band holds its parts as well
SAMPLED_NODES = 1000  # enough to show the signals that the whole mode shares


@dataclass(frozen=True, eq=False)
class Screened:
    """What screening found, for each node that varies."""

    patches: Patches
    loadings: Rows  # of the common signals, which were taken out first


def bands_of(n_nodes: int, buckets: int, budget: int) -> list[range]:
    wanted = np.clip(n_nodes // BANDS_WANTED // TILE * TILE, *BAND_NODES)
    allowed = budget // (BANDS_PER_BUDGET * 4 * buckets)
    size = int(max(min(wanted, allowed), 2 * screening.CANDIDATES))
    return [range(start, min(start + size, n_nodes)) for start in range(0, n_nodes, size)]


def add_screening(
    builder: PassBuilder, segments: Sequence[TaskRef], group: int, fibres: Fibres
) -> TaskRef:
    """Add the tasks that give one group's `Screened`, from the unmerged sums of the sketch."""
    size, buckets = len(fibres.live), fibres.buckets
    count = screening.candidate_count(size, fibres.present)
    bands, step = bands_of(size, buckets, builder.budget), -(-size // SAMPLED_NODES)
    raw = []
    for band in bands:
        parts = [builder.add("cut-band", _cut, segment, group, band) for segment in segments]
        raw.append(builder.add("gather-band", _gather, band, buckets, *parts))
    sampled = [
        builder.add("sample-band", _sample, rows, slice(-band.start % step, None, step))
        for rows, band in zip(raw, bands, strict=True)
    ]
    common = builder.add("common-signals", _common_signals, size, *sampled)
    loadings = [builder.add("loadings", _loadings, rows, common) for rows in raw]
    own = [builder.add("own-signals", _without, rows, common) for rows in raw]

    found: list[list[TaskRef]] = [[] for _ in bands]
    for first, second in itertools.combinations_with_replacement(range(len(bands)), 2):
        ends = sorted({first, second})
        identity = [group, [[bands[end].start, bands[end].stop] for end in ends], count]
        piece = builder.checkpoint and builder.checkpoint.piece(identity, "candidates")
        if piece and piece.is_whole():
            lists = builder.add("resume", Piece.load, piece)
        else:
            starts, inputs = [bands[end].start for end in ends], [own[end] for end in ends]
            lists = builder.add("screen", _screen, piece, count, starts, *inputs)
            builder.folds.append(lists.key)
        for side, end in enumerate(ends):
            found[end].append(builder.add("candidates", operator.getitem, lists, str(side)))
    best = [builder.tree(("merge-candidates", screening.strongest), each, FAN_IN) for each in found]
    patches = [
        builder.add("patches", screening.patches_of, candidates, band.start)
        for candidates, band in zip(best, bands, strict=True)
    ]
    return builder.add("screened", _screened, *patches, *loadings)


def _cut(partial: dict[int, Buckets], group: int, band: range) -> tuple[list[int], Rows]:
    buckets = partial.get(group, {})
    return list(buckets), np.array([sums[band.start : band.stop] for sums in buckets.values()])


def _gather(band: range, buckets: int, *parts: tuple[list[int], Rows]) -> Rows:
    rows = np.zeros((len(band), buckets), np.float32)
    for reached, sums in parts:
        for top in range(0, len(band) * bool(reached), TILE):  # a transpose that stays in cache
            rows[top : top + TILE, reached] += sums[:, top : top + TILE].T
    return rows


def _sample(rows: Rows, nodes: slice) -> Rows:
    return _normalised(rows[nodes].copy())


@blas_threads(1)
def _common_signals(n_nodes: int, *sampled: Rows) -> Rows:
    rows = np.vstack(sampled)
    found = rows.T @ screening.common_directions(rows @ rows.T, n_nodes, rows.shape[1])
    return (found / np.linalg.norm(found, axis=0)).astype(np.float32)


@blas_threads(1)
def _loadings(rows: Rows, common: Rows) -> Rows:
    return rows @ common


@blas_threads(1)
def _without(rows: Rows, common: Rows) -> Rows:
    rest = rows @ common @ common.T
    return _normalised(np.subtract(rows, rest, out=rest))


def _normalised(rows: Rows) -> Rows:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    rows /= np.where(lengths > 0, lengths, 1)[:, None]
    return rows


@blas_threads(1)
def _screen(
    piece: Piece | None, count: int, starts: list[int], *bands: Rows
) -> dict[str, Candidates]:
    if len(bands) == 1:
        found = [screening.screen_within(bands[0], starts[0], count)]
    else:
        found = list(screening.screen_between(bands[0], bands[1], (starts[0], starts[1]), count))
    lists = {str(side): candidates for side, candidates in enumerate(found)}
    if piece:
        piece.save(lists)
    return lists


def _screened(*parts: Any) -> Screened:
    middle = len(parts) // 2
    return Screened(np.vstack(parts[:middle]), np.vstack(parts[middle:]))
