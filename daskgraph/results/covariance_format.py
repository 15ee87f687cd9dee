"""Covariances as Zarr groups: one for each dimension, and one for what a merge needs."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.covariance.settings import Settings
from daskgraph.covariance.statistics import Frame, State
from daskgraph.covariance.sums import Cells, Products
from daskgraph.labels import decode_labels, labelled_group, storage_name

_SUMS = "~sums"  # no dimension's stored name can be this


def encode(
    state: State, matrices: Mapping[Hashable, xr.DataArray]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the root's attributes and the groups."""
    frame, products = state.frame, state.products
    groups = {
        storage_name(dim): labelled_group(labels, dim, [matrices[dim]] if dim in matrices else [])
        for dim, labels in frame.labels.items()
    }
    arrays = {f"cell_{k}": v for k, v in vars(state.cells).items()} if state.cells else {}
    for axis in products.grams:
        arrays |= {
            f"gram_{axis}": products.grams[axis],
            f"count_{axis}": products.counts[axis],
            f"steps_{axis}": products.steps.get(axis),
            f"fibres_{axis}": products.fibres.get(axis),
        }
        if state.blocks:
            arrays[f"block_grams_{axis}"] = np.stack([b.grams[axis] for b in state.blocks])
            arrays[f"block_counts_{axis}"] = np.stack([b.counts[axis] for b in state.blocks])
    for number, box in enumerate(frame.boxes):
        arrays |= {f"samples_{number}_{axis}": labels for axis, labels in enumerate(box)}
    groups[_SUMS] = xr.Dataset(
        {
            name: ([f"{name}_axis_{axis}" for axis in range(values.ndim)], values)
            for name, values in arrays.items()
            if values is not None
        },
        attrs={"shared": bool(state.shared), "boxes": len(frame.boxes)},
    )
    return {"cells": [[str(dim), size] for dim, size in frame.sizes.items()]}, groups


def decode(tree: xr.DataTree) -> State:
    """Undo `encode`."""
    attrs, sums = tree.attrs, tree[_SUMS]
    arrays = {str(name): item.values for name, item in sums.to_dataset().variables.items()}
    sizes, samples = dict(attrs["cells"]), tuple(attrs["sample_dims"])
    frame = Frame(
        settings=Settings(samples, tuple(attrs["modes"]), attrs["center"], attrs["standardize"]),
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
        cells = Cells(arrays["cell_count"], arrays["cell_mean"], arrays.get("cell_squares"))
    products = Products(by_axis("gram"), by_axis("count"), by_axis("steps"), by_axis("fibres"))
    blocks = tuple(
        Products(by_axis("block_grams", block), by_axis("block_counts", block))
        for block in range(attrs["blocks"])
    )
    return State(frame, products, cells, sums.attrs["shared"], blocks)
