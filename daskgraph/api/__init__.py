"""The public functions that learn graphs, compute covariances and open saved results."""

from daskgraph.api.covariances import load, mode_covariances
from daskgraph.api.leading import find_leads
from daskgraph.api.learning import learn, learn_groups, plan
from daskgraph.api.matrices import learn_graph
from daskgraph.api.modelling import fit_model
from daskgraph.api.regions import find_regions
