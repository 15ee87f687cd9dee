"""Lay sums out as if their data had had its dimensions in another order."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from daskgraph.covariance.statistics import Scope, Statistics
from daskgraph.covariance.sums import Array, CellSums, GramSums


def _in_order(names: Iterable[Hashable], model: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Sort names as `model` has them, if it has the same. Saved names are text."""
    by_text, wanted = {str(name): name for name in names}, list(map(str, model))
    return tuple(map(by_text.__getitem__, wanted if {*wanted} == {*by_text} else by_text))


def scope_in_order(scope: Scope, model: Scope) -> Scope:
    settings, cells = scope.settings, _in_order(scope.sizes, model.sizes)
    samples = _in_order(settings.sample_dims, model.settings.sample_dims)
    modes = _in_order(settings.modes, model.settings.modes)
    axes = [settings.sample_dims.index(dim) for dim in samples]
    return replace(
        scope,
        settings=replace(settings, sample_dims=samples, modes=modes),
        dims=_in_order(scope.dims, model.dims),
        sizes={dim: scope.sizes[dim] for dim in cells},
        labels={dim: scope.labels[dim] for dim in _in_order(scope.labels, model.labels)},
        boxes=tuple(tuple(box[axis] for axis in axes) for box in scope.boxes),
    )


def statistics_in_order(statistics: Statistics, model: Scope) -> Statistics:
    scope, cells = scope_in_order(statistics.scope, model), statistics.cells
    order = [statistics.scope.axis(dim) for dim in scope.sizes]

    def renumbered(by_axis: Mapping[int, Array]) -> dict[int, Array]:
        return {new: by_axis[old] for new, old in enumerate(order) if old in by_axis}

    def transposed(sums: GramSums) -> GramSums:
        fibres = {}
        for axis, values in sums.fibres.items():  # their other cell axes follow the first axis
            others = [1 + old - (old > axis) for old in order if old != axis]
            fibres[axis] = np.transpose(values, (0, *others, -2, -1))
        return GramSums(*map(renumbered, vars(replace(sums, fibres=fibres)).values()))

    if cells is not None:
        squares = None if cells.squares is None else cells.squares.transpose(order)
        cells = CellSums(cells.count.transpose(order), cells.mean.transpose(order), squares)
    return replace(
        statistics,
        scope=scope,
        gram_sums=transposed(statistics.gram_sums),
        cells=cells,
        blocks=tuple(map(transposed, statistics.blocks)),
        halves=tuple(map(transposed, statistics.halves)),
        between_parts=renumbered(statistics.between_parts),
    )
