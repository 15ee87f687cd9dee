"""The one rule for `trusted`: the halves of the samples agree, and no flaw stands."""

from collections.abc import Sequence
from dataclasses import replace

from daskgraph.flaws import Flaw, make_flaw
from daskgraph.solvers.trust.diagnostics import Diagnostics

# Halves that agree on under two edges in three leave a graph that is as much wrong as right.
LEAST_REPRODUCIBILITY = 0.65
# Errors that differ between the halves lower their agreement by more than the F1 of all samples.
# So at this agreement, a flaw that does not reproduce has left four edges in five right.
REFUTING = 0.8


def verdict(diagnostics: Diagnostics, remarks: Sequence[Flaw | str]) -> Diagnostics:
    """Drop the flaws that the halves refute. Without halves, every flaw counts.

    A remark that is only text is a note, which casts no doubt.
    """
    flaws = [remark for remark in remarks if isinstance(remark, Flaw)]
    notes = [remark for remark in remarks if isinstance(remark, str)]
    agreement = diagnostics.reproducibility
    if agreement is not None and agreement >= REFUTING:
        flaws = [flaw for flaw in flaws if flaw.reproduces]
    if agreement is not None and agreement < LEAST_REPRODUCIBILITY:
        flaws.append(make_flaw("irreproducible", agreement=agreement))
    return replace(
        diagnostics,
        trusted=not flaws,
        flaws=tuple(dict.fromkeys(flaw.kind for flaw in flaws)),
        warnings=(*(flaw.message for flaw in flaws), *notes),
    )
