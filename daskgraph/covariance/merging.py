"""Merge the sums of two sets of samples exactly, or say why that cannot be done."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from daskgraph.covariance import counted_samples, fibre_sums
from daskgraph.covariance.statistics import Scope, Statistics
from daskgraph.covariance.sums import Array, CellSums, GramSums, mode_gram
from daskgraph.errors import InputError
from daskgraph.sources.containers.choice import marks_in
from daskgraph.sources.joining.nodes import node_differences, with_more_labels
from daskgraph.sources.joining.units import same_units
from daskgraph.streaming.summary import add_by_key

BLOCKS = 20  # enough for many distinct halves, and few enough that each outlasts the data's memory
CLEANED_AS_A_WHOLE = (
    "Cleaning fits each cell's level, trend, cycles and bounds to the whole record, so the sums of "
    "its parts do not add up. Compute the covariances of all samples together, or clean the data "
    "beforehand with a fixed climatology."
)


def check_mergeable(mine: Scope, theirs: Scope) -> None:
    """Refuse sums of other data or options, or of samples that were already counted."""
    for scope in (mine, theirs):
        _check_not_independent(scope)
    theirs = _scope_in_order(theirs, mine)
    differences = list(_differences(mine, theirs))[:3]
    if differences:
        raise InputError(
            f"These covariances cannot be merged. They differ in {'; '.join(differences)}. "
            "Compute both from the same variable and grid, with the same options."
        )
    dims = mine.settings.sample_dims
    if not dims:
        raise InputError(
            "Covariances of a single tensor (sample_dims=None) have no samples to add."
        )
    if shared := counted_samples.overlap(mine.boxes, theirs.boxes):
        first = ", ".join(f"{dim} = {labels[0]}" for dim, labels in zip(dims, shared, strict=True))
        raise InputError(
            f"{math.prod(map(len, shared)):,} samples are in both covariances, starting with "
            f"{first}, and would count twice. Leave them out of one. If they are different "
            "samples with the same labels, drop or change that coordinate."
        )


def _check_not_independent(scope: Scope) -> None:
    if "independent" in scope.settings.describe():
        raise InputError(
            "Covariances made with independent= cannot be merged or added to, because each member "
            "is centred on the mean of all its samples. Compute them from all samples together."
        )


def _differences(mine: Scope, theirs: Scope) -> Iterator[str]:
    here, there = _facts(mine), _facts(theirs)
    for name in here | there:
        own, other = here.get(name, "none"), there.get(name, "none")
        if own != other and None not in (own, other):
            yield f"{name} ({own!r} and {other!r})"
    if not same_units(mine.units, theirs.units):
        yield f"units ({mine.units!r} and {theirs.units!r})"
    if here["dimensions"] == there["dimensions"]:
        pairs = [
            (own, others, [dim])
            for (dim, own), others in zip(mine.labels.items(), theirs.labels.values(), strict=True)
        ]
        for pair in [*pairs, (mine.positions, theirs.positions, list(mine.sizes))]:
            for dim, found in node_differences(*pair):
                yield f"the coordinates of {dim!r} ({found})"


def _facts(scope: Scope) -> dict[str, object]:
    name = scope.variable  # a list of names is compared as the labels that it became
    return scope.settings.describe() | {
        "missing": None,  # each part may have marks of its own
        "dimensions": [(str(dim), size) for dim, size in scope.sizes.items()],
        # Less its group, since groups may be years.
        "variable": name.rpartition("/")[2] if isinstance(name, str) else None,
    }


def check_can_grow(statistics: Statistics) -> None:
    """Refuse sums that could not follow a move of the cells' means and deviations."""
    _check_not_independent(statistics.scope)
    if cleaned := statistics.cleaning.get("cleaned"):
        raise InputError(f"These covariances were cleaned ({cleaned[0]}). {CLEANED_AS_A_WHOLE}")
    if statistics.cells is None or statistics.shared or statistics.gram_sums.fibres:
        return
    cause = "standardize=True" if statistics.scope.settings.standardize else "scattered gaps"
    raise InputError(
        f"These covariances cannot be merged exactly. With {cause}, that takes sums for each "
        f"fibre, which are kept only if they fit memory_limit and the cells times the nodes of "
        f"all modes are at most {fibre_sums.MOST_ENTRIES:,}. Compute the covariances of all "
        "samples together, or form the anomalies yourself and pass center=False."
    )


