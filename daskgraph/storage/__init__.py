"""Paths, URLs and Zarr stores: reading them safely, and writing whole or not at all."""
