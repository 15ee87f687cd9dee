"""Which product the data follow. Mode covariances cannot tell, so the data are read again."""

import enum
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import scipy.special
import xarray as xr

from daskgraph.analysis.kind_fit import KindFit, LogVariances, fit_scales, fit_spectra
from daskgraph.analysis.spectral_passes import Signals, live_eigenpairs
from daskgraph.errors import InputError, InputTypeError, listing
from daskgraph.pipeline import steps
from daskgraph.pipeline.as_learned import request_as_learned
from daskgraph.pipeline.options import REQUIRED, Options, SourceOptions, takes
from daskgraph.product.alignment import node_axis, node_order
from daskgraph.product.kinds import KINDS, ProductKind, adjacency_values
from daskgraph.sources.lazy_array import Dims

# The winner must leave this many times less unexplained than each rival. Errors in the factors
# move the misfits too, so a test against sampling noise alone would be far too sure.
MARGIN = 4.0
DECISIVE = 10.0  # with the factors' own bases alone
CLEARLY = 2.0
MAX_UNEXPLAINED = 0.15
# Learned factors absorb some of the data's noise: misfits within this χ² a node are alike.
RESOLUTION = 0.5
# Bases chosen on the same data give even white noise this much structure, in χ² a parameter.
CHANCE = 2.0


class _Default(enum.Enum):
    AS_LEARNED = enum.auto()

    def __repr__(self) -> str:
        return "<as learned>"


@dataclass(frozen=True)
class _Comparison:
    """The three fits in one basis."""

    fits: dict[str, KindFit]
    unexplained: dict[str, float]


@takes(SourceOptions)
def identify_product(
    data: object,
    graphs: Mapping[Hashable, Any],
    *,
    sample_dims: Dims | _Default = _Default.AS_LEARNED,
    **options: Unpack[SourceOptions],
) -> ProductKind:
    """Find whether the data follow the Cartesian, Kronecker or strong product of `graphs`.

    The graphs alone cannot tell, so the data are read again: twice if the answer is clear, and up
    to six times if it is not.

    Parameters
    ----------
    data
        Any data that `learn` takes.
    graphs : FactorGraphs or dict
        The result of `learn`, in which case the data are stacked, centred and cleaned as they were
        then. Or a dict of adjacencies by mode.
    sample_dims : str, int, list of them, or None, optional
        By default those of `graphs`, or for a dict, every dimension that has no graph.
    variable, missing, independent, memory_limit, checkpoint, storage_options, progress
        See `learn`.

    Returns
    -------
    ProductKind
        Its `kind` is None if the data cannot tell, and its `reason` says why.

    Examples
    --------
    >>> truth = {"a": dg.synthetic.hubs(12, seed=0), "b": dg.synthetic.hubs(10, seed=1)}
    >>> data = dg.synthetic.diffused_signals(truth, "strong", n_samples=3000, seed=0)
    >>> dg.identify_product(data, truth).kind
    'strong'
    """
    if not isinstance(graphs, Mapping):
        raise InputTypeError("graphs must be the result of learn, or a dict of adjacencies.")
    if len(graphs) < 2:
        raise InputError(f"A product needs two or more modes, but graphs has {listing(graphs)}.")
    samples = REQUIRED if sample_dims is _Default.AS_LEARNED else sample_dims
    asked = Options.of(identify_product, {**options, "sample_dims": samples})
    request = request_as_learned(data, graphs, asked)
    source = request.stream.source
    array = xr.DataArray(np.broadcast_to(0, source.shape), source.coords, source.dims)  # for labels
    factors = {mode: _aligned(graph, mode, array) for mode, graph in graphs.items()}
    factors = {mode: weights for mode, weights in factors.items() if weights.any()}
    if len(factors) < 2:
        return ProductKind(None, {}, {}, {}, "Fewer than two of the factors have edges.")
    return _identify(Signals(steps.run(request).prepared, list(factors)), factors)


def _identify(signals: Signals, factors: Mapping[Hashable, np.ndarray]) -> ProductKind:
    modes, tried = list(factors), []
    for shifts in (factors.values(), map(_laplacian_shift, factors.values())):
        spectra, bases = zip(*map(live_eigenpairs, shifts), strict=True)
        variances, count = signals.variances(bases)
        look = _with_known_spectra(variances, count, spectra)
        tried.append((_logs(variances).mean() + np.log(variances.max()), look, spectra))
        # The basis that decorrelates the data best has the least product of variances.
        _, first, spectra = min(tried, key=lambda attempt: attempt[0])
        answer = _decide([first], modes)
        if answer.kind is not None and answer.evidence[answer.kind] >= DECISIVE:
            return answer

    variances, count = signals.variances(signals.own_bases())
    sizes = [float(np.sqrt(np.mean(spectrum**2))) for spectrum in spectra]
    return _decide([first, _with_fitted_spectra(variances, count, sizes)], modes)


