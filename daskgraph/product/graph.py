"""The product of factor graphs, usable without ever being built."""

import functools
import math
from collections.abc import Hashable, Mapping
from numbers import Integral
from types import MappingProxyType
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import LinearOperator

from daskgraph.errors import InputError, InputTypeError, UnknownNameError, listing, unknown_name
from daskgraph.product import alignment, matrix, modewise
from daskgraph.product.kinds import adjacency_values, check_kind


class ProductGraph:
    """A Cartesian, Kronecker or strong product of labelled factors. Making one computes nothing.

    Nodes are numbered as `x.reshape(-1)` numbers the modes, so that the Kronecker product is
    `np.kron(W1, W2)`.

    A signal is a DataArray with a dimension for each mode, and any others, in any order. It is
    matched to the nodes by label, or by position where either side has no labels. A bare array
    has the modes as its last axes, or flattened into its last axis. Results have the type and the
    chunks of the signal, and are lazy if it is. A missing value spreads along its fibres.
    """

    def __init__(self, factors: Mapping[Hashable, xr.DataArray], kind: str) -> None:
        check_kind(kind)
        _check_factors(factors)
        self._factors = dict(factors)
        self._kind = kind

    @property
    def kind(self) -> str:
        return self._kind

    @property
    def factors(self) -> Mapping[Hashable, xr.DataArray]:
        """The adjacency of each mode."""
        return MappingProxyType(self._factors)

    @property
    def sizes(self) -> Mapping[Hashable, int]:
        """The number of nodes of each mode."""
        return {mode: len(factor) for mode, factor in self._factors.items()}

    @property
    def n_nodes(self) -> int:
        return math.prod(self.sizes.values())

    def __repr__(self) -> str:
        modes = " × ".join(f"{mode} ({size:,})" for mode, size in self.sizes.items())
        return f"<ProductGraph: {self._kind} product of {modes}, {self.n_nodes:,} nodes>"

    def to_dask(self, chunks: int = 2048) -> da.Array:
        """The adjacency, in square blocks of side `chunks` made from the factors on demand."""
        return matrix.lazy_adjacency(self._matrices, self._kind, chunks)

    def to_sparse(self, memory_limit: int | str = "2GB") -> scipy.sparse.csr_array:
        """The adjacency in memory. Refused if building it would pass `memory_limit`."""
        return matrix.sparse_adjacency(self._matrices, self._kind, memory_limit)

    def as_operator(self) -> LinearOperator:
        """The adjacency as a SciPy operator on flat vectors, for `eigsh`, `cg` and the like."""
        matrices, sizes = self._matrices, tuple(self.sizes.values())

        def multiply(columns: np.ndarray) -> np.ndarray:
            samples = np.asarray(columns).T.reshape(-1, *sizes)
            result = modewise.multiply_adjacency(samples, matrices, self._kind)
            return result.reshape(-1, self.n_nodes).T

        shape = (self.n_nodes, self.n_nodes)
        return LinearOperator(
            shape, multiply, rmatvec=multiply, matmat=multiply, rmatmat=multiply, dtype=np.float64
        )

    def eigenvalues(self) -> xr.DataArray:
        """The adjacency's eigenvalues, lazily, laid out as `fourier` lays out its coefficients."""
        values = modewise.lazy_combination(self._kind, self._spectra)
        return _labelled(values, self._frequency_axes, "eigenvalue")

    def degrees(self) -> xr.DataArray:
        """Each node's total edge weight, lazily, with one dimension a mode."""
        values = modewise.lazy_combination(self._kind, [w.sum(axis=1) for w in self._matrices])
        return _labelled(values, self._node_axes, "degree")

    def neighbors(self, node: Mapping[Hashable, Any], *, by_position: bool = False) -> pd.Series:
        """The weights of a node's edges, indexed by the labels of its neighbours.

        `node` gives a label for each mode, or with `by_position` a position.
        """
        if not isinstance(node, Mapping):
            raise InputTypeError(f"Give the node as a dict with the keys {listing(self._factors)}.")
        for mode in node:
            if mode not in self._factors:
                raise unknown_name("mode", mode, self._factors)
        labels = [axis.get_index(axis.dims[0]) for axis in self._node_axes]
        positions = [
            np.array([_position(node, mode, index, by_position)])
            for mode, index in zip(self._factors, labels, strict=True)
        ]
        row = matrix.sparse_rows(self._matrices, self._kind, positions)
        found = np.unravel_index(row.indices, tuple(self.sizes.values()))
        levels = [index.to_flat_index()[at] for index, at in zip(labels, found, strict=True)]
        neighbors = pd.MultiIndex.from_arrays(levels, names=list(self._factors))
        return pd.Series(row.data, index=neighbors, name="weight")

    def apply(self, signal: Any) -> Any:
        """Multiply by the adjacency: each node gets the weighted sum over its neighbours."""

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            factors = [w[np.ix_(o, o)] for w, o in zip(self._matrices, orders, strict=True)]
            return modewise.multiply_adjacency(values, factors, self._kind)

        return alignment.transform(signal, operation, self._node_axes)

    def fourier(self, signal: Any) -> Any:
        """The graph Fourier transform, (V₁ ⊗ V₂ ⊗ ...)ᵀ x.

        Each mode becomes a dimension `<mode>_frequency`, in ascending order of the factor's
        eigenvalues, which are the coordinate `<mode>_eigenvalue`. The smoothest component is last.
        """

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            return modewise.multiply_modes(values, [v.T for v in self._bases(orders)])

        return alignment.transform(signal, operation, self._node_axes, self._frequency_axes)

    def inverse_fourier(self, coefficients: Any) -> Any:
        """The signal that has these coefficients."""

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            bases = [v[:, order] for (_, v), order in zip(self._eigenpairs, orders, strict=True)]
            return modewise.multiply_modes(values, bases)

        return alignment.transform(coefficients, operation, self._frequency_axes, self._node_axes)

    def filter(self, signal: Any, response: modewise.Response) -> Any:
        """Apply h(W) = V h(Λ) Vᵀ, where `response` maps a vector of eigenvalues to their gains."""
        if not callable(response):
            raise InputTypeError(f"response must be a function such as np.exp, not {response!r}.")

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            bases = self._bases(orders)
            coefficients = modewise.multiply_modes(values, [v.T for v in bases])
            filtered = modewise.multiply_gains(coefficients, self._spectra, self._kind, response)
            return modewise.multiply_modes(filtered, bases)

        return alignment.transform(signal, operation, self._node_axes)

    def _bases(self, orders: list[np.ndarray]) -> list[np.ndarray]:
        return [v[order] for (_, v), order in zip(self._eigenpairs, orders, strict=True)]

    @functools.cached_property
    def _matrices(self) -> list[np.ndarray]:
        return [adjacency_values(w, f"factor {mode!r}") for mode, w in self._factors.items()]

    @functools.cached_property
    def _eigenpairs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [np.linalg.eigh(weights) for weights in self._matrices]

    @functools.cached_property
    def _spectra(self) -> list[np.ndarray]:
        return [spectrum for spectrum, _ in self._eigenpairs]

    @functools.cached_property
    def _node_axes(self) -> list[xr.DataArray]:
        return [alignment.node_axis(factor) for factor in self._factors.values()]

    @functools.cached_property
    def _frequency_axes(self) -> list[xr.DataArray]:
        axes = []
        for mode, spectrum in zip(self._factors, self._spectra, strict=True):
            dim, ranks = f"{mode}_frequency", np.arange(len(spectrum))
            coords = {dim: ranks, f"{mode}_eigenvalue": (dim, spectrum)}
            axes.append(xr.DataArray(ranks, dims=[dim], coords=coords))
        return axes


