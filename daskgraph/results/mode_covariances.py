"""The covariances of the modes, kept for reuse."""

import html
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.covariance import merging, statistics
from daskgraph.errors import InputTypeError, unknown_name
from daskgraph.labels import square, unused_name
from daskgraph.results import covariance_format
from daskgraph.storage.envelope import write_tree
from daskgraph.storage.location import Location, PathLike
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

    def __init__(self, sums: statistics.State) -> None:
        self._state = sums

    def __getitem__(self, mode: Hashable) -> xr.DataArray:
        frame, products = self._state.frame, self._state.products
        if mode not in frame.settings.modes:
            raise unknown_name("mode", mode, self)
        axis, labels, fibres = frame.axis(mode), frame.labels[mode], self._fibres(mode)
        twin = unused_name(mode, {*frame.sizes, *frame.settings.sample_dims, *labels})
        values = statistics.normalised(products.grams[axis], products.counts[axis])
        return square(values, (mode, twin), labels, "covariance").assign_attrs(
            n_samples=fibres, n_effective=statistics.effective_samples(self._state, axis, fibres)
        )

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._state.frame.settings.modes)

    def __len__(self) -> int:
        return len(self._state.frame.settings.modes)

    def __contains__(self, mode: object) -> bool:
        return mode in self._state.frame.settings.modes

    def __eq__(self, other: object) -> bool:
        same_modes = isinstance(other, ModeCovariances) and list(self) == list(other)
        return same_modes and all(self[mode].equals(other[mode]) for mode in self)  # type: ignore[index]

    def _fibres(self, mode: Hashable) -> int:
        counts = self._state.products.counts[self._state.frame.axis(mode)]
        return round(np.median(counts[counts > 0])) if counts.any() else 0

    @property
    def provenance(self) -> dict[str, Any]:
        """The sources, variable, options and sample counts behind these covariances."""
        frame = self._state.frame
        return {
            "source": list(frame.sources),
            "variable": frame.variable,
            "units": frame.units,
            **frame.settings.describe(),
            "samples": frame.samples,
            "fibres": {str(mode): self._fibres(mode) for mode in self},
            "blocks": len(self._state.blocks),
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
        return ModeCovariances(merging.merge(self._state, other._state))

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save as a Zarr store, which both `daskgraph.load` and xarray can open.

        A save that fails leaves no partial result.

        Parameters
        ----------
        path : str or path-like
            The store to write, as a local path or a URL.
        overwrite : bool, default False
            Whether to replace what is already at `path`.
        storage_options : mapping, optional
            Settings for a remote file system, such as credentials, as fsspec takes them.
        """
        attrs, groups = covariance_format.encode(self._state, self)
        location = Location.parse(path, storage_options)
        write_tree(location, "covariances", self.provenance | attrs, groups, overwrite)

    def __repr__(self) -> str:
        frame = self._state.frame
        along = ", ".join(map(str, frame.settings.sample_dims))
        samples = f"{frame.samples:,} samples along {along}" if along else "a single tensor"
        lines = [
            f"  {mode}: {frame.sizes[mode]:,} nodes, {self._fibres(mode):,} fibres" for mode in self
        ]
        return "\n".join([f"ModeCovariances of {frame.variable or 'data'}, {samples}", *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
