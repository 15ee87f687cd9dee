"""What a summary of leads says beside its answer."""

from collections.abc import Iterator

import numpy as np

from daskgraph.cleaning.findings import as_period
from daskgraph.leads.reading import block_count
from daskgraph.leads.result import LEVEL
from daskgraph.streaming.batches import Array
from daskgraph.streaming.timeline import Timeline

_FEW_BLOCKS = 10


def notes_on(timeline: Timeline, delays: Array, p_values: Array, max_delay: int) -> Iterator[str]:
    """If no edge was tested, the first note says why."""
    if not len(p_values):
        yield "The graph has no edges."
        return
    if untested := np.isnan(p_values).sum():
        yield (
            f"{untested:,} of {len(p_values):,} edges could not be tested: an end is constant or a "
            "copy of the other, or the two have too few consecutive samples in common."
        )
    if untested == len(p_values):
        return
    blocks, by_member = block_count(timeline), timeline.n_members > 1
    parts = "blocks of samples" if not by_member else "independent members"
    if by_member and blocks < timeline.n_members:
        parts = "blocks of whole members"
    doubt = " With so few, only a lead that is nearly the same in all can be found."
    yield f"Each lead is judged by its spread over {blocks} {parts}." + doubt * (
        blocks < _FEW_BLOCKS
    )
    if timeline.step is not None and np.isfinite(timeline.usual_gap):
        yield f"The samples are {as_period(timeline.usual_gap, timeline)} apart."
    if longer := np.count_nonzero((np.abs(delays) >= max_delay) & (p_values <= LEVEL)):
        yield f"{longer:,} of the delays reach max_delay={max_delay}, and may be longer. Raise it."
