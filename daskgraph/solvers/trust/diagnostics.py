"""What is known about how far a learned graph can be trusted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostics:
    """How a graph was found, and the reasons to doubt it. None means that it was not measured.

    Attributes
    ----------
    method, stage, reason
        The method asked for, the part of it that answered, and why.
    converged, iterations
        Whether the solver met its stopping rule, and the steps it took.
    cut_short
        The search of "auto" stopped at its limit of work.
    n_samples, n_effective
        How many fibres the covariance averages, and a cautious count of the independent ones. A
        fibre is the values along the mode with all else fixed, such as all stations at one time.
    significant
        Whether the covariance differs from that of independent nodes, at the 1% level.
    trusted
        True if no flaw counts, and the halves of the samples agree where there are any. If not,
        `warnings` says why.
    reproducibility
        How well the graphs of the first and second half of the samples agree: their F1 score,
        from 0 to 1. None if there are no halves, as for a single tensor or a bare covariance.
    flaws
        A short name for each reason why the graph is not trusted.
    drivers_removed
        How many hidden drivers were taken out of the covariance. None unless that was asked for.
    refined
        Whether `refine=True` replaced the first estimate of this graph. `reason` says why, or why
        not. None unless that was asked for.
    search
        Where the local solve looked for each node's edges: among "all" nodes, or among those
        "near" it on the grid of a stacked mode.
    audited, far_edges
        How many nodes were compared with all others, to check a search among near ones, and how
        many edges they had that it missed. `reason` says what followed.
    stationarity
        The share, from 0 to 1, of the covariance's pattern that is explained by noise spreading
        along this graph. The rule by which it spreads is called a filter.
    misfit
        What that filter leaves unexplained, divided by the sampling error. Near 1 is a good fit.
    stationary
        Whether "auto" found a graph and filter that pass its test.
    repeated_eigenvalues
        How many eigenvalues of the covariance are within sampling error of another.
    too_few_samples
        There are no more samples than nodes, or even the heavy edges are within the noise.
    ambiguous
        A clearly different graph would explain the covariance as well.
    singular
        The covariance was singular. `warnings` gives the cause, and what was done about it.
    warnings
        A message for each flaw, with what to do about it, and then any notes on the data.
    """

    method: str
    stage: str
    reason: str
    converged: bool = True
    iterations: int = 0
    n_samples: float | None = None
    n_effective: float | None = None
    significant: bool | None = None
    trusted: bool = True
    stationarity: float | None = None
    misfit: float | None = None
    stationary: bool | None = None
    repeated_eigenvalues: int = 0
    too_few_samples: bool = False
    ambiguous: bool = False
    singular: bool = False
    warnings: tuple[str, ...] = ()
    reproducibility: float | None = None
    flaws: tuple[str, ...] | None = None
    drivers_removed: int | None = None
    cut_short: bool | None = None
    refined: bool | None = None
    search: str | None = None
    audited: int | None = None
    far_edges: int | None = None


def describe_halves(reproducibility: float | None) -> str:
    """What a summary says. Without halves, trust means only that no flaw was found."""
    if reproducibility is None:
        return "no halves to compare"
    return f"reproducibility {reproducibility:.2f}"
