"""The keyword arguments as types, so that the overloads need not repeat them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypedDict

from daskgraph.cleaning.options import Clean, Periods, Regressors
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.solvers import Method
from daskgraph.sources.lazy_array import Dims
from daskgraph.sources.stacking import Stack
from daskgraph.storage.location import PathLike


class DataOptions(TypedDict, total=False):
    sample_dims: Dims
    variable: Hashable | Sequence[Hashable]
    modes: Dims
    stack: Stack | None
    center: bool
    standardize: bool
    clean: Clean
    periods: Periods
    regressors: Regressors
    memory_limit: int | str | None
    max_nodes: int | None
    checkpoint: PathLike | None
    storage_options: Mapping[str, Any] | None
    progress: bool | None


class CovarianceOptions(DataOptions, total=False):
    blocks: int | None
    add_to: ModeCovariances | None


class MethodOptions(TypedDict, total=False):
    threshold: float
    tolerance: float | None
    max_iterations: int
    strength: float
    rounds: int
    normalization: str
    growth: float
    epsilon: float | None
    alpha: float | None
    beta: float | None


class LearnOptions(DataOptions, MethodOptions, total=False):
    method: Method
    refine: bool
    stability: bool | int
