"""Write filled values as a Zarr store, region by region, so that a killed run resumes.

The chunks go straight to their places. The metadata go last, so no reader opens the store before
it is whole. Until then a checkpoint within it holds the model, and a piece for each region done.
"""

import hashlib
import json
import logging
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from daskgraph.errors import DaskGraphError, InputError, OutputExistsError, StorageError
from daskgraph.labels import in_utc, plain
from daskgraph.model import saved
from daskgraph.model.model import Model
from daskgraph.pipeline.options import REQUIRED, Options
from daskgraph.runtime.heap import trim_heap
from daskgraph.runtime.scheduler import run
from daskgraph.sources.fingerprint import fingerprint
from daskgraph.sources.lazy_array import Source, as_names
from daskgraph.storage.atomic import PARTIAL_SUFFIX, check_writable, write_file
from daskgraph.storage.envelope import read_tree
from daskgraph.storage.location import Location
from daskgraph.streaming.checkpoint import Checkpoint, Piece, read_manifest
from daskgraph.version import __version__

UNFINISHED = ".unfinished"
_MARK = "daskgraph_fill"  # the attribute by which an earlier output is known
_ROOT = (".zattrs", ".zmetadata", ".zgroup")  # the last of them makes the store open
_CODEC = numcodecs.Blosc("lz4")

_logger = logging.getLogger(__name__)


def is_unfinished(location: Location) -> bool:
    return not _is_file(location) and UNFINISHED in location.names() and not _is_whole(location)


@dataclass(frozen=True)
class StoreOutput:
    location: Location
    work: dict[str, Any]  # all that the values depend on, but for a model that is fitted here
    overwrite: bool

    @classmethod
    def plan(
        cls,
        location: Location,
        source: Source,
        options: Options,
        model: Model | None,
        level: float | None,
        overwrite: bool,
    ) -> "StoreOutput":
        """Fail now unless the store can be begun or resumed. Nothing there is changed yet."""
        samples = None if options.sample_dims is REQUIRED else as_names(options.sample_dims)
        work = fingerprint(source) | {
            "sample_dims": samples and source.find_dims(samples),
            "missing": options.missing,
            "independent": options.independent,
            "interval": level,
            "model's fingerprint": model and _digest(model),
            "daskgraph_version": __version__,
        }
        output = cls(location, plain(work), overwrite)
        output._resumes()
        check_writable(location)
        return output

    def kept_model(self) -> Model | None:
        """The model of the run that is resumed, since a new fit might round otherwise."""
        return _load(self._folder / "model") if self._resumes() else None

    @staticmethod
    def holds(location: Location, model: Model) -> bool:
        there = _load(location)
        return there is not None and _digest(there) == _digest(model)

    def write(self, filled: xr.Dataset, model: Model, progress: bool | None) -> dict[str, int]:
        """Write the values and their flags, which come first, and return their counts."""
        values, digest = next(iter(filled.values())), _digest(model)
        is_resumed = self._resumes() and self.holds(self._folder / "model", model)
        # Less memory may give other tasks, but the regions must stay those that were begun.
        begun = read_manifest(self._folder) if is_resumed else {}
        usual = (values if values.chunks else values.chunk()).data.chunksize
        region = tuple(begun.get(f"region_{axis}", size) for axis, size in enumerate(usual))
        filled = filled.chunk(dict(zip(values.dims, region, strict=True)))
        metadata = _metadata(filled, region)
        if not is_resumed:
            self._clear()
        sizes = {f"region_{axis}": size for axis, size in enumerate(region)}
        checkpoint = Checkpoint.claim(self._folder, "fill", self.work, **sizes)
        if not is_resumed:
            model.save((self._folder / "model").url, storage_options=self.location.options)
        if "run" not in self._folder.names():
            write_file(self._folder / "run", uuid.uuid4().hex.encode())
        names = list(map(str, filled))
        writer = _Writer(self.location, names, region, (self._folder / "run").read())
        for name in names:
            _make_folder(self.location / name)
        counts = writer.write_all(filled, checkpoint.keyed(f"{digest} {region}"), progress)
        for name in sorted(metadata, key=lambda name: _ROOT.index(name) if name in _ROOT else -1):
            writer.check_is_current()
            _make_folder(self.location / name.rpartition("/")[0])
            write_file(self.location / name, metadata[name])
        with self.location.faults("tidy", "The store is whole."):
            _remove(self._folder)
            for name in names:
                for file in (self.location / name).names():
                    if file.endswith(PARTIAL_SUFFIX):  # a write that a kill cut short
                        (self.location / name / file).remove()
        return counts

    @property
    def _folder(self) -> Location:
        return self.location / UNFINISHED

    def _resumes(self) -> bool:
        """Tell whether this very work was begun there. Fail if what is there has to be kept."""
        location = self.location
        with location.faults("look at", "Saving needs the right to list what is there."):
            names = [name for name in location.names() if not name.endswith(PARTIAL_SUFFIX)]
            if not names:
                return False
            if is_unfinished(location):
                begun = read_manifest(self._folder).get("fill")
                differences = [k for k in self.work if begun and begun.get(k) != self.work[k]]
                if differences and not self.overwrite:
                    raise OutputExistsError(
                        f"{location} is an unfinished fill of other data, or with another model or "
                        f"options. These differ: {'; '.join(differences)}. Choose another path, or "
                        "start it afresh with overwrite=True."
                    )
                return bool(begun) and not differences
            is_ours = ".zattrs" in names and _MARK in json.loads((location / ".zattrs").read())
        if not is_ours:
            raise OutputExistsError(
                f"{location} exists and is not the output of a fill, so even overwrite=True will "
                "not replace it. Choose another path, or remove it yourself."
            )
        if not self.overwrite:
            raise OutputExistsError(
                f"{location} exists. Choose another path, or replace it with overwrite=True."
            )
        return False

    def _clear(self) -> None:
        """Empty the store, in such an order that a kill leaves it known as unfinished."""
        with self.location.faults("replace", "Check the permissions there."):
            _make_folder(self._folder)
            write_file(self._folder / "begun", b"\0")
            for name in reversed(_ROOT):
                (self.location / name).remove()
            for folder, kept in ((self._folder, "begun"), (self.location, UNFINISHED)):
                for name in set(folder.names()) - {kept}:
                    _remove(folder / name)


