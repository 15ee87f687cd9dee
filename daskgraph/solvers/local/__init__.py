"""The local solve: log C, computed for each node among its most correlated nodes alone."""
