"""`fit_model`, which makes the product graph into a means of filling gaps."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from daskgraph.cleaning.detection import fill_values
from daskgraph.errors import InputError, LimitError, listing
from daskgraph.labels import labels_along
from daskgraph.model import saved, summary
from daskgraph.model.fitting import Fit
from daskgraph.model.model import Model
from daskgraph.model.reading import read_windows
from daskgraph.model.training import Trained, train
from daskgraph.model.windows import Runs, spread
from daskgraph.pipeline.options import ModelOptions, Options, takes
from daskgraph.pipeline.request import Request
from daskgraph.results.reading import describe_reading
from daskgraph.runtime.limits import check_fits
from daskgraph.runtime.scheduler import named_task, run, warn
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.ordering import is_time
from daskgraph.streaming.batches import Array
from daskgraph.streaming.engine import Stream
from daskgraph.version import __version__

MAX_NODES = 2000  # a fit takes about a hundred eigendecompositions of each mode
_BYTES_PER_VALUE = 150  # that a fit holds, for the windows that it is fitted to


@takes(ModelOptions)
def fit_model(source: object, **options: Unpack[ModelOptions]) -> Model:
    """Fit a model that fills gaps, bounds what it fills, and points out surprising values.

    The model is the covariance of a signal on a product graph, with time as one more factor. It
    has no settings: withheld values choose its transform, its templates and how far to pool them.
    Of a long record it reads only windows that are spread over it, four million values in all.

    Parameters
    ----------
    source, sample_dims, variable, missing, independent
        The data, with their gaps. See `learn`. Every other dimension is a mode. Leave a map's
        dimensions unstacked.
    max_nodes : int, optional
        Raises the limit of 2,000 on a mode's size.
    memory_limit, checkpoint, storage_options, progress
        How the data are read. See `learn`.

    Returns
    -------
    Model
        Print it for its error on withheld values. A `DaskGraphWarning` says if a simple fill would
        do better.

    Examples
    --------
    >>> truth = {"site": dg.synthetic.ring(12)}
    >>> data = dg.synthetic.diffused_signals(truth, n_samples=600, seed=0).compute()
    >>> gappy = data.where(np.random.default_rng(0).random(data.shape) > 0.2)
    >>> model = dg.fit_model(gappy, sample_dims="sample")
    >>> model.validation["rmse"].idxmin(), bool(model.fill(gappy).notnull().all())
    ('model', True)
    """
    asked = Options.of(fit_model, options)
    request = Request.open(source, replace(asked, center=False), "prepared data")
    _refuse_oversized(request.stream, asked.max_nodes or MAX_NODES)
    stream = request.with_checkpoint().stream
    runs, sizes = Runs.of(stream.timeline), list(stream.cell_sizes.items())
    modes = [sizes[axis] for axis in stream.cell_order]
    trained, used, marks = _trained(stream, runs, [mode for mode, _ in modes])
    coords, timeline = stream.source.coords, stream.timeline
    nodes = {mode: (size, labels_along(coords, mode)) for mode, size in sizes}
    provenance = {
        "source": [stream.source.origin],
        "variable": stream.source.name,
        "units": stream.source.units,
        "read_as": describe_reading(
            request.stored.reading, len(timeline), stream.sample_dims, nodes, None
        ),
        **request.settings.describe(),
        "dims": [str(dim) for dim in stream.source.dims],
        "modes": [str(mode) for mode, _ in modes],
        "samples": len(timeline),
        "samples_used": used,
        "time_dim": str(stream.sample_dims[timeline.order[-1]]) if stream.sample_dims else None,
        "step_seconds": timeline.unit if timeline.is_dated else None,
        "step": None if timeline.is_dated or timeline.labels is None else timeline.unit,
        "evenly_spaced": runs.is_even,
        "undeclared_marks": marks,
        "daskgraph_version": __version__,
    }
    for unused in ("center", "standardize", "local_modes"):
        provenance.pop(unused, None)
    axes = [xr.DataArray(np.arange(n), labels_along(coords, mode), [mode]) for mode, n in modes]
    warn(summary.doubts(trained, provenance))
    return Model(trained, axes, provenance)


def _trained(stream: Stream, runs: Runs, modes: Sequence) -> tuple[Trained, int, list[float]]:
    """Fit the model, unless the checkpoint has it. Also gives the samples used, and any marks."""
    piece = stream.checkpoint and stream.checkpoint.piece(__version__, "model")
    if piece and piece.is_whole():
        arrays = piece.load()
        trained = saved.decode(json.loads(str(arrays["facts"])), arrays)
        return trained, int(arrays["samples"]), arrays["marks"].tolist()
    windows, samples = read_windows(stream, runs)
    if np.isnan(windows).all():
        raise InputError(
            f"Every value is missing, along all of {listing(stream.source.dims)}. Check the "
            "selection, the fill value, and that the store's chunks were written."
        )
    marks = _undeclared_marks(windows)

    def side_by_side(works: Sequence[Callable[[], Fit]]) -> Sequence[Fit]:
        tasks = [named_task("try-settings", work) for work in works]
        together = named_task("tried", lambda *each: each, *tasks)
        return run(together, [task.key for task in tasks], "settings", stream.progress, here=True)

    dated = [2 + axis for axis, mode in enumerate(modes) if is_time(stream.source.coords, mode)]
    time_axis = 1 if windows.shape[1] > 1 else next(iter(dated), None)
    with blas_threads(1):  # more threads would round differently, and might choose otherwise
        trained = train(windows, runs.is_even and windows.shape[1] > 1, time_axis, side_by_side)
    if piece:
        facts, arrays = saved.encode(trained)
        piece.save(arrays | {"facts": json.dumps(facts), "samples": samples, "marks": marks})
    return trained, samples, marks


def _undeclared_marks(windows: Array) -> list[float]:
    """Look for marks such as -999, in about as many samples and cells as `learn` does."""
    values = windows.reshape(math.prod(windows.shape[:2]), -1)
    values = values[np.ix_(spread(len(values), 2048), spread(values.shape[1], 256))]
    return list(fill_values(values))


def _refuse_oversized(stream: Stream, limit: int) -> None:
    mode, size = max(stream.cell_sizes.items(), key=lambda item: item[1])
    if size > limit:
        raise LimitError(
            f"The mode {mode!r} has {size:,} nodes, over the limit of {limit:,} for a model's "
            "templates. If it is a map, leave it unstacked, with latitude and longitude as two "
            "dimensions. If it holds repeated observations, add it to sample_dims. Otherwise fit "
            f"parts of it by themselves, or raise the limit with max_nodes={size}."
        )
    least = math.prod(stream.cell_shape) * min(len(stream.timeline), 16)
    fix = "Name the dimension of time in sample_dims, or fit parts of the data by themselves."
    check_fits("A model of so many cells", _BYTES_PER_VALUE * least, fix)
