"""Choose the sweeps of the covariances' passes, within the memory that a task may hold."""

import math
from dataclasses import replace

from dask.utils import format_bytes

from daskgraph.cleaning.options import Cleaning
from daskgraph.covariance import fibre_sums
from daskgraph.covariance.passes import CovariancePasses, plan_means
from daskgraph.covariance.settings import Settings
from daskgraph.errors import LimitError
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.planner import MIB, plan_sweeps

MODEST_BUDGET = 256 * MIB
_FIBRE_COPIES = 5  # two being merged, their sum, and what a fold needs to make one


def within_budget(stream: Stream, settings: Settings, cleaning: Cleaning) -> CovariancePasses:
    work = stream.workload(settings.modes)
    grams = plan_sweeps(work, stream.budget)
    means_first = settings.standardize or (settings.center and not work.sample_axes)
    # Sums that cleaning may discard are not worth more than one read.
    means_first |= cleaning.may_change_data and sum(sweep.reads for sweep in grams) > 1
    means_first |= bool(settings.local_modes)
    means = plan_means(stream) if means_first else ()
    peak = max(sweep.peak_bytes for sweep in grams + means)
    sizes = stream.cell_sizes
    entries = math.prod(sizes.values()) * sum(sizes[mode] for mode in settings.modes)
    # Collecting them takes three more copies of a batch.
    extra = _FIBRE_COPIES * 24 * entries * work.labels + 24 * grams[0].batch_values
    needed = work.sample_axes and (settings.center or settings.standardize)
    whole = len(grams) == grams[0].n_regions == 1
    if needed and whole and entries <= fibre_sums.MOST_ENTRIES and peak + extra <= stream.budget:
        return CovariancePasses(
            stream, settings, cleaning, grams, means, 24 * entries, peak + extra
        )
    return CovariancePasses(stream, settings, cleaning, grams, means, 0, peak)


def modestly(stream: Stream, settings: Settings, cleaning: Cleaning) -> CovariancePasses:
    """Plan in a modest budget, which grows to the stream's only if the chunks demand it."""

    def without_pairs(budget: int) -> CovariancePasses | None:
        try:
            found = within_budget(replace(stream, budget=budget), settings, cleaning)
        except LimitError:
            return None
        return found if all(sweep.paired is None for sweep in found.gram_sweeps) else None

    budget = MODEST_BUDGET
    while budget < stream.budget:
        if found := without_pairs(budget):
            return found
        budget *= 2
    return within_budget(stream, settings, cleaning)


def with_checks(passes: CovariancePasses) -> CovariancePasses:
    """Add the halves and the search for flaws, if there is room for them at no further read.

    A budget that suffices for the covariances alone must go on working, so it goes without.
    """
    stream, cleaning = passes.stream, passes.cleaning
    if not stream.sample_dims:
        return passes
    candidate = passes
    try:
        while (peak := _peak_with_checks(candidate)) > stream.room:
            smaller = replace(stream, budget=candidate.stream.budget * 3 // 4)
            candidate = within_budget(smaller, passes.settings, cleaning)
    except LimitError:
        if cleaning.may_change_data:
            raise LimitError(
                f"The memory budget of {format_bytes(stream.room)} per task is too small for "
                "cleaning, which keeps a few dozen numbers for every cell. Raise memory_limit."
            ) from None
        return passes
    as_good = _reads(candidate) == _reads(passes) and candidate.fibre_bytes == passes.fibre_bytes
    if as_good or cleaning.may_change_data:
        return replace(candidate, peak_bytes=peak, checks=True)
    return passes


def _reads(passes: CovariancePasses) -> int:
    return sum(sweep.reads for sweep in passes.mean_sweeps + passes.gram_sweeps)


def _peak_with_checks(passes: CovariancePasses) -> int:
    labels, groups = passes.stream.workload().labels, len(passes.stream.grouping.values)
    one_half = max(sweep.partial_bytes for sweep in passes.gram_sweeps) * groups // labels
    grams = sum(8 * size**2 for size in passes.mode_sizes.values()) * groups
    # A fold may span both halves. The totals hold three times the Gram matrices, twice over.
    halves = max(2 * one_half + passes.fibre_bytes * groups, 4 * grams)
    peak = passes.peak_bytes + halves
    if passes.cleaning.may_change_data:
        # Counts for each pair double the Gram sums, and a mend makes copies of a batch.
        peak += 4 * grams + 16 * max(sweep.batch_values for sweep in passes.gram_sweeps)
        peak = max(peak, passes.inspection.fit[1][0].peak_bytes)
    return peak + passes.inspection.extra_bytes
