"""Turn any input into one checked, labelled array that has not been read."""
