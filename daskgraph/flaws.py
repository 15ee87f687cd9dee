"""The catalogue of flaws: every reason why a graph may not be trusted, whichever route found it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from daskgraph.errors import listing


@dataclass(frozen=True)
class Flaw:
    """A reason to doubt a graph. `message` names the flaw, where it is, and the fix.

    A flaw that `reproduces` would give the same false edges in both halves of the samples, so
    their agreement says nothing about it. Any other is dropped if the halves agree closely.
    The fields are saved with covariances, and are part of the keys of checkpoints.
    """

    kind: str
    message: str
    reproduces: bool


class Entry(NamedTuple):
    """What is said about a flaw. `message` is a template, to be filled with the facts."""

    message: str
    advice: str
    refutable: bool = False  # whether halves that agree closely clear the graph of a mild case
    mend: str | None = None  # the step of `clean` that removes it
    handling: str | None = None  # what a method that allows for it does, which leaves only a note


def _mendable(what: str, step: str, refutable: bool = True) -> Entry:
    advice = f'To mend it, pass clean=True, or clean=["{step}"] for this step alone.'
    return Entry(what + ", at {place}. That can give false edges.", advice, refutable, step)


# A name is the kind that `diagnostics.flaws` shows. After a colon comes a case with other advice.
CATALOGUE = {
    # In the samples
    "fill values": Entry(
        "The value {fills} looks like an undeclared mark for missing data, at {place}. That can "
        "give false edges. If it is one, pass missing={marks}.",
        'Or pass clean=True, or clean=["outliers"] for this step alone.',
        mend="outliers",
    ),
    "unshared samples": Entry(
        "Some nodes have almost no sample in common with half or more of the others, at {place}. "
        "Edges between them cannot be seen, so the graph is not to be trusted.",
        "If their clocks or calendars differ, give them the same times first: "
        "table['time'].dt.round('h') for a long table, or data.resample(time='h').mean() for an "
        "array. If they cover different periods, learn each period by itself.",
    ),
    "outliers": _mendable("There are spikes or bursts far outside the usual range", "outliers"),
    "skewed": Entry(
        "The values are never negative and have a long upper tail, as floods, rain or counts do, "
        "at {place}. The few largest then decide the graph.",
        "Learn from their logarithm: np.log(data), or np.log1p(data) if some are zero.",
        refutable=True,
    ),
    "trend": _mendable("There is a trend over the samples", "trend"),
    "cycles": _mendable("There is a cycle of {periods}", "cycles"),
    "shifts": _mendable("The level shifts from one stretch of the samples to another", "shifts"),
    "shifts: merged": Entry(
        "The level differs between the parts that were merged, as under a trend or a cycle, at "
        "{place}. That can give false edges.",
        "To mend it, learn from all the samples together with clean=True.",
    ),
    "memory": _mendable(
        "Each sample is much like the one before, so there are few independent ones", "memory"
    ),
    "inverted": Entry(
        "Subtracting the sample before made neighbouring nodes vary oppositely, as it does if they "
        "are the lags of overlapping windows. The edges are then the pairs that are not "
        "neighbours, so the graph is not to be trusted.",
        'Leave "memory" and "shifts" out of clean.',
    ),
    "outages": _mendable(
        "There are outages, in which some nodes have gaps while others go on", "outages"
    ),
    "outages: local": Entry(
        "There are outages, in which some nodes have gaps while others go on, at {place}. That "
        "weakens their edges to the others, and can give false ones among them.",
        "The local solve keeps no count for each pair of nodes, so it cannot mend outages. "
        "Compare with the graph of the samples that have no such gaps.",
        refutable=True,
    ),
    "too little memory": Entry(
        "There was too little memory for all of the work, so the graph is not to be trusted. "
        "This was left undone: {undone}.",
        "Raise memory_limit.",
    ),
    # In the nodes
    "drivers": Entry(
        "The nodes share {drivers}, such as a common signal or an artefact. That adds false "
        "edges and hides true ones, so the graph is not to be trusted.",
        'Pass clean=["drivers"] to remove what is shared.',
        mend="drivers",
    ),
    "scales": Entry(
        "The variance of node {loud!r} is {ratio:.2g} times that of node {quiet!r}.",
        "If the nodes are in different units, pass standardize=True.",
        handling="This graph allows for that, but the loud nodes dominate the graph of any other "
        "mode.",
    ),
    "scales: faint": Entry(
        "Some nodes vary, but too little beside the loudest to be solved with it, and get no "
        "edges: {nodes}. The graph is therefore not to be trusted.",
        "If they are in other units, pass standardize=True.",
    ),
    "copies": Entry(
        "The covariance is singular or nearly so, because some nodes are identical up to scale, "
        "or nearly: {nodes}.",
        "Drop the copies.",
        handling="Each set was solved as one node, whose edges its members share.",
    ),
    "singular": Entry(
        "The covariance is singular: some nodes are combinations of others, as when channels sum "
        "to zero, a grid was interpolated, or samples repeat.",
        'Drop any node that was made from others. Only the methods "auto" and "local" allow for a '
        "zero sum.",
        handling="The directions without variance were filled in.",
    ),
    "trivial": Entry(
        "There are fewer than three distinct nodes that vary, so the graph is trivial and says "
        "nothing about the data.",
        "Leave this mode out, or make it a sample dimension.",
    ),
    # In the amount of evidence
    "not significant": Entry(
        "No edge is significant: independent nodes could give the same, so the graph is not to "
        "be trusted. Either the data are noise, or too few samples are independent of each other.",
        "Use more samples.",
        refutable=True,
    ),
    "not significant: uncounted": Entry(
        "No edge stands out as significant, so the graph may be noise and is not to be trusted.",
        "Pass n_samples for a proper test.",
        refutable=True,
    ),
    "too few samples": Entry(
        "There are too few samples to tell many of the edges from noise ({evidence}), so the "
        "graph is not to be trusted in detail.",
        "Use more samples, or fewer nodes.",
        refutable=True,
    ),
    "irreproducible": Entry(
        "The two halves of the samples give different graphs (reproducibility {agreement:.2f}), "
        "so the graph is not to be trusted: edges may be false or missing.",
        "If no other warning gives a cause, use more samples, or learn_groups if the graph "
        "changes over time.",
        refutable=True,
    ),
    "weak edges": Entry(
        "Many edges are too weak for the local solve to screen: at least {missed:.0%} are "
        "missing, so the graph is not to be trusted.",
        "Coarsen the mode, or learn a part of it.",
    ),
    "far edges": Entry(
        "An audit shows that about {share:.2g}% of the edges join nodes that are far apart on the "
        "grid. Only near ones were searched for, so those are missing.",
        'To find them, pass search="all".',
        refutable=True,
    ),
    # In the fit of the method to the data
    "ambiguous": Entry(
        "The graph is ambiguous, and not to be trusted: a clearly different one would explain "
        "the covariance about as well. That happens when no model fits, or when nodes vary less "
        "with their neighbours than with their neighbours' neighbours, as under a Kronecker "
        "product.",
        "Check the edges against what else is known.",
        refutable=True,
    ),
    "negative dependence": Entry(
        "The strongest dependences are negative, and only positive ones are kept, so the graph "
        "is not to be trusted.",
        'If neighbours vary oppositely, try method="robust", on a part of the mode if it is large.',
    ),
    "opposed nodes": Entry(
        "Many pairs of nodes vary oppositely, almost as strongly as the edges vary together, so "
        "the graph is not to be trusted. Hidden drivers are the usual cause, but none could be "
        "told apart from the graph.",
        "Remove any signal that the nodes are known to share.",
    ),
    "unsuited method": Entry(
        "Method {method!r} does not suit this covariance, so the graph is not to be trusted: it "
        "neither explains the covariance nor has the edges that stand out in the correlations. "
        "Unequal gains or noise are the usual cause.",
        'Use method="auto".',
    ),
    "not converged": Entry(
        "The solver had not converged after {iterations} iterations, so the graph is not to be "
        "trusted.",
        "To check it, raise max_iterations.",
    ),
    "not converged: auto": Entry(
        "The search for a model had not converged after {iterations} iterations, so the graph is "
        "not to be trusted.",
        'To check it, compare with method="log".',
        refutable=True,
    ),
    "empty": Entry("No edge was found, so the graph is empty.", "Try another method or options."),
    "too dense": Entry(
        "Only {before:,} of these {after:,} pairs stood out as edges, so many may be false and "
        "the graph is not to be trusted.",
        "Keep fewer edges.",
    ),
}


def make_flaw(name: str, *, severe: bool = False, **facts: object) -> Flaw:
    """Put a flaw of the catalogue into words. The halves cannot refute a `severe` case."""
    entry = CATALOGUE[name]
    doubt = " The graph is therefore not to be trusted." if entry.handling else ""
    message = f"{entry.message.format(**facts)}{doubt} {entry.advice}"
    return Flaw(name.partition(":")[0], message, bool(severe) or not entry.refutable)


def flaw_or_note(name: str, *, handled: bool, **facts: object) -> Flaw | str:
    """The flaw, or if the method has allowed for it, a note that casts no doubt."""
    entry = CATALOGUE[name]
    if handled:
        return f"{entry.message.format(**facts)} {entry.handling} {entry.advice}"
    return make_flaw(name, severe=False, **facts)


def note_on_constant_nodes(nodes: Collection[int], labels: Sequence[object]) -> str:
    """What every route says of these nodes, which it left out."""
    return (
        "Nodes that are constant or always missing have no variance, and get no edges: "
        f"{listing(nodes, labels=labels)}. The others have the graph they would have without them."
    )


def place_of(nodes: Collection[int], labels: Sequence[object]) -> str:
    """The `place` of a flaw that is at these nodes, in a mode with these labels."""
    if len(nodes) == len(labels):
        return "every node"
    return f"node{'s' * (len(nodes) > 1)} {listing(nodes, 5, labels)}"
