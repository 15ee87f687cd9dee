"""Methods that turn one mode's covariance into a graph: matrix in, matrix out."""

from daskgraph.flaws import Flaw
from daskgraph.solvers.methods import (
    METHODS,
    Method,
    check_method,
    is_joint,
    max_nodes,
    solve_bytes,
    solve_seconds,
)
from daskgraph.solvers.mode import ModeInput
from daskgraph.solvers.published.recovery import RecoveryConditions, recovery_conditions
from daskgraph.solvers.solve import Solution, solve_factor, solve_modes, solve_templates
from daskgraph.solvers.trust.diagnostics import Diagnostics
