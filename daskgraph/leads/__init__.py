"""Which end of each edge changes first, by how many samples, and how surely."""
