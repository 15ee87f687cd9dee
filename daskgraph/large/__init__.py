"""The local solve as Dask tasks, for a mode whose covariance is too large to hold."""
