"""Sphinx settings."""

import arviz_tavc

project = "arviz-tavc"
author = "the arviz-tavc developers"
release = arviz_tavc.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme_options = {"page_width": "1150px"}
