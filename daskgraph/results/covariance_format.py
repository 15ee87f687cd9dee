"""Covariances as Zarr groups: one for each dimension, and one for what a merge needs."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.covariance.merging import BLOCKS
from daskgraph.covariance.settings import Settings
from daskgraph.covariance.statistics import Scope, Statistics
from daskgraph.covariance.sums import CellSums, GramSums
from daskgraph.flaws import Flaw
from daskgraph.labels import decode_labels, labelled_group, storage_name
from daskgraph.results.graph_format import regressors_group, saved_regressors
from daskgraph.sources.containers.choice import marks_in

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
        arrays[f"between_parts_{axis}"] = statistics.between_parts.get(axis)
        for name, runs in (("block", statistics.blocks), ("half", statistics.halves)):
            if runs:
                arrays[f"{name}_grams_{axis}"] = np.stack([run.grams[axis] for run in runs])
                arrays[f"{name}_counts_{axis}"] = np.stack([run.counts[axis] for run in runs])
    for number, box in enumerate(scope.boxes):
        arrays |= {f"samples_{number}_{axis}": labels for axis, labels in enumerate(box)}
    positions = scope.positions.variables
    arrays |= {f"positions_{at}": item.values for at, item in enumerate(positions.values())}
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
            "positions": [[str(name), *map(str, item.dims)] for name, item in positions.items()],
            "most_blocks": statistics.most_blocks,
            "halves": len(statistics.halves),
            "parts": statistics.parts,
            "reading": scope.reading,
            "flaws": {mode: list(map(asdict, each)) for mode, each in statistics.flaws.items()},
            "cleaning": dict(statistics.cleaning),
        },
    )
    groups |= regressors_group(statistics.regressors)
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
            independent=attrs.get("independent"),
            missing=marks_in(attrs.get("missing")),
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
        reading=sums.attrs.get("reading"),
        positions=xr.Coordinates(
            {
                name: (dims, arrays[f"positions_{at}"])
                for at, (name, *dims) in enumerate(sums.attrs.get("positions", ()))
            }
        ),
    )

    def by_axis(name: str, index: Any = ...) -> dict[int, Any]:
        keys = {axis: f"{name}_{axis}" for axis in range(len(sizes))}
        return {axis: arrays[key][index] for axis, key in keys.items() if key in arrays}

    cells = None
    if "cell_count" in arrays:
        cells = CellSums(arrays["cell_count"], arrays["cell_mean"], arrays.get("cell_squares"))
    gram_sums = GramSums(by_axis("gram"), by_axis("count"), by_axis("steps"), by_axis("fibres"))
    for mode in scope.settings.modes:
        axis, nodes = scope.axis(mode), sizes[mode]
        shapes = (gram_sums.grams[axis].shape, gram_sums.counts[axis].shape)
        if shapes != ((nodes, nodes), (nodes,)):
            raise ValueError(f"the sums of {mode!r} do not fit its {nodes} nodes")

    def runs(name: str, count: int) -> tuple[GramSums, ...]:
        if any(count != len(arrays.get(f"{name}_grams_{axis}", ())) for axis in gram_sums.grams):
            raise ValueError(f"the sums of {count} runs are not all there")
        return tuple(
            GramSums(by_axis(f"{name}_grams", n), by_axis(f"{name}_counts", n))
            for n in range(count)
        )

    flaws, cleaning = sums.attrs.get("flaws", {}), dict(sums.attrs.get("cleaning", {}))
    if "cleaned" in cleaning and "mends" not in cleaning:
        # Format 2 names the steps only at the start of its sentences.
        steps = [sentence.partition(":")[0] for sentence in cleaning["cleaned"]]
        cleaning["mends"] = {"steps": [step for step in steps if step != "regressors"]}
    return Statistics(
        scope,
        gram_sums,
        cells,
        sums.attrs["shared"],
        runs("block", attrs["blocks"]),
        sums.attrs.get("most_blocks", asked),
        runs("half", sums.attrs.get("halves", 0)),
        {mode: tuple(Flaw(**fields) for fields in each) for mode, each in flaws.items()},
        cleaning,
        regressors=saved_regressors(tree),
        parts=sums.attrs.get("parts", 1),
        between_parts=by_axis("between_parts"),
    )
