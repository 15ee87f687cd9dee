"""Test whether a graph differs between groups, by shuffling blocks of samples."""