@dataclass(frozen=True)
class _Writer:
    location: Location
    names: Sequence[str]
    region: tuple[int, ...]
    run: bytes  # tells this start of the store from any later one

    def write_all(
        self, filled: xr.Dataset, checkpoint: Checkpoint, progress: bool | None
    ) -> dict[str, int]:
        arrays, name = [each.data for each in filled.values()], uuid.uuid4().hex
        tasks: dict[Any, Task] = {}
        done = []
        for at in np.ndindex(arrays[0].numblocks):
            piece, key = checkpoint.piece(at, "region"), (f"write-{name}", *at)
            if piece.is_whole():
                done.append(piece.load()["counts"])
            else:
                blocks = (TaskRef((array.name, *at)) for array in arrays)
                tasks[key] = Task(
                    key, self.write, DataNode(None, at), DataNode(None, piece), *blocks
                )
        _logger.info("Regions: %d to write, and %d written before.", len(tasks), len(done))
        end = f"written-{name}"
        layer = tasks | {end: Task(end, _gather, *map(TaskRef, tasks))}
        graph = HighLevelGraph.from_collections(end, layer, dependencies=arrays)
        done += run(Delayed(end, graph), list(tasks), "fill", progress)
        return dict(zip(("filled", "still_missing"), np.sum(done, axis=0).tolist(), strict=True))

    def write(self, at: tuple[int, ...], piece: Piece, *blocks: np.ndarray) -> np.ndarray:
        for name, block in zip(self.names, blocks, strict=True):
            lacking = [(0, full - has) for full, has in zip(self.region, block.shape, strict=True)]
            content = _CODEC.encode(np.ascontiguousarray(np.pad(block, lacking)))
            self.check_is_current()
            write_file(self.location / name / ".".join(map(str, at)), content)
        counts = np.array([np.count_nonzero(blocks[1]), np.count_nonzero(np.isnan(blocks[0]))])
        piece.save({"counts": counts})
        trim_heap()
        return counts

    def check_is_current(self) -> None:
        with self.location.faults("read"), suppress(FileNotFoundError):
            if (self.location / UNFINISHED / "run").read() == self.run:
                return
        raise StorageError(
            f"Another job has replaced or finished {self.location}, or a worker cannot see it. "
            "Give each job its own output, in a place that all its workers share."
        )


def _gather(*counts: np.ndarray) -> list[np.ndarray]:
    return list(counts)


def _metadata(filled: xr.Dataset, region: tuple[int, ...]) -> dict[str, bytes]:
    """Return all of the store's files but the chunks of the values."""
    stacked = [dim for dim in filled.dims if isinstance(filled.indexes.get(dim), pd.MultiIndex)]
    shown = filled.reset_index(stacked).drop_encoding().assign_attrs({_MARK: __version__})
    shown = shown.assign_coords({name: _storable(c.variable) for name, c in shown.coords.items()})
    for variable in shown.variables.values():
        variable.attrs = plain(variable.attrs)
    files: dict[str, Any] = {}
    encoding: Mapping = {name: {"chunks": region, "compressors": [_CODEC]} for name in shown}
    store: Any = zarr.storage.MemoryStore(files)
    try:
        shown.to_zarr(store, zarr_format=2, consolidated=True, compute=False, encoding=encoding)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Zarr cannot hold these labels or attributes ({error}). Rename or remove them."
        ) from error
    return {name: content.to_bytes() for name, content in files.items()}


def _storable(labels: xr.Variable) -> xr.Variable:
    return in_utc(labels) if isinstance(labels.dtype, pd.DatetimeTZDtype) else labels.compute()


def _digest(model: Model) -> str:
    facts, arrays = saved.encode(model._trained)
    digest = hashlib.sha256(json.dumps(plain(facts), sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    for axis in model._axes:
        digest.update("\n".join(map(str, axis[axis.dims[0]].values.tolist())).encode())
    return digest.hexdigest()


def _load(location: Location) -> Model | None:
    with suppress(DaskGraphError):
        tree, _ = read_tree(location)
        if tree.attrs["daskgraph_format"] == "model":
            return Model._from_tree(tree)
    return None


def _is_whole(location: Location) -> bool:
    return _ROOT[-1] in location.names()


def _is_file(location: Location) -> bool:
    return location.is_local and Path(location.url).is_file()


def _make_folder(location: Location) -> None:
    if location.is_local:
        with location.faults("write", "Check the free space and the permissions there."):
            Path(location.url).mkdir(parents=True, exist_ok=True)


def _remove(location: Location) -> None:
    filesystem, path = location.resolve()
    with suppress(FileNotFoundError):
        filesystem.rm(path, recursive=True)
