"""Learn the graph behind each dimension of a large multi-way array."""

from daskgraph import accessor, metrics, synthetic  # noqa: F401 (registers data.daskgraph)
from daskgraph.analysis.product_kind import identify_product
from daskgraph.analysis.shapes import RankedShape, rank_shapes
from daskgraph.api import fit_model, learn, learn_graph, learn_groups, load, mode_covariances, plan
from daskgraph.api.comparing import compare
from daskgraph.api.leading import find_leads
from daskgraph.api.regions import find_regions
from daskgraph.comparison.result import Comparison
from daskgraph.errors import DaskGraphError, DaskGraphWarning
from daskgraph.leads.result import Leads
from daskgraph.model.model import Model
from daskgraph.pipeline.plan import Plan
from daskgraph.product.graph import ProductGraph
from daskgraph.product.kinds import ProductKind
from daskgraph.regions.result import Regions
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.grouped_graphs import GroupedGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.solvers import Diagnostics, RecoveryConditions, recovery_conditions
from daskgraph.version import __version__

__all__ = [
    "Comparison",
    "DaskGraphError",
    "DaskGraphWarning",
    "Diagnostics",
    "FactorGraph",
    "FactorGraphs",
    "GroupedGraphs",
    "Leads",
    "ModeCovariances",
    "Model",
    "Plan",
    "ProductGraph",
    "ProductKind",
    "RankedShape",
    "RecoveryConditions",
    "Regions",
    "__version__",
    "compare",
    "find_leads",
    "find_regions",
    "fit_model",
    "identify_product",
    "learn",
    "learn_graph",
    "learn_groups",
    "load",
    "metrics",
    "mode_covariances",
    "plan",
    "rank_shapes",
    "recovery_conditions",
    "synthetic",
]
