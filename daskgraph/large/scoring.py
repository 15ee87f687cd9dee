"""The two ways to score a round's patches, which give the same scores."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskgraph.large import patch_series, patch_sums, sketch
from daskgraph.large.rounds import Group, Round
from daskgraph.large.set_reads import Turn, Wanted
from daskgraph.solvers.local.edges import Pairs, select
from daskgraph.solvers.local.screening import Patches, Rows
from daskgraph.solvers.local.solve import Scored, probes_of

Scores = dict[str, Rows]  # of "all" the patches, and of the probes in the "early" and "late" half


def by_series(
    name: str,
    round_: Round,
    patches: Mapping[int, Patches],
    turns: Sequence[Turn],
    sets: Mapping[int, tuple[Any, Mapping[int, Any]]],
) -> dict[int, Scores]:
    """From their members' whole series. `sets` has the sets of nodes, and each one's patches."""
    wanted, work, scores, probes = {}, {}, {}, {}
    for n, group in round_.groups.items():
        wanted[n] = Wanted(sets[n][0], group.held_fibres, group.fibres.count, group.common)
        probes[n] = patches[n][probes_of(len(patches[n])), 0]
        halves = round_.stream.hold((probes[n], group.fibres.early_by_number()))
        work[n] = {at: (patch_series.score_set, own, halves) for at, own in sets[n][1].items()}
        counts = {"all": len(patches[n]), "early": len(probes[n]), "late": len(probes[n])}
        shape = patches[n].shape[1] - 1, 3
        scores[n] = {part: np.empty((count, *shape), np.float32) for part, count in counts.items()}
    for builder, tasks in round_.by_sets(name, turns, wanted, work, _digest(patches)):
        owners = [n for n, own in tasks.items() for _ in own]
        every = builder.add("scored", _listed, *(t for own in tasks.values() for t in own.values()))
        for n, found in zip(owners, round_.stream.run(builder, every, "patches"), strict=True):
            scores[n]["all"][patches[n][:, 0].searchsorted(found["nodes"])] = found["all"]
            for half in ("early", "late"):
                scores[n][half][probes[n].searchsorted(found["probes"])] = found[half]
    return scores


def by_shares(
    round_: Round, patches: Mapping[int, Patches], screened: Mapping[int, Any]
) -> dict[int, Scores]:
    """From their sums, which each read makes for a share of them."""
    passes, size = round_.passes, max(map(len, patches.values()))
    sweeps = passes.patch_sweeps(size)
    summary = patch_sums.PatchSums("patches", round_.fibres, screened, len(sweeps), passes.room)
    stream = round_.stream.keyed(f"{passes.mode} {len(sweeps)} {list(patches)} {_digest(patches)}")
    builder = stream.builder(summary, sweeps, round_.anomalies)
    count = passes.scoring_parts(size, len(sweeps))
    tasks = [
        builder.add("scores", patch_sums.score_part, sums, part, count)
        for sums in [builder.region(sweep, next(sweep.regions())) for sweep in sweeps]
        for part in range(count)
    ]
    parts = stream.run(builder, builder.add("scored", _listed, *tasks), "patches")
    return {
        n: {name: np.concatenate([part[n].pop(name) for part in parts]) for name in [*parts[0][n]]}
        for n in patches
    }


def as_pairs(group: Group, patches: Patches, scores: Scores) -> Scored:
    """Empties `scores`, which are as large as the pairs."""
    fibres, probes = group.fibres, patches[probes_of(group.size)]
    halves = [Pairs.from_centres(probes, scores[half]) for half in ("early", "late")]
    pairs = Pairs.from_centres(patches, scores.pop("all")).once(group.size)
    found = replace(group.scored, pairs=pairs, n_common=group.n_common, halves=halves, missed=0)
    if fibres.buckets < fibres.count:
        chosen = select(pairs, group.size, fibres.present).chosen
        found = replace(found, missed=sketch.missed_share(pairs.correlations[chosen], fibres))
    return replace(found, search="near" if group.windows else "all")


def _digest(patches: Mapping[int, Patches]) -> str:
    digest = hashlib.sha256()
    for own in patches.values():
        digest.update(np.ascontiguousarray(own).data)
    return digest.hexdigest()


def _listed(*results: Any) -> tuple[Any, ...]:
    return results
