"""Build the manual with ``python -m sphinx -W docs docs/_build``."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "statsmodels_sae"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_pages"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_theme = "alabaster"
html_theme_options = {"page_width": "1140px", "code_font_size": "0.78em", "body_max_width": "auto"}
html_static_path = ["tables.css"]
html_css_files = ["tables.css"]
html_show_copyright = False
html_show_sourcelink = False
