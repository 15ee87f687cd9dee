"""NetCDF files as sources."""