def _laplacian_shift(weights: np.ndarray) -> np.ndarray:
    """The negated Laplacian, shifted to a zero trace. For a regular graph it is the adjacency."""
    degrees = weights.sum(axis=1)
    return weights - np.diag(np.where(degrees > 0, degrees - degrees[degrees > 0].mean(), 0))


def _aligned(graph: Any, mode: Hashable, data: xr.DataArray) -> np.ndarray:
    """The graph's weights in the data's order of nodes, with a heaviest edge of 1."""
    graph = getattr(graph, "adjacency", graph)
    weights = adjacency_values(graph, f"graph of {mode!r}")
    axis = node_axis(graph if isinstance(graph, xr.DataArray) else xr.DataArray(weights))
    order = node_order(data, axis.rename({axis.dims[0]: mode}))
    return weights[np.ix_(order, order)] / (np.abs(weights).max() or 1)


def _with_known_spectra(
    variances: np.ndarray, count: float, spectra: Sequence
) -> _Comparison | None:
    logs = _logs(variances)
    fits = {kind: fit_scales(kind, logs, spectra) for kind in KINDS}
    # A strong product of very light or heavy edges stands only if it clearly beats its two limits.
    extreme = fits | {"strong": fit_scales("strong", logs, spectra, full_range=True)}
    look, limits = _compare(extreme, logs, count), ("cartesian", "kronecker")
    if look and look.unexplained["strong"] < min(look.unexplained[k] for k in limits) / CLEARLY:
        fits = min(fits, extreme, key=lambda each: each["strong"].squares)
    return _compare(fits, logs, count)


def _with_fitted_spectra(
    variances: np.ndarray, count: float, sizes: Sequence
) -> _Comparison | None:
    logs = _logs(variances)
    return _compare({kind: fit_spectra(kind, logs, sizes) for kind in KINDS}, logs, count)


def _logs(variances: np.ndarray) -> np.ndarray:
    if not variances.any():
        raise InputError("The data are constant or missing throughout, so they follow no product.")
    return np.log(np.maximum(variances / variances.max(), 1e-12))


def _compare(fits: dict[str, KindFit], logs: np.ndarray, count: float) -> _Comparison | None:
    """Each fit's misfit over the spread of the log variances, both net of sampling noise."""
    fitted = LogVariances.sample(logs).logs
    n_cells = len(fitted)
    noise = float(scipy.special.polygamma(1, count / 2))  # the variance of log χ²
    chance = CHANCE * noise * sum(size**2 / 2 for size in logs.shape) / logs.size
    pattern = fitted.var() - noise
    if pattern <= chance or n_cells < 1.5 * max(fit.n_parameters for fit in fits.values()):
        return None
    misfits = {kind: fit.squares / (n_cells - fit.n_parameters) for kind, fit in fits.items()}
    floor = min(noise, *misfits.values()) - RESOLUTION * sum(logs.shape) * noise / n_cells
    return _Comparison(fits, {kind: float((m - floor) / pattern) for kind, m in misfits.items()})


def _decide(looks: Sequence[_Comparison | None], modes: Sequence[Hashable]) -> ProductKind:
    usable = [look for look in looks if look is not None]
    if not usable:
        reason = "There are too few samples or nodes to see a pattern in the variances."
        return ProductKind(None, {}, {}, {}, reason)
    misfit = {kind: math.prod(look.unexplained[kind] for look in usable) for kind in KINDS}
    best, rival, _ = sorted(KINDS, key=misfit.__getitem__)
    evidence = {kind: misfit[rival if kind == best else best] / misfit[kind] for kind in KINDS}
    unexplained = {kind: min(look.unexplained[kind] for look in usable) for kind in KINDS}
    if unexplained[best] > MAX_UNEXPLAINED:
        reason = f"No product fits: the best, {best}, leaves {unexplained[best]:.0%} unexplained."
        return ProductKind(None, {}, evidence, unexplained, reason)
    if evidence[best] < MARGIN:
        reason = f"The {best} and {rival} products fit about equally well."
        return ProductKind(None, {}, evidence, unexplained, reason)
    if unexplained[best] > CLEARLY * min(unexplained.values()):
        reason = "The learned graphs point to one kind of product, and the data to another."
        return ProductKind(None, {}, evidence, unexplained, reason)
    scales = min(usable, key=lambda look: look.unexplained[best]).fits[best].scales
    scales = scales / scales.max() if best == "cartesian" else scales
    reason = f"The {best} product fits {evidence[best]:.1f} times better than the {rival} one."
    named = dict(zip(modes, scales.tolist(), strict=True))
    return ProductKind(best, named, evidence, unexplained, reason)