def merge(mine: Statistics, theirs: Statistics) -> Statistics:
    """Return the statistics that one pass over both sets of samples would give."""
    check_mergeable(mine.scope, theirs.scope)
    theirs = _statistics_in_order(theirs, mine.scope)
    parts = (mine, theirs)
    for part in parts:
        check_can_grow(part)
    samples = mine.scope.samples + theirs.scope.samples
    missing = marks_in(mine.scope.settings.missing + theirs.scope.settings.missing)
    scope = replace(
        mine.scope,
        settings=replace(mine.scope.settings, missing=missing),
        reading=mine.scope.reading if mine.scope.reading == theirs.scope.reading else "parts",
        samples=samples,
        boxes=counted_samples.union(mine.scope.boxes, theirs.scope.boxes),
        # What only one part states is kept, so that later parts are compared with it.
        units=mine.scope.units or theirs.scope.units,
        labels={
            dim: with_more_labels(own, others)
            for (dim, own), others in zip(
                mine.scope.labels.items(), theirs.scope.labels.values(), strict=True
            )
        },
        positions=with_more_labels(mine.scope.positions, theirs.scope.positions),
        sources=tuple(dict.fromkeys(mine.scope.sources + theirs.scope.sources)),
    )
    cells, shared, moved = None, False, [part.gram_sums for part in parts]
    if mine.cells and theirs.cells:
        cells = mine.cells.merge(theirs.cells)
        shared = mine.shared and theirs.shared
        shared &= cells.share_samples(mine.cells.count.max() + theirs.cells.count.max())
        moved = [_about(cells, part, shared) for part in parts]
    gram_sums = moved[0] + moved[1]
    # The step from one part to the other is unknown, so it is taken to be of average size.
    stretch = (samples - 1) / max(samples - 2, 1)
    steps = {axis: values * stretch for axis, values in gram_sums.steps.items()}
    by_fibre = gram_sums.fibres if all(each.fibres for each in moved) else {}
    gram_sums = replace(gram_sums, steps=steps, fibres=by_fibre)
    most = max(mine.most_blocks, theirs.most_blocks) if mine.blocks and theirs.blocks else 0
    flaws = {
        mode: tuple({f.kind: f for part in parts[::-1] for f in part.flaws.get(mode, ())}.values())
        for mode in {*mine.flaws, *theirs.flaws}
    }
    return Statistics(
        scope,
        gram_sums,
        cells,
        shared,
        _blocks(parts, moved, most),
        most,
        _halves(parts, moved),
        flaws,
        {**theirs.cleaning, **mine.cleaning},
        parts=mine.parts + theirs.parts,
        between_parts=_between(mine, theirs, cells),
    )


