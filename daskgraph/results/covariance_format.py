"""Covariances as Zarr groups: one for each dimension, and one for what a merge needs."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.covariance.merging import BLOCKS
from daskgraph.covariance.settings import Settings
from daskgraph.covariance.statistics import Scope, Statistics
from daskgraph.covariance.sums import CellSums, GramSums
from daskgraph.labels import decode_labels, labelled_group, storage_name

_SUMS = "~sums"  # no dimension's stored name can be this


def encode(
    statistics: Statistics, matrices: Mapping[Hashable, xr.DataArray]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the root's attributes and the groups."""
    scope, gram_sums = statistics.scope, statistics.gram_sums
    groups = {
        storage_name(dim): labelled_group(labels, dim, [matrices[dim]] if dim in matrices else [])
        for dim, labels in scope.labels.items()
    }
    arrays = {f"cell_{k}": v for k, v in vars(statistics.cells).items()} if statistics.cells else {}
    for axis in gram_sums.grams:
        arrays |= {
            f"gram_{axis}": gram_sums.grams[axis],
            f"count_{axis}": gram_sums.counts[axis],
            f"steps_{axis}": gram_sums.steps.get(axis),
            f"fibres_{axis}": gram_sums.fibres.get(axis),
        }
        if statistics.blocks:
            arrays[f"block_grams_{axis}"] = np.stack([b.grams[axis] for b in statistics.blocks])
            arrays[f"block_counts_{axis}"] = np.stack([b.counts[axis] for b in statistics.blocks])
    for number, box in enumerate(scope.boxes):
        arrays |= {f"samples_{number}_{axis}": labels for axis, labels in enumerate(box)}
    groups[_SUMS] = xr.Dataset(
        {
            name: ([f"{name}_axis_{axis}" for axis in range(values.ndim)], values)
            for name, values in arrays.items()
            if values is not None
        },
        attrs={
            "shared": bool(statistics.shared),
            "boxes": len(scope.boxes),
            "dims": list(map(str, scope.dims)),
            "most_blocks": statistics.most_blocks,
        },
    )
    return {"cells": [[str(dim), size] for dim, size in scope.sizes.items()]}, groups


def decode(tree: xr.DataTree) -> Statistics:
    """Undo `encode`."""
    attrs, sums = tree.attrs, tree[_SUMS]
    arrays = {str(name): item.values for name, item in sums.to_dataset().variables.items()}
    sizes, samples = dict(attrs["cells"]), tuple(attrs["sample_dims"])
    # Version 1 kept neither the order of the dimensions nor the number of blocks asked for.
    bare = [f"dim_{axis}" for axis in range(len(sizes) + len(samples))]
    asked = BLOCKS if attrs["blocks"] == attrs["samples"] < BLOCKS else attrs["blocks"]
    scope = Scope(
        settings=Settings(
            samples,
            tuple(attrs["modes"]),
            attrs["center"],
            attrs["standardize"],
            attrs.get("stack", {}),
        ),
        dims=tuple(sums.attrs.get("dims", bare if {*bare} == {*sizes, *samples} else ())),
        sizes=sizes,
        labels={dim: decode_labels(tree[storage_name(dim)].to_dataset(), dim) for dim in sizes},
        samples=attrs["samples"],
        boxes=tuple(
            tuple(arrays[f"samples_{number}_{axis}"] for axis in range(len(samples)))
            for number in range(sums.attrs["boxes"])
        ),
        sources=tuple(attrs["source"]),
        variable=attrs["variable"],
        units=attrs["units"],
    )

    def by_axis(name: str, index: Any = ...) -> dict[int, Any]:
        keys = {axis: f"{name}_{axis}" for axis in range(len(sizes))}
        return {axis: arrays[key][index] for axis, key in keys.items() if key in arrays}

    cells = None
    if "cell_count" in arrays:
        cells = CellSums(arrays["cell_count"], arrays["cell_mean"], arrays.get("cell_squares"))
    gram_sums = GramSums(by_axis("gram"), by_axis("count"), by_axis("steps"), by_axis("fibres"))
    blocks = tuple(
        GramSums(by_axis("block_grams", block), by_axis("block_counts", block))
        for block in range(attrs["blocks"])
    )
    return Statistics(
        scope, gram_sums, cells, sums.attrs["shared"], blocks, sums.attrs.get("most_blocks", asked)
    )
