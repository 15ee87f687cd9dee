"""Turn what tasks have read, a few fibres of many nodes, into all the fibres of a few nodes.

A task for each reader and each set of nodes would make the graph grow with their product. So the
values go through levels, each of which joins a few parts and divides their nodes as many ways.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from daskgraph.large.sketch import Buckets
from daskgraph.runtime.tasks import Tasks, in_runs
from daskgraph.solvers.local.screening import TILE, Rows
from daskgraph.streaming.batches import Indices

# For each region: its nodes, some buckets, and a row of sums for each. Dask can size plain tuples.
Values = dict[int, tuple[Indices, Indices, NDArray[np.float32]]]


class NodeSets(Protocol):
    """Numbered sets of nodes, each for one task. They may overlap."""

    def __len__(self) -> int: ...

    def members(self, chosen: Sequence[int]) -> Indices:
        """The nodes of any of these sets, in ascending order."""


@dataclass(frozen=True, eq=False)
class Listed:
    """Sets that are given outright."""

    sets: Sequence[Any]
    n_nodes: int

    def __len__(self) -> int:
        return len(self.sets)

    def members(self, chosen: Sequence[int]) -> Indices:
        return union([self.sets[number] for number in chosen], self.n_nodes)


def union(sets: Sequence[Any], n_nodes: int) -> Indices:
    is_member = np.zeros(n_nodes, bool)
    for nodes in sets:
        is_member[slice(nodes.start, nodes.stop) if isinstance(nodes, range) else nodes] = True
    return np.flatnonzero(is_member)


class Part(NamedTuple):
    """A task whose result is `Values`, and the regions that they are of."""

    task: Any
    regions: frozenset[int]


def regroup(
    tasks: Tasks,
    parts: Sequence[Part],
    sets: Any,
    regions: Mapping[int, frozenset[int]],
    fan_in: int,
) -> dict[int, list[Any]]:
    """Give each set in `regions`, which says where its nodes lie, at most `fan_in` tasks to join.

    `sets` refers to the `NodeSets`, in the graph or on the workers.
    """

    def having(chosen: Sequence[int]) -> list[Part]:
        needed = frozenset[int]().union(*(regions[number] for number in chosen))
        return [part for part in parts if part.regions & needed]

    if len(parts) <= fan_in or not regions:
        return {number: [part.task for part in having([number])] for number in regions}
    found: dict[int, list[Any]] = {}
    for chosen in in_runs(list(regions), -(-len(regions) // fan_in)):
        own = having(chosen)
        if len(own) > fan_in:
            own = [
                Part(
                    tasks.add(
                        "regroup", _joined, sets, tuple(chosen), *(part.task for part in run)
                    ),
                    frozenset[int]().union(*(part.regions for part in run)),
                )
                for run in in_runs(own, fan_in)
            ]
        found |= regroup(tasks, own, sets, {number: regions[number] for number in chosen}, fan_in)
    return found


def as_values(buckets: Buckets, region: int, nodes: Indices) -> Values:
    """The sums that a reader made for these nodes."""
    if not buckets or not len(nodes):
        return {}
    return {region: (nodes, np.array(list(buckets)), np.array(list(buckets.values())))}


def rows_of(members: Indices, n_buckets: int, parts: Sequence[Values]) -> Rows:
    """A row for each of `members`, with all the buckets in order."""
    rows = np.zeros((len(members), n_buckets), np.float32)
    for nodes, buckets, sums in _of_nodes(members, parts).values():
        order, start = np.argsort(buckets), members.searchsorted(nodes[0])
        columns = slice(None) if len(buckets) == n_buckets else buckets[order]
        for top in range(0, len(nodes), TILE // 4):  # a transpose that stays in cache
            block = sums[order, top : top + TILE // 4].T
            rows[start + top : start + top + len(block), columns] = block
    return rows


def _joined(sets: NodeSets, chosen: Sequence[int], *parts: Values) -> Values:
    return _of_nodes(sets.members(chosen), parts)


def _of_nodes(members: Indices, parts: Sequence[Values]) -> Values:
    joined = {}
    for region in {region for part in parts for region in part}:
        nodes, buckets, sums = zip(*(part[region] for part in parts if region in part), strict=True)
        own = members[slice(*members.searchsorted((nodes[0][0], nodes[0][-1] + 1)))]
        if len(own):
            joined[region] = own, *_added(buckets, sums, nodes[0].searchsorted(own))
    return joined


def _added(buckets: Sequence[Indices], sums: Sequence[Rows], at: Indices) -> tuple[Indices, Rows]:
    """Put the rows of several parts together, at some of their nodes. They may share buckets."""
    every = np.concatenate(buckets)
    distinct = np.unique(every)
    if len(distinct) < len(every):
        total = np.zeros((len(distinct), len(at)), np.float32)
        for own, rows in zip(buckets, sums, strict=True):
            total[distinct.searchsorted(own)] += rows.take(at, axis=1)
        return distinct, total
    total, start = np.empty((len(every), len(at)), np.float32), 0
    for rows in sums:
        rows.take(at, axis=1, out=total[start : start + len(rows)], mode="clip")  # is unbuffered
        start += len(rows)
    return every, total
