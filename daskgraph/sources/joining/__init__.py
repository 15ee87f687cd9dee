"""Join parts into one source, and decide when two parts have the same nodes, units or samples."""
