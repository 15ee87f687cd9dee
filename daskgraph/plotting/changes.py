"""A network on which the pairs that differ between groups are marked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from daskgraph.plotting import heat_map, network
from daskgraph.plotting.canvas import Canvas, Ends
from daskgraph.plotting.names_and_edges import shorten
from daskgraph.solvers.log import INDIRECT
from daskgraph.sparse_matrices import lazy_dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROSE, FELL, DIFFERS, UNMARKED = "#d55e00", "#0072b2", "#7b3294", "#c4c9d0"


def draw(
    template: xr.DataArray,
    pairs: Ends,
    strengths: np.ndarray,
    is_known: np.ndarray,
    differs: np.ndarray,
    shown: Sequence[tuple[int, str]],
    verdict: str,
    **placing: Any,
) -> "Axes":
    """`strengths` has a row for each group, and `shown` the rows and names of those to contrast."""
    size = len(template)
    rows = strengths[[row for row, _ in shown]]
    change = np.nan_to_num(rows[1] - rows[0] if len(rows) == 2 else np.ptp(rows, axis=0))
    mean = np.nan_to_num(strengths).mean(axis=0)
    is_drawn = differs | (is_known & _stand_out(mean, pairs, size))
    # A marked pair may be weak or negative on average, and must still be an edge of the picture.
    weights = (mean / (mean.max(initial=0) or 1)).clip(0.05)
    drawn = csr_array((weights[is_drawn], (pairs[0][is_drawn], pairs[1][is_drawn])), (size, size))
    marked = csr_array((change * differs, pairs), (size, size))
    largest = np.abs(change[differs]).max(initial=0) or 1

    def draw_edges(canvas: Canvas, ends: Ends) -> None:
        changes = marked[ends] / largest if len(ends[0]) else np.empty(0)
        widths = network.widest(size) * np.where(changes == 0, 0.3, 0.4 + 0.8 * np.abs(changes))
        kinds: list[Any] = [(changes == 0, UNMARKED, "solid", "no difference found")]
        if len(shown) == 2:
            kinds += [
                (changes < 0, FELL, (0, (2.5, 1)), "fell"),
                (changes > 0, ROSE, "solid", "rose"),
            ]
        else:
            kinds += [(changes != 0, DIFFERS, "solid", "differs")]
        for chosen, color, style, label in kinds:
            if chosen.any():
                look = {"color": color, "linestyle": style, "label": label}
                canvas.lines((ends[0][chosen], ends[1][chosen]), linewidths=widths[chosen], **look)
        if differs.any():
            key = canvas.ax.legend(
                loc="upper left",
                bbox_to_anchor=(1, 1),
                title="strength",
                frameon=False,
                reverse=True,
            )
            for line in key.get_lines():
                line.set_linewidth(2)

    names = [shorten(name, 24) for _, name in shown]
    subject = f"from {names[0]} to {names[1]}" if len(names) == 2 else f"among {len(names)} groups"
    title = heat_map.literal(f"{shorten(template.dims[0], 30)}: {subject}\n{verdict}")
    adjacency = template.copy(deep=False, data=lazy_dense(drawn + drawn.T))
    # Land, say, is in no known pair, and must not look like a node in which nothing changed.
    dotted = np.bincount(np.concatenate([end[is_known] for end in pairs]), minlength=size) > 0
    return network.draw_network(adjacency, title, draw_edges, dotted=dotted, **placing)


def _stand_out(strengths: np.ndarray, pairs: Ends, size: int) -> np.ndarray:
    """Mark the pairs that are too strong for second neighbours, at one of their ends."""
    strongest = np.zeros(size)
    for end in pairs:
        np.maximum.at(strongest, end, strengths)
    return strengths > INDIRECT * np.minimum(strongest[pairs[0]], strongest[pairs[1]])
