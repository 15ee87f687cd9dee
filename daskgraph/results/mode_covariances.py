"""The covariances of the modes, kept for reuse."""

import copy
import html
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.covariance import merging
from daskgraph.covariance.statistics import Statistics, count_present, effective_samples, normalised
from daskgraph.errors import InputTypeError, unknown_name
from daskgraph.labels import square, unused_name
from daskgraph.results import covariance_format
from daskgraph.results.reading import describe_reading, preparation_lines
from daskgraph.storage.envelope import write_tree
from daskgraph.storage.location import Location, PathLike
from daskgraph.storage.revisions import Revision
from daskgraph.version import __version__


class ModeCovariances(Mapping[Hashable, xr.DataArray]):
    """The covariance of each mode, from which graphs are learned without reading the data again.

    This is a read-only mapping from each mode's name to its covariance, a labelled square
    `xarray.DataArray`, in the order of the data's dimensions.

    A covariance is an average over fibres. A fibre is the line of values along the mode that is
    left when every other dimension is held fixed, such as all stations at one time and one depth.
    Each matrix has the attributes `n_samples`, the number of fibres averaged, and `n_effective`, a
    cautious count of how many of them are independent.
    """

    def __init__(self, statistics: Statistics, revisions: Iterable[Revision] = ()) -> None:
        self._statistics = statistics
        self._revisions = set(revisions)  # the saved sums whose samples these hold
        self._is_grown = False

    def __getitem__(self, mode: Hashable) -> xr.DataArray:
        scope, sums = self._statistics.scope, self._statistics.gram_sums
        if mode not in scope.settings.modes:
            raise unknown_name("mode", mode, self)
        axis, labels, fibres = scope.axis(mode), scope.labels[mode], self._fibres(mode)
        twin = unused_name(mode, {*scope.sizes, *scope.settings.sample_dims, *labels})
        values = normalised(sums.grams[axis], sums.counts[axis])
        return square(values, (mode, twin), labels, "covariance").assign_attrs(
            n_samples=fibres, n_effective=effective_samples(self._statistics, axis, fibres)
        )

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._statistics.scope.settings.modes)

    def __len__(self) -> int:
        return len(self._statistics.scope.settings.modes)

    def __contains__(self, mode: object) -> bool:
        return mode in self._statistics.scope.settings.modes

    def __eq__(self, other: object) -> bool:
        same_modes = isinstance(other, ModeCovariances) and list(self) == list(other)
        return same_modes and all(self[mode].equals(other[mode]) for mode in self)  # type: ignore[index]

    def _fibres(self, mode: Hashable) -> int:
        counts = self._statistics.gram_sums.counts[self._statistics.scope.axis(mode)]
        return round(np.median(counts[counts > 0])) if counts.any() else 0

    def _read_as(self) -> str:
        scope = self._statistics.scope
        nodes = {dim: (size, scope.labels[dim]) for dim, size in scope.sizes.items()}
        values = max(scope.samples * math.prod(scope.sizes.values()), 1)
        share = 1 - count_present(self._statistics) / values
        samples = scope.samples, scope.settings.sample_dims
        return describe_reading(scope.reading or "", *samples, nodes, share)

    @property
    def provenance(self) -> dict[str, Any]:
        """The sources, variable, options and sample counts behind these covariances."""
        scope = self._statistics.scope
        return {
            "source": list(scope.sources),
            "variable": scope.variable,
            "units": scope.units,
            **({} if scope.reading is None else {"read_as": self._read_as()}),
            **scope.settings.describe(),
            **copy.deepcopy(dict(self._statistics.cleaning)),
            "samples": scope.samples,
            "fibres": {str(mode): self._fibres(mode) for mode in self},
            "blocks": len(self._statistics.blocks),
            "daskgraph_version": __version__,
        }

    def merge(self, other: "ModeCovariances") -> "ModeCovariances":
        """Combine with the covariances of other samples, without reading any data.

        Parameters
        ----------
        other : ModeCovariances
            Covariances of different samples of the same nodes, made with the same options.

        Returns
        -------
        ModeCovariances
            The covariances that one read of both sets of samples would give.
        """
        if not isinstance(other, ModeCovariances):
            raise InputTypeError(
                f"Cannot merge a {type(other).__name__}. To add data to covariances, use "
                "mode_covariances(data, sample_dims=..., add_to=covariances)."
            )
        statistics = merging.merge(self._statistics, other._statistics)
        merged = ModeCovariances(statistics, self._revisions | other._revisions)
        merged._is_grown = True
        return merged

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save as a Zarr store, which both `daskgraph.load` and xarray can open.

        A save that fails leaves no partial result. Covariances that were loaded from `path` and
        added to are refused if another job has saved there since, because its work would be lost.

        Parameters
        ----------
        path : str or path-like
            The store to write, as a local path or a URL.
        overwrite : bool, default False
            Whether to replace what is already at `path`.
        storage_options : mapping, optional
            Settings for a remote file system, such as credentials, as fsspec takes them.
        """
        attrs, groups = covariance_format.encode(self._statistics, self)
        location = Location.parse(path, storage_options)
        attrs, bases = self.provenance | attrs, self._revisions if self._is_grown else ()
        self._revisions.add(write_tree(location, "covariances", attrs, groups, overwrite, bases))

    def __repr__(self) -> str:
        scope = self._statistics.scope
        along = ", ".join(map(str, scope.settings.sample_dims))
        samples = f"{scope.samples:,} samples along {along}" if along else "a single tensor"
        lines = [
            f"  {mode}: {scope.sizes[mode]:,} nodes, {self._fibres(mode):,} fibres" for mode in self
        ]
        lines += [f"  {line}" for line in preparation_lines(self.provenance)]
        return "\n".join([f"ModeCovariances of {scope.variable or 'data'}, {samples}", *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
