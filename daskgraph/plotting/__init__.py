"""Pictures of graphs, for matplotlib and for notebooks."""
