"""Fill a source into a store or a table, as `daskgraph fill` does."""

import functools
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.api.modelling import fit_model
from daskgraph.errors import InputError
from daskgraph.model import table_output
from daskgraph.model.fitted import Fitted
from daskgraph.model.model import Model
from daskgraph.model.store_output import StoreOutput
from daskgraph.pipeline.as_learned import open_as_learned
from daskgraph.pipeline.options import REQUIRED, ModelOptions, Options
from daskgraph.sources.lazy_array import Source, as_names
from daskgraph.sources.selection import select_labels
from daskgraph.storage.envelope import check_output
from daskgraph.storage.location import Location, PathLike
from daskgraph.streaming.batches import Array

_logger = logging.getLogger(__name__)


def fill_to(
    paths: PathLike | Sequence[PathLike],
    output: PathLike,
    options: Options,
    *,
    model: Model | None = None,
    level: float | None = None,
    selections: Sequence[Sequence[str]] = (),
    save_model: PathLike | None = None,
    overwrite: bool = False,
) -> tuple[Model, dict[str, int]]:
    """Write the filled values, their flags and, at a `level`, their bounds.

    Returns the model, and how many values were "filled" and are "still_missing".
    """
    if level is not None and not 0 < level < 1:
        raise InputError(f"The intervals' level, {level}, must lie between 0 and 1, such as 0.9.")
    locate = functools.partial(Location.parse, storage_options=options.storage_options)
    target, listed = locate(output), [paths] if isinstance(paths, str | os.PathLike) else paths
    written = [locate(path) for path in (output, save_model, options.checkpoint) if path]
    check_apart(written, [each for path in listed for each in locate(path).expand()])

    source, options = _open(paths, options, model, selections)
    check_apart(written, [reader.location for reader in source.stored_in if reader.location])
    store = None
    if table_output.is_table(target):
        table_output.check(target, source, overwrite)
    else:
        store = StoreOutput.plan(target, source, options, model, level, overwrite)
    kept = store.kept_model() if store else None
    if save_model:
        check_output(locate(save_model), "model", overwrite or kept is not None)

    given = {name: getattr(options, name) for name in ModelOptions.__annotations__}
    model = kept or model or fit_model(source, **given)
    if save_model:
        _save(model, locate(save_model), overwrite)
    filled = _variables(model, source, replace(options, checkpoint=None), level)
    if store:
        return model, store.write(filled, model, options.progress)
    return model, table_output.write(target, filled, source, overwrite)


def check_apart(written: Sequence[Location], read: Sequence[Location], job: str = "fill") -> None:
    """Refuse to write over, into or around anything that is read, or is written too."""
    for at, target in enumerate(written):
        for other in (*read, *written[:at]):
            first, second = _true_path(target), _true_path(other)
            if first.startswith(second) or second.startswith(first):
                role = "reads" if other in read else "writes too"
                raise InputError(
                    f"{target} is, holds or lies within {other}, which this {job} {role}. Even "
                    "overwrite=True does not allow that. Choose another path."
                )


def _true_path(location: Location) -> str:
    if location.archive:
        return _true_path(Location.parse(location.archive.removeprefix("::")))
    if location.is_local:
        return f"{Path(location.url).resolve().as_posix().rstrip('/')}/"
    return f"{str(location).partition('://')[2]}/"  # s3:// and s3a:// are one place


def _open(
    paths: object, options: Options, model: Model | None, selections: Sequence[Sequence[str]]
) -> tuple[Source, Options]:
    source, options = open_as_learned(paths, model.provenance if model else {}, options)
    for selection in selections:
        source = select_labels(source, *selection)
    if model and options.sample_dims is not REQUIRED:
        modes = model.provenance["modes"]
        if both := [dim for dim in as_names(options.sample_dims) if dim in modes]:
            raise InputError(f"{both[0]!r} is a mode of the model. Leave it out of sample_dims.")
    return source, options


def _save(model: Model, location: Location, overwrite: bool) -> None:
    """A run that was killed may have saved this very model already."""
    if not overwrite and location.exists() and StoreOutput.holds(location, model):
        return
    model.save(location.url, overwrite=overwrite, storage_options=location.options)
    _logger.info("Saved the model as %s.", location)


def _variables(model: Model, source: Source, options: Options, level: float | None) -> xr.Dataset:
    """The values come first, and then their flags."""
    method = functools.partial(_with_flags, level=level)
    values, flags, *bounds = model._apply(method, 4 if level else 2, source, options)
    name = source.name.rpartition("/")[2] if isinstance(source.name, str) else "values"
    name = "values" if name in (*source.dims, *source.coords) else name
    flags = flags.astype(bool).drop_attrs(deep=False)
    variables = {name: values, f"{name}_filled": flags.assign_attrs(long_name="value was filled")}
    for end, bound in zip(("low", "high"), bounds, strict=False):
        notes: dict[str, Any] = {"long_name": f"{end} end of the interval", "level": level}
        units = {"units": bound.attrs["units"]} if "units" in bound.attrs else {}
        variables[f"{name}_{end}"] = bound.drop_attrs(deep=False).assign_attrs(notes | units)
    if taken := [each for each in variables if each in source.coords]:
        raise InputError(f"The output needs the name {taken[0]!r}. Rename that coordinate.")
    return xr.Dataset(variables)


def _with_flags(fitted: Fitted, values: Array, level: float | None) -> list[Array]:
    *bounds, filled = fitted.interval(values, level) if level else fitted.fill(values)
    flags: Any = np.isnan(values) & ~np.isnan(filled)
    return [filled, flags, *bounds]
