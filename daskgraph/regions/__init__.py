"""Regions of nodes that vary together, their mean series, and the links between them."""
