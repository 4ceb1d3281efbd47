"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import skkaczmarz

project = "skkaczmarz"
release = skkaczmarz.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"

# Curly quotes would garble the values of parameters, such as default="auto".
smartquotes = False

# Let links such as limits.md#accuracy work here as they do in the plain files.
myst_heading_anchors = 3

# The docstrings give the types in words.
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_show_copyright = False
html_static_path = ["_static"]
# The page is wide enough for code of 88 columns.
html_theme_options = {"page_width": "1160px", "body_max_width": "none"}
