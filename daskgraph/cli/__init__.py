"""The `daskgraph` command, a thin caller of the public functions."""

from daskgraph.cli.run import main
