"""The tasks that turn the sketch into every node's patch, by screening all pairs.

The sketch is regrouped into bands of nodes, and each pair of bands is multiplied once, in a task
that returns only the strongest candidates.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from daskgraph.large.fibres import Fibres
from daskgraph.large.regroup import Listed, Part, Values, as_values, regroup, rows_of
from daskgraph.large.sketch import Buckets
from daskgraph.runtime.tasks import Tasks
from daskgraph.runtime.threads import blas_threads
from daskgraph.solvers.local import screening
from daskgraph.solvers.local.screening import TILE, Candidates, Patches, Rows
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.checkpoint import Checkpoint, Piece
from daskgraph.streaming.planner import FAN_IN

BANDS_WANTED = 8  # their 36 products keep the cores of one machine busy
BAND_NODES = (2 * TILE, 32 * TILE)  # a product outweighs its scheduling, yet takes under a minute
BANDS_PER_BUDGET = 6  # a task holds two, and one that gathers a band holds its parts as well
SAMPLED_NODES = 1000  # enough to show the signals that the whole mode shares


@dataclass(frozen=True, eq=False)
class Screened:
    """What screening found, for each node that varies."""

    patches: Patches
    loadings: Rows  # of the common signals, which were taken out first


def bands_of(n_nodes: int, buckets: int, budget: int, cores: int = 1) -> list[range]:
    count = max(BANDS_WANTED, math.isqrt(2 * cores) + 1)
    wanted = np.clip(n_nodes // count // TILE * TILE, *BAND_NODES)
    allowed = budget // (BANDS_PER_BUDGET * 4 * buckets)
    size = int(max(min(wanted, allowed), 2 * screening.CANDIDATES))
    return [range(start, min(start + size, n_nodes)) for start in range(0, n_nodes, size)]


def sampled_nodes(n_nodes: int) -> Indices:
    return np.arange(0, n_nodes, -(-n_nodes // SAMPLED_NODES))


def add_screening(
    builder: Tasks,
    checkpoint: Checkpoint | None,
    segments: Sequence[Any],
    bands: list[range],
    group: int,
    fibres: Fibres,
) -> TaskRef:
    """Add the tasks that give one group's `Screened`, from the unmerged sums of the sketch."""
    size, buckets = len(fibres.live), fibres.buckets
    count, whole = screening.candidate_count(size, fibres.present), frozenset([0])
    parts = [Part(builder.add("values", _values, each, group, size), whole) for each in segments]
    sets = builder.constant("bands", Listed(bands, size))
    joined = regroup(builder, parts, sets, dict.fromkeys(range(len(bands)), whole), FAN_IN)
    raw = [builder.add("band", _band, band, buckets, *joined[n]) for n, band in enumerate(bands)]
    sampled = [
        builder.add("sample-band", _sample, rows, band, size)
        for rows, band in zip(raw, bands, strict=True)
    ]
    common = builder.add("common-signals", common_signals, size, *sampled)
    loadings = [builder.add("loadings", _loadings, rows, common) for rows in raw]
    own = [builder.add("own-signals", without, rows, common) for rows in raw]

    found: list[list[TaskRef]] = [[] for _ in bands]
    for first, second in itertools.combinations_with_replacement(range(len(bands)), 2):
        ends = sorted({first, second})
        identity = [group, [[bands[end].start, bands[end].stop] for end in ends], count]
        piece = checkpoint and checkpoint.piece(identity, "candidates")
        if piece and piece.is_whole():
            lists = builder.add("resume", Piece.load, piece)
        else:
            starts, inputs = [bands[end].start for end in ends], [own[end] for end in ends]
            lists = builder.add("screen", _screen, piece, count, starts, *inputs)
            builder.watched.append(lists.key)
        for side, end in enumerate(ends):
            found[end].append(builder.add("candidates", operator.getitem, lists, str(side)))
    best = [builder.tree(("merge-candidates", screening.strongest), each, FAN_IN) for each in found]
    patches = [
        builder.add("patches", screening.patches_of, candidates, band)
        for candidates, band in zip(best, bands, strict=True)
    ]
    return builder.add("screened", _screened, *patches, *loadings)


def count_screening(segments: int, bands: int) -> int:
    """About how many tasks `add_screening` adds. Building them to count could take minutes."""
    tasks, whole = Tasks(), frozenset([0])
    regroup(tasks, [Part(None, whole)] * segments, None, dict.fromkeys(range(bands), whole), FAN_IN)
    merges = bands * math.ceil((bands - 1) / (FAN_IN - 1))
    return segments + len(tasks.tasks) + 5 * bands + bands * (bands + 1) // 2 + bands**2 + merges


def _values(partial: dict[int, Buckets], group: int, n_nodes: int) -> Values:
    return as_values(partial.get(group, {}), 0, np.arange(n_nodes))


def _band(band: range, buckets: int, *parts: Values) -> Rows:
    return rows_of(np.arange(band.start, band.stop), buckets, parts)


def _sample(rows: Rows, band: range, n_nodes: int) -> Rows:
    nodes = sampled_nodes(n_nodes) - band.start
    return rows[nodes[(nodes >= 0) & (nodes < len(band))]]


@blas_threads(1)
def common_signals(n_nodes: int, *sampled: Rows) -> Rows:
    """The sketch of each signal that the whole mode shares, from the rows of the sampled nodes."""
    rows = _normalised(np.vstack(sampled))
    found = rows.T @ screening.common_directions(rows @ rows.T, n_nodes, rows.shape[1])
    return (found / np.linalg.norm(found, axis=0)).astype(np.float32)


@blas_threads(1)
def _loadings(rows: Rows, common: Rows) -> Rows:
    return rows @ common


@blas_threads(1)
def without(rows: Rows, common: Rows) -> Rows:
    """Rows of length 1 that have none of the common signals."""
    if not common.size:
        return _normalised(rows.copy())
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
