"""Build the manual with ``python -m sphinx -W docs docs/_build``."""

project = "statsmodels_sae"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build", "tables"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_theme = "alabaster"
html_theme_options = {"page_width": "1240px", "body_max_width": "auto"}
html_show_copyright = False
