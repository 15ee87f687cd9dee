"""The one engine that reads data: it folds a summary over chunks, within a budget."""
