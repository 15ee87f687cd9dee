"""`compare`, which tests whether the graphs differ between groups."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np

from daskgraph.comparison.result import Comparison
from daskgraph.errors import InputTypeError
from daskgraph.pipeline import steps
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import COMPARING, LearnOptions, Options, takes
from daskgraph.pipeline.request import Request
from daskgraph.runtime.scheduler import warn


@takes(LearnOptions)
def compare(source: object, by: Any, **options: Unpack[LearnOptions]) -> dict[Hashable, Comparison]:
    """Test whether each mode's graph differs between groups, and in which pairs of nodes.

    Each group is centred and scaled by itself, so a change of level or gain is no difference.
    Blocks of samples are shuffled, always in the same way. Where there are too few
    blocks or members for a test, the p-values are NaN and a `DaskGraphWarning` says why.

    Parameters
    ----------
    source, by
        The data, and what divides their samples into two groups or more. See `learn_groups`.
    independent : str, optional
        A sample dimension or coordinate whose members are separate repeats, such as "subject".
        Whole members are then shuffled, or the groups within each member that is in several.
    method : {"auto", "local"}
        "local" tests a mode of over 64 nodes only on the edges of the pooled graph, as "auto" does
        for a very large one. The test uses no other method.
    sample_dims, variable, missing, modes, stack, standardize, search
        What to compare. See `learn`.
    clean, periods, regressors
        What to mend. See `learn`. A step that any group needs is taken for all.
    memory_limit, max_nodes, checkpoint, storage_options, progress
        How the work is run. See `learn`.
    center, refine, stability, **options
        These must keep their defaults.

    Returns
    -------
    dict
        The `Comparison` of each mode.

    Examples
    --------
    >>> data = dg.synthetic.diffused_signals({"x": dg.synthetic.path(5)}, n_samples=2000, seed=0)
    >>> data = data.assign_coords(stage=("sample", ["wake"] * 1000 + ["sleep"] * 1000))
    >>> dg.compare(data, "stage", sample_dims="sample")["x"].p_value > 0.05
    True
    """
    asked = Options.of(compare, options, by=by)
    if by is None:
        raise InputTypeError("by must name the coordinate that has the groups, such as 'stage'.")
    asked.refuse_conflicts(COMPARING)
    comparisons = steps.run(fit_to_memory(Request.open(source, asked, "comparison"))).comparisons
    warn(f"{mode}: {c.notes[0]}" for mode, c in comparisons.items() if np.isnan(c.p_value))
    return comparisons
