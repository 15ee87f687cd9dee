"""The table of methods, and what can be known about each before any data is read."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from daskgraph.errors import InputError, InputTypeError, UnknownNameError, listing, unknown_name
from daskgraph.solvers import log, robust
from daskgraph.solvers.auto import choice
from daskgraph.solvers.published import biglasso, ialm, pgl, spectemp
from daskgraph.solvers.trust.measures import MAX_MEASURED_NODES

Method = Literal["auto", "local", "log", "robust", "ialm", "spectemp", "biglasso", "pgl"]

# Memory is counted in float64 matrices of the covariance's size, LAPACK's workspace included.
USUAL_MATRICES = 26
OVERHEAD_BYTES = 2_000_000
# An eigendecomposition takes about 4 ms at 150 nodes and 0.2 s at 1,000, on one core of a server.
SECONDS_PER_ENTRY, SECONDS_PER_PRODUCT = 1.3e-7, 7e-11
LEAST_SECONDS = 0.1


@dataclass(frozen=True)
class Solver:
    """A method's function, whose keyword-only parameters are its options, and its limits."""

    solve: Callable[..., Any]
    joint: bool = False  # whether it takes the problems of all modes at once
    takes_templates: bool = False
    max_nodes: int = 10_000
    peak_matrices: int = USUAL_MATRICES
    usual_work: float = 50  # in eigendecompositions, with the diagnostics and the halves


SOLVERS: Mapping[str, Solver] = {
    "auto": Solver(choice.solve, peak_matrices=30),
    # It leaves a small mode to "auto", and takes a larger one before it becomes a Problem.
    "local": Solver(choice.solve, peak_matrices=8),
    "log": Solver(log.solve, peak_matrices=22, usual_work=20),
    "robust": Solver(robust.solve, takes_templates=True, usual_work=1500),
    "ialm": Solver(ialm.solve, takes_templates=True),
    # Its constraints hold P³/2 dense coefficients, and the time grows faster still.
    "spectemp": Solver(spectemp.solve, takes_templates=True, max_nodes=100),
    "biglasso": Solver(biglasso.solve, joint=True, usual_work=1500),
    "pgl": Solver(pgl.solve, usual_work=25),
}
METHODS = tuple(SOLVERS)

# An option means the same in every method that takes it. Those not listed are positive numbers.
_POSITIVE = (lambda x: 0 < x < math.inf, "a finite number above 0")
_COUNT = (lambda x: x >= 1 and isinstance(x, Integral), "a whole number of at least 1")
_RANGES = {
    "threshold": (lambda x: 0 <= x < 1, "a share of the heaviest edge, at least 0 and under 1"),
    "epsilon": (lambda x: 0 <= x < math.inf, "a finite number of at least 0"),
    "growth": (lambda x: 1 <= x < math.inf, "a finite number of at least 1"),
    "max_iterations": _COUNT,
    "rounds": _COUNT,
}


def solver(method: str) -> Solver:
    """Look a method up by its name."""
    if not isinstance(method, str) or method not in SOLVERS:
        raise unknown_name("method", method, METHODS)
    return SOLVERS[method]


def check_method(method: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown method, an unknown option, or a value that the option cannot take."""
    parameters = inspect.signature(solver(method).solve).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name, value in options.items():
        if not defaults:
            raise UnknownNameError(f"Method {method!r} takes no options, but got {name!r}.")
        if name not in defaults:
            raise unknown_name(f"{method!r} option", name, defaults)
        if isinstance(defaults[name], Real) and not isinstance(value, Real):
            raise InputTypeError(
                f"Option {name!r} of method {method!r} must be a number such as "
                f"{defaults[name]}, not {value!r}."
            )
        _check_range(name, value)


def _check_range(name: str, value: object) -> None:
    if name == "normalization":
        allowed, wanted = (
            value in list(ialm.NORMALIZATIONS),
            f"one of {listing(ialm.NORMALIZATIONS)}",
        )
    else:
        holds, wanted = _RANGES.get(name, _POSITIVE)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        allowed = value is None or (is_number and holds(value))
    if not allowed:
        raise InputError(f"{name}={value!r} cannot be used. Give {wanted}.")


def is_joint(method: str) -> bool:
    """Whether the method solves for all modes at once."""
    return solver(method).joint


def max_nodes(method: str) -> int:
    """The largest mode that the method is given by default."""
    return solver(method).max_nodes


def solve_seconds(method: str, n_nodes: int) -> float:
    """Roughly the time that solving one mode usually takes, on one core."""
    if method == "spectemp":
        return LEAST_SECONDS + 1.3e-5 * n_nodes**3  # 0.85 s at 40 nodes
    if method == "local":  # it works on small patches, whose cost is the same for every node
        return LEAST_SECONDS + 5e-4 * n_nodes  # 0.1 s at 200 nodes
    per_decomposition = SECONDS_PER_ENTRY * n_nodes**2 + SECONDS_PER_PRODUCT * n_nodes**3
    return LEAST_SECONDS + solver(method).usual_work * per_decomposition


def solve_bytes(method: str, n_nodes: int) -> int:
    """An upper estimate of the memory that solving one mode takes."""
    if method == "spectemp":  # SciPy and HiGHS keep several sparse copies of the constraints
        return 150 * n_nodes**3
    matrices = solver(method).peak_matrices
    if n_nodes <= MAX_MEASURED_NODES:  # the diagnostics then fit a filter
        matrices = max(matrices, USUAL_MATRICES)
    return OVERHEAD_BYTES + 8 * matrices * n_nodes**2
