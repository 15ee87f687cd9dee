"""Check a call's options against covariances, which were computed before it."""

from collections.abc import Hashable

from daskgraph.cleaning.options import parse_clean
from daskgraph.covariance.statistics import Statistics
from daskgraph.errors import InputError, unknown_name
from daskgraph.labels import plain
from daskgraph.pipeline.options import FROM_COVARIANCES, REQUIRED, Options
from daskgraph.pipeline.route import refuse_oversized
from daskgraph.sources.containers.choice import marks_in
from daskgraph.sources.lazy_array import Dims, as_names, find_dims


def sizes_to_solve(statistics: Statistics, options: Options) -> dict[Hashable, int]:
    """Return the sizes of the modes to solve, refusing options that came too late to apply."""
    scope, settings = statistics.scope, statistics.scope.settings
    automatic, steps = parse_clean(options.clean)
    was = statistics.cleaning.get("clean", [])
    differs = was is not True if automatic else not {*steps} <= {"drivers", *parse_clean(was)[1]}
    if differs or options.periods is not None or options.regressors is not None:
        raise InputError(
            "Cleaning works on the samples, which covariances no longer have. Pass clean=, "
            'periods= and regressors= to mode_covariances. Only clean=["drivers"] works here.'
        )
    options.refuse_conflicts(FROM_COVARIANCES)

    def named(dims: Dims) -> list[Hashable]:
        return list(find_dims(dims, scope.dims)) if scope.dims else as_names(dims)

    given = (
        settings.sample_dims if options.sample_dims is REQUIRED else as_names(options.sample_dims)
    )
    is_joined = len(given) > 1 and settings.sample_dims in [("time",), ("date",)]
    is_joined &= all(isinstance(name, str) and name not in scope.dims for name in given)
    samples = settings.sample_dims if is_joined else named(given)  # as a table's year and month are
    for name, conflicts in [
        ("sample_dims", set(samples) != set(settings.sample_dims)),
        ("stack", bool(options.stack) and plain(options.stack) != plain(settings.stack)),
        ("center", settings.center and not options.center),
        ("standardize", options.standardize and not settings.standardize),
        ("missing", not {*marks_in(options.missing)} <= {*settings.missing}),
        ("independent", options.independent not in (None, settings.independent)),
    ]:
        if conflicts:
            raise InputError(
                f"These covariances were computed with {name}={getattr(settings, name)!r}, "
                f"which cannot be changed now. Pass {name} to mode_covariances instead."
            )
    variable = options.variable
    if variable is not None and scope.variable not in (None, str(variable), variable):
        raise unknown_name("variable", variable, [scope.variable])
    chosen = list(settings.modes) if options.modes is None else named(options.modes)
    for mode in chosen or [None]:
        if mode not in settings.modes:
            raise unknown_name("mode", mode, settings.modes)
    sizes = {mode: scope.sizes[mode] for mode in settings.modes if mode in chosen}
    refuse_oversized(sizes, options, "graphs")
    return sizes
