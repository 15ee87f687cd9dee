"""Zarr stores as sources."""
