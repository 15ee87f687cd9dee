"""How Sphinx renders the pages of docs/ and the docstrings as a site. See `make docs`."""

from daskgraph import __version__

project = "daskgraph"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3  # so that a link to a heading works here as it does in the repository
default_role = "literal"  # and `name` in a docstring is code, as it is in Markdown
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "daskgraph"
html_show_copyright = False
html_copy_source = False
