"""What `compare` returns for one mode."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from daskgraph.comparison.effects import Pairs, as_matrix
from daskgraph.comparison.shuffles import LEVEL
from daskgraph.errors import InputError, listing
from daskgraph.labels import as_text, square
from daskgraph.plotting import changes
from daskgraph.results import export
from daskgraph.sparse_matrices import lazy_dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIRS_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Whether the graph of one mode differs between groups, and where. Print it for a summary.

    Attributes
    ----------
    p_value : float
        For "all groups have one graph". It is the least of `p_values`, and NaN if there were too
        few blocks or members for a test.
    p_values : xarray.DataArray
        For each pair of nodes, corrected for all of the mode's pairs together. It is laid out as an
        adjacency is. It is NaN on the diagonal, and for any pair that was not tested.
    strengths : xarray.DataArray
        Each group's strengths: the logarithm of its correlation matrix, with a zero diagonal. The
        first dimension has the groups.
    notes : tuple of str
        What was shuffled or why nothing could be, and what was done to the data.

    Notes
    -----
    A large mode is tested on the edges of the pooled graph. Its matrices are lazy: select from them
    freely, but list the edges with `to_pandas(1)`. An edge's strength is then that of its two nodes
    alone, which is Fisher's z of their correlation, and any other pair has 0.
    """

    p_value: float
    p_values: xr.DataArray
    strengths: xr.DataArray
    notes: tuple[str, ...]
    _pairs: Pairs  # that were compared, in the order of rows
    _p_values: np.ndarray  # of those pairs
    _strengths: np.ndarray  # by group

    @property
    def mode(self) -> Hashable:
        """The name of the dimension whose graph was compared."""
        return self.p_values.dims[0]

    def to_pandas(self, level: float = LEVEL) -> pd.DataFrame:
        """List the pairs that differ, the surest first.

        Parameters
        ----------
        level : float, default 0.05
            The largest p-value to list. 1 lists every pair that was tested.

        Returns
        -------
        pandas.DataFrame
            One row per pair, with `source`, `target`, `p_value`, `change`, and `strength_GROUP` for
            each group. `change` is the second group's strength less the first's. With more than two
            groups, it is the highest less the lowest.
        """
        chosen = np.flatnonzero(self._differs(level))
        ends, strengths = tuple(end[chosen] for end in self._pairs), self._strengths[:, chosen]
        marks = _sparse(np.ones(len(chosen)), ends, len(self.p_values))
        table = export.edge_list(self.p_values.copy(data=lazy_dense(marks)), None)
        table = table.drop(columns="weight").assign(
            p_value=self._p_values[chosen],
            change=strengths[1] - strengths[0]
            if len(strengths) == 2
            else np.ptp(strengths, axis=0),
            **{f"strength_{name}": own for name, own in zip(self._groups, strengths, strict=True)},
        )
        order = np.lexsort([-table["change"].abs(), table["p_value"]])
        return table.iloc[order].reset_index(drop=True)

    def plot(
        self,
        x: str | ArrayLike | None = None,
        y: str | ArrayLike | None = None,
        *,
        groups: Sequence[Hashable] | None = None,
        level: float = LEVEL,
        labels: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the network, and mark the pairs that rose in orange and those that fell in blue.

        A mark's width shows the size of the change. The other strong pairs are grey.

        Parameters
        ----------
        x, y, labels, ax
            See `FactorGraph.plot_network`.
        groups : pair of labels, optional
            The change is from the first of these groups to the second. Without them, three groups
            or more have no direction, and all marks are purple. The p-values remain those of all
            the groups together.
        level : float, default 0.05
            The largest p-value to mark.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        shown, differs = list(enumerate(self._groups)), self._differs(level)
        if groups is not None:
            known = self.strengths.indexes[self.strengths.dims[0]]
            rows = known.get_indexer(pd.Index(list(groups), tupleize_cols=False))
            if len(rows) != 2 or rows.min() < 0 or rows[0] == rows[1]:
                raise InputError(f"groups={groups!r} must be two of: {listing(self._groups)}.")
            shown = [shown[row] for row in rows]
        tested = np.count_nonzero(~np.isnan(self._p_values))
        verdict = f"p = {self.p_value:.2g}, with {differs.sum():,} of {tested:,} pairs marked"
        pairs = self._pairs, self._strengths, ~np.isnan(self._p_values) | (not tested), differs
        results = *pairs, shown, verdict if tested else "not tested"
        return changes.draw(self.p_values, *results, x=x, y=y, labels=labels, ax=ax)

    def _differs(self, level: float) -> np.ndarray:
        if not 0 <= level <= 1:
            raise InputError(f"level={level!r} must be a p-value from 0 to 1, such as 0.05.")
        return self._p_values <= level

    @property
    def _groups(self) -> list[str]:
        labels = self.strengths.indexes[self.strengths.dims[0]]
        return [as_text(label).removesuffix(" 00:00:00") for label in labels]

    def _answer(self, lister: str) -> list[str]:
        if np.isnan(self.p_value):
            return ["Not tested."]
        table, tested = self.to_pandas(), np.count_nonzero(~np.isnan(self._p_values))
        if table.empty:
            return [f"No difference was found (p = {self.p_value:.2g}) in any of {tested:,} pairs."]
        lines = [
            f"The graph differs (p = {self.p_value:.2g}), in {len(table):,} of {tested:,} pairs:"
        ]
        for pair in table.head(_PAIRS_SHOWN).to_dict("records"):
            strengths = {name: pair[f"strength_{name}"] for name in self._groups}
            ranked = sorted(strengths, key=strengths.__getitem__)
            shown = self._groups if len(ranked) == 2 else [ranked[0], ranked[-1]]
            span = " to ".join(f"{strengths[name]:.3f} in {name}" for name in shown)
            ends = " - ".join(as_text(pair[end]) for end in ("source", "target"))
            lines.append(f"  {ends}: from {span} (p = {pair['p_value']:.2g})")
        return lines + [f"  {lister} lists them all."] * (len(table) > _PAIRS_SHOWN)

    def _summary(self, lister: str, reword: Callable[[str], str] = str) -> str:
        title = f"Comparison of {self.mode} by {self.strengths.dims[0]}: {listing(self._groups)}"
        return "\n  ".join([title, *self._answer(lister), *map(reword, self.notes)])

    def __repr__(self) -> str:
        return self._summary("to_pandas()")


def labelled(
    pairs: Pairs,
    p_values: np.ndarray,
    strengths: np.ndarray,
    notes: Sequence[str],
    *,
    groups: pd.Index,
    dims: tuple[Hashable, Hashable],
    labels: xr.Coordinates,
    size: int,
    is_large: bool,
) -> Comparison:
    """Lay out as matrices the results for a list of pairs."""
    stored: Any
    layers: list[Any]
    if is_large:
        stored = lazy_dense(_sparse(np.nan_to_num(p_values), pairs, size))  # a p-value is never 0
        layers = [lazy_dense(_sparse(own, pairs, size)) for own in strengths]
    else:
        stored = as_matrix(p_values, pairs, size)
        layers = [as_matrix(own, pairs, size) for own in strengths]
    matrix = square(stored, dims, labels, "p_values")
    by_group = xr.DataArray(np.stack(layers), matrix.coords, (groups.name, *dims), "strengths")
    by_group = by_group.assign_coords({groups.name: groups})
    least = float(np.fmin.reduce(p_values, initial=np.nan))
    return Comparison(
        least, matrix.where(matrix > 0), by_group, tuple(notes), pairs, p_values, strengths
    )


def _sparse(values: np.ndarray, pairs: Sequence[np.ndarray], size: int) -> csr_array:
    upper = csr_array((values, tuple(pairs)), (size, size))
    return upper + upper.T
