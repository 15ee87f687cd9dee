"""The product of factor graphs, usable without ever being built."""

import functools
import math
from collections.abc import Hashable, Mapping
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import LinearOperator

from daskgraph.errors import InputError, InputTypeError, UnknownNameError, listing, unknown_name
from daskgraph.product import alignment, matrix, modewise, smoothing
from daskgraph.product.kinds import Kind, adjacency_matrix, adjacency_values, check_kind
from daskgraph.sparse_matrices import lazy_dense

Signal = TypeVar("Signal", xr.DataArray, np.ndarray, da.Array)


class ProductGraph:
    """A graph over all combinations of the nodes of several smaller graphs, its factors.

    Get one from `FactorGraphs.product`, or build one from your own factors. Making it computes
    nothing, and most methods never build its adjacency, which may be far larger than memory.

    Parameters
    ----------
    factors : mapping of str to xarray.DataArray or sparse matrix
        Each mode's adjacency, with the mode as its first dimension. Sparse factors, such as those
        of `method="local"`, stay sparse. If one has over 10,000 nodes, the methods that need all
        its eigenvectors are refused: `eigenvalues`, `fourier`, `inverse_fourier` and `filter`.
    kind : {"cartesian", "kronecker", "strong"}
        Which combinations are joined. In a Cartesian product an edge is a step along one mode, in
        a Kronecker product a step along every mode at once, and in a strong product a step along
        one or more modes.

    Notes
    -----
    Nodes are numbered as `x.reshape(-1)` numbers the values of an array whose axes are the modes,
    so that the Kronecker product is `np.kron(W1, W2)`.

    Several methods take a signal, which is a value for each node. A DataArray needs a dimension
    for each mode, and may have others, in any order. It is matched to the nodes by label, or by
    position where either side has no labels. A bare array has the modes as its last axes, or
    flattened into its last axis. Results have the type and the chunks of the signal, and are lazy
    if it is. Except in `smooth`, a missing value spreads to every result along a mode from it.
    """

    def __init__(self, factors: Mapping[Hashable, Any], kind: Kind) -> None:
        check_kind(kind)
        self._factors = _checked_factors(factors)
        self._kind = kind

    @property
    def kind(self) -> Kind:
        """The kind of product: "cartesian", "kronecker" or "strong"."""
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
        """The number of nodes, which is the product of the modes' sizes."""
        return math.prod(self.sizes.values())

    def __repr__(self) -> str:
        modes = " × ".join(f"{mode} ({size:,})" for mode, size in self.sizes.items())
        return f"<ProductGraph: {self._kind} product of {modes}, {self.n_nodes:,} nodes>"

    def to_dask(self, chunks: int = 2048) -> da.Array:
        """Give the adjacency as a lazy array, whose chunks are made from the factors on demand.

        Parameters
        ----------
        chunks : int, default 2048
            The side of each square chunk.

        Returns
        -------
        dask.array.Array
            The adjacency, of shape `(n_nodes, n_nodes)`.
        """
        return matrix.lazy_adjacency(self._matrices, self._kind, chunks)

    def to_sparse(self, memory_limit: int | str = "2GB") -> scipy.sparse.csr_array:
        """Build the adjacency in memory, as a sparse matrix.

        Parameters
        ----------
        memory_limit : int or str, default "2GB"
            A product that would need more memory than this is refused. A number is in bytes.

        Returns
        -------
        scipy.sparse.csr_array
            The adjacency, of shape `(n_nodes, n_nodes)`.
        """
        return matrix.sparse_adjacency(self._matrices, self._kind, memory_limit)

    def as_operator(self) -> LinearOperator:
        """Give the adjacency as an operator, for SciPy's `eigsh`, `cg` and the like.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It multiplies flat vectors of length `n_nodes`, without building the matrix.
        """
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
        """Give the adjacency's eigenvalues, which follow from those of the factors.

        Returns
        -------
        xarray.DataArray
            A lazy array, laid out as `fourier` lays out its coefficients.
        """
        values = modewise.lazy_combination(self._kind, self._spectra)
        return _labelled(values, self._frequency_axes, "eigenvalue")

    def degrees(self) -> xr.DataArray:
        """Give each node's degree: the total weight of its edges.

        Returns
        -------
        xarray.DataArray
            A lazy array, with one dimension per mode.
        """
        values = modewise.lazy_combination(self._kind, [w.sum(axis=1) for w in self._matrices])
        return _labelled(values, self._node_axes, "degree")

    def neighbors(self, node: Mapping[Hashable, Any], *, by_position: bool = False) -> pd.Series:
        """List the nodes that one node is joined to.

        Parameters
        ----------
        node : mapping
            The node's label along each mode, such as `{"station": "Oslo", "depth": 10}`.
        by_position : bool, default False
            Whether `node` holds positions, counted from 0, in place of labels.

        Returns
        -------
        pandas.Series
            The weights of the node's edges, indexed by the labels of its neighbours.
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

    def apply(self, signal: Signal) -> Signal:
        """Multiply a signal by the adjacency.

        Parameters
        ----------
        signal : xarray.DataArray, numpy.ndarray or dask.array.Array
            A value for each node, or many such samples. See `ProductGraph` for the layout.

        Returns
        -------
        xarray.DataArray, numpy.ndarray or dask.array.Array
            At each node, the sum of its neighbours' values, weighted by the edges.
        """

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            factors = [w[o][:, o] for w, o in zip(self._matrices, orders, strict=True)]
            return modewise.multiply_adjacency(values, factors, self._kind)

        return alignment.transform(signal, operation, self._node_axes)

    def fourier(self, signal: Signal) -> Signal:
        """Split a signal into the graph's patterns of variation, from rough to smooth.

        This is the graph Fourier transform, (V₁ ⊗ V₂ ⊗ ...)ᵀ x, where each V holds the
        eigenvectors of one factor.

        Parameters
        ----------
        signal : xarray.DataArray, numpy.ndarray or dask.array.Array
            A value for each node, or many such samples. See `ProductGraph` for the layout.

        Returns
        -------
        xarray.DataArray, numpy.ndarray or dask.array.Array
            The coefficient of each pattern. Each mode becomes a dimension `<mode>_frequency`, in
            ascending order of the factor's eigenvalues, which are the coordinate
            `<mode>_eigenvalue`. The smoothest pattern is last.
        """

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            return modewise.multiply_modes(values, [v.T for v in self._bases(orders)])

        return alignment.transform(signal, operation, self._node_axes, self._frequency_axes)

    def inverse_fourier(self, coefficients: Signal) -> Signal:
        """Rebuild a signal from its Fourier coefficients.

        Parameters
        ----------
        coefficients : xarray.DataArray, numpy.ndarray or dask.array.Array
            Laid out as `fourier` returns them.

        Returns
        -------
        xarray.DataArray, numpy.ndarray or dask.array.Array
            The signal that has these coefficients.
        """

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            bases = [v[:, order] for (_, v), order in zip(self._eigenpairs, orders, strict=True)]
            return modewise.multiply_modes(values, bases)

        return alignment.transform(coefficients, operation, self._frequency_axes, self._node_axes)

    def filter(self, signal: Signal, response: modewise.GainFunction) -> Signal:
        """Filter a signal along the graph's edges. To smooth it, use `smooth`.

        Each Fourier coefficient is multiplied by a gain that depends on its eigenvalue, which is
        to apply h(W) = V h(Λ) Vᵀ.

        Parameters
        ----------
        signal : xarray.DataArray, numpy.ndarray or dask.array.Array
            A value for each node, or many such samples. See `ProductGraph` for the layout.
        response : callable
            The function h, from a vector of eigenvalues to a vector of gains.

        Returns
        -------
        xarray.DataArray, numpy.ndarray or dask.array.Array
            The filtered signal.
        """
        if not callable(response):
            raise InputTypeError(f"response must be a function such as np.exp, not {response!r}.")

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            bases = self._bases(orders)
            coefficients = modewise.multiply_modes(values, [v.T for v in bases])
            filtered = modewise.multiply_gains(coefficients, self._spectra, self._kind, response)
            return modewise.multiply_modes(filtered, bases)

        return alignment.transform(signal, operation, self._node_axes)

    def smooth(self, signal: Signal, strength: float = 1.0) -> Signal:
        """Replace each value by a weighted mean of those near it on the graph.

        The signal diffuses as heat does, by exp(-strength L) along each mode, where L is the
        factor's Laplacian. The kind of product plays no part, and a uniform field stays uniform.

        Parameters
        ----------
        signal : xarray.DataArray, numpy.ndarray or dask.array.Array
            A value for each node, or many such samples. See `ProductGraph` for the layout.
        strength : float, default 1
            How long it diffuses. Along a chain of edges of weight 1, a value spreads with a
            standard deviation of √(2 strength) nodes.

        Returns
        -------
        xarray.DataArray, numpy.ndarray or dask.array.Array
            The smoothed signal, with its attributes. Gaps stay missing, and count in no mean.
        """
        if not isinstance(strength, Real) or not 0 <= strength < math.inf:
            raise InputError(f"strength={strength!r} must be a number from 0 up, such as 1.")

        def operation(values: Any, orders: list[np.ndarray]) -> Any:
            kernels = [
                smoothing.heat_kernel(weights[order][:, order], strength, mode)
                for mode, weights, order in zip(self._factors, self._matrices, orders, strict=True)
            ]
            return smoothing.weighted_means(values, kernels)

        smoothed = alignment.transform(signal, operation, self._node_axes)
        return smoothed.assign_attrs(signal.attrs) if isinstance(signal, xr.DataArray) else smoothed

    def _bases(self, orders: list[np.ndarray]) -> list[np.ndarray]:
        return [v[order] for (_, v), order in zip(self._eigenpairs, orders, strict=True)]

    @functools.cached_property
    def _matrices(self) -> list[Any]:
        return [adjacency_matrix(w, f"factor {mode!r}") for mode, w in self._factors.items()]

    @functools.cached_property
    def _eigenpairs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        dense = [adjacency_values(w, f"factor {mode!r}") for mode, w in self._factors.items()]
        return [np.linalg.eigh(weights) for weights in dense]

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


def _checked_factors(factors: Mapping[Hashable, Any]) -> dict[Hashable, xr.DataArray]:
    if not isinstance(factors, Mapping):
        raise InputTypeError("Give the factors as a dict from each mode to its adjacency.")
    if not factors:
        raise InputError("A product needs at least one factor, and none was given.")
    checked = {}
    for mode, factor in factors.items():
        if scipy.sparse.issparse(factor):
            weights = lazy_dense(adjacency_matrix(factor, f"factor {mode!r}"))
            factor = xr.DataArray(weights, dims=[mode, f"{mode}_2"])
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
        checked[mode] = factor
    return checked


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
