project = "pymc-rppi"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
exclude_patterns = ["_build"]
default_role = "code"
autodoc_typehints = "none"
myst_heading_anchors = 3
napoleon_use_ivar = True
napoleon_use_rtype = False
