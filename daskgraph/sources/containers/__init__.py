"""Find the values inside whatever holds them: a Dataset, a tree or an archive."""
