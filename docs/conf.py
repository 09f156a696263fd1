from pymc_rppi import __version__

project = "pymc-rppi"
author = "The pymc-rppi developers"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "code"
autodoc_typehints = "none"
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
napoleon_use_rtype = False
nb_execution_mode = "off"  # the notebooks are committed with their outputs


def setup(app):
    """`tutorials` is a link to the notebooks, whose own links to the manual start from their folder."""

    def relink(app, name, source):
        source[0] = source[0].replace("](../docs/", "](../")

    app.connect("source-read", relink)