def _in_order(names: Iterable[Hashable], model: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Sort names as `model` has them, if it has the same. Saved names are text."""
    by_text, wanted = {str(name): name for name in names}, list(map(str, model))
    return tuple(map(by_text.__getitem__, wanted if {*wanted} == {*by_text} else by_text))


def _scope_in_order(scope: Scope, model: Scope) -> Scope:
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


def _statistics_in_order(statistics: Statistics, model: Scope) -> Statistics:
    """Lay sums out as if their data had had its dimensions in the order of `model`."""
    scope, cells = _scope_in_order(statistics.scope, model), statistics.cells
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


def _size(sums: GramSums) -> float:
    return float(sum(map(np.sum, sums.counts.values())))


def _halves(parts: Sequence[Statistics], moved: Sequence[GramSums]) -> tuple[GramSums, ...]:
    """Divide the samples as evenly as the parts' own halves allow, and keep neighbours together.

    Nightly samples that went to each half in turn would make the halves agree for no good reason.
    So they go to the second half until that is twice the first, and then the two change places.
    """
    (mine, theirs), (old, new) = parts, (sums.essentials() for sums in moved)

    def unevenness(halves: tuple[GramSums, GramSums]) -> float:
        return abs(_size(halves[0]) - _size(halves[1])) / max(_size(old) + _size(new), 1)

    choices = [(mine.gram_sums.essentials(), theirs.gram_sums.essentials())]
    if theirs.halves:
        choices.append((old + theirs.halves[0], theirs.halves[1]))
    if mine.halves:
        choices.append((mine.halves[0], mine.halves[1] + new))
        if min(map(unevenness, choices)) > 1 / 3:
            choices.append((mine.halves[1], mine.halves[0] + new))
    return min(choices, key=unevenness)


def _between(mine: Statistics, theirs: Statistics, cells: CellSums | None) -> dict[int, Array]:
    """Return what the differences of the parts' means have added to each Gram matrix."""
    settings = mine.scope.settings
    if not (cells and mine.cells and theirs.cells and settings.center):
        return {}
    weight = mine.cells.count * theirs.cells.count / np.maximum(cells.count, 1)
    spread = np.sqrt(weight) * (theirs.cells.mean - mine.cells.mean)
    spread *= cells.inverse_deviation() if settings.standardize else 1
    added = {axis: mode_gram(spread, axis) for axis in mine.gram_sums.grams}
    return add_by_key(add_by_key(mine.between_parts, theirs.between_parts), added)


def _about(cells: CellSums, part: Statistics, shared: bool) -> GramSums:
    """Take a part's sums about the merged cells, by fibre if later merges will need that."""
    assert part.cells is not None
    settings, gram_sums = part.scope.settings, part.gram_sums
    by_fibre = gram_sums.fibres
    if not by_fibre:
        entries = cells.count.size * sum(map(len, gram_sums.grams.values()))
        if shared or entries > fibre_sums.MOST_ENTRIES:
            return gram_sums.moved(part.cells, cells.mean)
        by_fibre = {
            axis: fibre_sums.from_shared_samples(gram, part.cells.count, axis)
            for axis, gram in gram_sums.grams.items()
        }
    offset = (part.cells.mean - cells.mean) * settings.center
    scale = cells.inverse_deviation() if settings.standardize else None
    by_fibre = {axis: fibre_sums.moved(sums, offset, axis) for axis, sums in by_fibre.items()}
    grams = {axis: fibre_sums.pooled(sums, scale, axis) for axis, sums in by_fibre.items()}
    return replace(gram_sums, grams=grams, fibres=by_fibre)


def _blocks(
    parts: Sequence[Statistics], moved: Sequence[GramSums], most: int
) -> tuple[GramSums, ...]:
    """Keep both parts' blocks, then pool the smallest neighbours so that they do not multiply."""
    if not most:
        return ()
    samples = sum(part.scope.samples for part in parts)
    blocks: list[GramSums] = []
    for part, whole in zip(parts, moved, strict=True):
        if len(part.blocks) == 1 or part.scope.samples * most <= samples:
            blocks.append(GramSums(whole.grams, whole.counts))
        elif part.shared:  # the move of the mean adds a Gram matrix, which its blocks share
            added = {
                axis: (whole.grams[axis] - gram) / len(part.blocks)
                for axis, gram in part.gram_sums.grams.items()
            }
            blocks += [block + GramSums(added, {}) for block in part.blocks]
        else:  # these stay about their own part's mean, which serves for resampling
            blocks += part.blocks
    while len(blocks) > most:
        sizes = np.array([_size(block) for block in blocks])
        first = int(np.argmin(sizes[:-1] + sizes[1:]))
        blocks[first : first + 2] = [blocks[first] + blocks[first + 1]]
    return tuple(blocks)
