"""The one rule for `trusted`: the halves of the samples agree, and no flaw stands."""

from collections.abc import Sequence
from dataclasses import replace

from daskgraph.flaws import Flaw
from daskgraph.solvers.trust.diagnostics import Diagnostics

# Halves that agree on under two edges in three leave a graph that is as much wrong as right.
LEAST_REPRODUCIBILITY = 0.65
# Errors that differ between the halves lower their agreement by more than the F1 of all samples.
# So at this agreement, a flaw that does not reproduce has left four edges in five right.
REFUTING = 0.8


def verdict(found: Diagnostics, remarks: Sequence[Flaw | str]) -> Diagnostics:
    """Drop the flaws that the halves refute. Without halves, every flaw stands.

    A remark that is only text is a note, which casts no doubt.
    """
    flaws = [remark for remark in remarks if isinstance(remark, Flaw)]
    notes = [remark for remark in remarks if isinstance(remark, str)]
    agreement = found.reproducibility
    standing = [flaw for flaw in flaws if flaw.reproduces or (agreement or 0) < REFUTING]
    if agreement is not None and agreement < LEAST_REPRODUCIBILITY:
        message = (
            f"The two halves of the samples give different graphs (reproducibility "
            f"{agreement:.2f}), so the graph is not to be trusted: edges may be false or missing."
        )
        advice = " Use more samples, or learn_groups if the graph changes over time."
        standing.append(Flaw("irreproducible", message + advice * (not standing), False))
    return replace(
        found,
        trusted=not standing,
        flaws=tuple(dict.fromkeys(flaw.kind for flaw in standing)),
        warnings=(*(flaw.message for flaw in standing), *notes),
    )
