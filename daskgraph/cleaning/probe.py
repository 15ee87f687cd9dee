"""What the first read keeps for finding flaws: a few of the values, and each cell's extremes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.timeline import Timeline

# So many samples show a flaw that holds a fiftieth of a cell's variance.
MOST_SAMPLES = 2048
LEAST_SAMPLES = 32  # fewer give no usable median and spread
_CELLS_PER_MODE = 256
_MOST_NODES = 2048
_FEW_SAMPLES = 16  # in a batch: taking them one by one costs less than reducing them first


@dataclass(frozen=True, eq=False)
class Probe:
    """Some cells at some samples. The choice depends on the data's sizes and on nothing else."""

    cells: Indices  # numbered as `ravel` numbers them
    samples: Indices

    @classmethod
    def choose(cls, cells: Indices, timeline: Timeline, most_values: int) -> "Probe":
        """Take pairs of consecutive samples, one pair at random from each stretch of the record.

        Pairs show how much a sample remembers. Evenly spaced ones could miss a cycle.
        """
        count = int(np.clip(most_values // len(cells), LEAST_SAMPLES, MOST_SAMPLES))
        ranks = np.arange(min(len(timeline), count))
        if len(timeline) > count:
            edges = np.linspace(0, len(timeline), count // 2 + 1).astype(np.intp)
            starts = np.random.default_rng(0).integers(edges[:-1], edges[1:] - 1)
            ranks = np.concatenate([starts, starts + 1])
        return cls(cells, np.sort(timeline.at(ranks)))

    @property
    def nbytes(self) -> int:
        return 8 * len(self.cells) * len(self.samples)

    def gather(self, parts: Sequence[Mapping[str, Any]]) -> Array:
        """Put what the tasks kept into one array, with a row for each sample."""
        values = np.full((len(self.samples), len(self.cells)), np.nan)
        for part in parts:
            values[np.ix_(part["rows"], part["columns"])] = part["values"]
        return values


def choose_fibres(
    shape: tuple[int, ...], order: Sequence[int], axes: Sequence[int], most_cells: int
) -> dict[int, Indices]:
    """Return for each of `axes` the cells of a few fibres, as an array of fibres by nodes.

    They are drawn as if the axes were in `order`, so that transposed data give the same cells.
    """
    rng, chosen = np.random.default_rng(0), {}
    for axis in (axis for axis in order if axis in axes):
        size, others = shape[axis], [other for other in order if other != axis]
        nodes = np.sort(rng.choice(size, min(size, _MOST_NODES, most_cells), replace=False))
        wanted, count = -(-min(_CELLS_PER_MODE, most_cells) // len(nodes)), math.prod(shape) // size
        fibres = rng.choice(count, min(count, wanted), replace=False)[:, np.newaxis]
        places = np.unravel_index(fibres, [*(shape[other] for other in others), 1])
        index = dict(zip(others, places, strict=False)) | {axis: nodes + 0 * fibres}
        chosen[axis] = np.ravel_multi_index([index[at] for at in range(len(shape))], shape)
    return chosen


@dataclass(frozen=True)
class Kept:
    """What the tasks kept of one group: the parts of its probes, and each region's extremes."""

    parts: tuple[tuple[str, dict[str, Any]], ...] = ()  # each with the number of its probe
    extremes: tuple[tuple[Region, dict[str, Array]], ...] = ()

    def only(self, probe: int) -> "Kept":
        return replace(self, parts=tuple(part for part in self.parts if part[0] == str(probe)))

    def __add__(self, other: "Kept") -> "Kept":
        return Kept(self.parts + other.parts, self.extremes + other.extremes)


@dataclass(frozen=True, eq=False)
class WithProbes(Summary):
    """Another summary, whose first sweep also fills the probes. It totals that one's and `Kept`."""

    inner: Summary
    shape: tuple[int, ...]  # of the cells
    probes: Sequence[Sequence[Probe]]  # by group

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        inner = self.inner.start(sweep, region, group, scratch)
        return _Probing(inner, self.shape, region, () if sweep.number else self.probes[group])

    def merge(self, earlier: dict, later: dict) -> dict:
        merged = {"inner": self.inner.merge(earlier["inner"], later["inner"])}
        if "least" in earlier:
            merged["least"] = np.fmin(earlier["least"], later["least"])
            merged["most"] = np.fmax(earlier["most"], later["most"])
            merged["kept"] = add_by_key(earlier.get("kept", {}), later.get("kept", {}), _joined)
        return merged

    def restore(self, saved: dict[str, Any]) -> dict:
        return saved | {"inner": self.inner.restore(saved["inner"])}

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, dict]) -> tuple[Any, Kept]:
        total = self.inner.close(sweep, region, {n: each["inner"] for n, each in blocks.items()})
        if sweep.number:
            return total, Kept()
        extremes = {
            name: join.reduce([each[name] for each in blocks.values()]).reshape(region.shape)
            for name, join in (("least", np.fmin), ("most", np.fmax))
        }
        parts = tuple(item for each in blocks.values() for item in each.get("kept", {}).items())
        return total, Kept(parts, ((region, extremes),))

    def add_regions(self, first: tuple[Any, Kept], second: tuple[Any, Kept]) -> tuple[Any, Kept]:
        return self.inner.add_regions(first[0], second[0]), first[1] + second[1]


def _joined(*parts: dict[str, Any]) -> dict[str, Any]:
    return parts[0] | {
        name: np.concatenate([p[name] for p in parts]) for name in ("rows", "values")
    }


class _Probing:
    def __init__(
        self, inner: Accumulator, shape: tuple[int, ...], region: Region, probes: Sequence[Probe]
    ) -> None:
        self.inner, self.probes = inner, probes
        self.kept: dict[str, list] = {}
        self.least, self.most = np.full((2, math.prod(region.shape) if probes else 0), np.nan)
        self.places = []
        for probe in probes:  # the region's cells ascend in the order of a batch, as the probe's do
            own = np.ravel_multi_index(region.index()[1:], shape).ravel()
            at = own.searchsorted(probe.cells).clip(max=len(own) - 1)
            columns = np.flatnonzero(own[at] == probe.cells)
            self.places.append((columns, at[columns]))

    def add(self, batch: Array, samples: Indices) -> None:
        if self.probes:
            for join, extremes in ((np.fmin, self.least), (np.fmax, self.most)):
                for row in batch if len(batch) <= _FEW_SAMPLES else [join.reduce(batch)]:
                    join(extremes, row, out=extremes)
        for number, (probe, place) in enumerate(zip(self.probes, self.places, strict=True)):
            rows = probe.samples.searchsorted(samples).clip(max=len(probe.samples) - 1)
            wanted = np.flatnonzero(probe.samples[rows] == samples)
            if len(wanted):
                values = batch[np.ix_(wanted, place[1])]
                part = {"rows": rows[wanted], "columns": place[0], "values": values}
                self.kept.setdefault(str(number), []).append(part)
        self.inner.add(batch, samples)

    def result(self) -> dict[str, Any]:
        kept = {number: _joined(*parts) for number, parts in self.kept.items()}
        seen = {"least": self.least, "most": self.most, "kept": kept} if self.probes else {}
        return {"inner": self.inner.result(), **seen}
