"""How Sphinx renders the pages of docs/ and the docstrings as a site. See `make docs`."""

from daskgraph import __version__

project = "daskgraph"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3  # so that a link to a heading works here as it does in the repository
default_role = "literal"  # and `name` in a docstring is code, as it is in Markdown
smartquotes = False  # "auto" and --flags must stay as they are typed
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several names in a line
napoleon_use_param = False
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "daskgraph"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def hide_constructor(app, what, name, *_):
    """Users get results from the functions, and build only products themselves."""
    return ("", None) if what == "class" and name != "daskgraph.ProductGraph" else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
