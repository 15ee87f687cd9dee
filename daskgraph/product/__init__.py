"""The product of the factor graphs, used without being built."""
