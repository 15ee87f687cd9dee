"""Turn a batch of values into the anomalies that a summary is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from daskgraph.streaming.batches import Array, Indices, batch_shape
from daskgraph.streaming.sweep import Region

Transform = Callable[[Array, Indices], None]  # changes a batch in place


@dataclass(frozen=True, repr=False, eq=False)
class Anomalies:
    """For each group, what to subtract from each cell and then multiply it by, if anything."""

    centres: Mapping[int, Array] = field(default_factory=dict)
    scales: Mapping[int, Array] = field(default_factory=dict)

    def transform(self, region: Region, group: int) -> Transform:
        centre, scale = (laid_out(each.get(group), region) for each in (self.centres, self.scales))

        def apply(batch: Array, samples: Indices) -> None:
            if centre is not None:
                batch -= centre
            if scale is not None:
                batch *= scale

        return apply


def laid_out(values: Array | None, region: Region) -> Array | None:
    """Shape a region's part of `values`, one for each cell, to broadcast against its batches."""
    if values is None or not values.ndim:
        return values
    return values[region.index()].reshape(batch_shape(region.shape, 1))