def _check_factors(factors: Mapping[Hashable, xr.DataArray]) -> None:
    if not isinstance(factors, Mapping):
        raise InputTypeError("Give the factors as a dict from each mode to its adjacency.")
    if not factors:
        raise InputError("A product needs at least one factor, and none was given.")
    for mode, factor in factors.items():
        if not isinstance(factor, xr.DataArray):
            raise InputTypeError(
                f"Factor {mode!r} is a {type(factor).__name__}. Give a labelled adjacency, such as "
                f"xr.DataArray(weights, dims=[{mode!r}, '{mode}_2'])."
            )
        if factor.ndim != 2 or factor.shape[0] != factor.shape[1] or factor.dims[0] != mode:
            raise InputError(
                f"Factor {mode!r} must be square, with {mode!r} as its first dimension, but its "
                f"sizes are {dict(factor.sizes)}."
            )


def _labelled(values: da.Array, axes: list[xr.DataArray], name: str) -> xr.DataArray:
    result = xr.DataArray(values, dims=[axis.dims[0] for axis in axes], name=name)
    for axis in axes:
        result = result.assign_coords(axis.coords)
    return result


def _position(node: Mapping, mode: Hashable, labels: pd.Index, by_position: bool) -> int:
    if mode not in node:
        raise InputError(f"The node needs a label for every mode, and has none for {mode!r}.")
    label = node[mode]
    if by_position:
        if not isinstance(label, Integral) or not -len(labels) <= int(label) < len(labels):
            raise InputError(f"{label!r} is no position among the {len(labels)} nodes of {mode!r}.")
        return int(label) % len(labels)
    if isinstance(label, xr.DataArray):
        label = label.values[()]
    if labels.dtype == np.float32 and isinstance(label, float):
        label = np.float32(label)  # 0.1 as typed is not the float32 that prints as 0.1
    try:
        matches = np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        matches = np.array([], int)
    if len(matches) == 0:
        raise UnknownNameError(f"{mode!r} has no node {label!r}, only {listing(labels.tolist())}.")
    if len(matches) > 1:
        raise InputError(
            f"{label!r} names the nodes at positions {listing(matches.tolist())} of {mode!r}. "
            "Give positions, with by_position=True."
        )
    return int(matches[0])
