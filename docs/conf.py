"""Sphinx's settings. The source folder is the repository's root, so that links work there and in the site alike."""

import saeppl

project, release = "saeppl", saeppl.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb", "models/README.md", "CHANGELOG.md", "CONTRIBUTING.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

default_role = "code"  # docstrings put names in single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = False
napoleon_use_ivar = True
smartquotes = False  # quoted names are code
myst_heading_anchors = 3

# The tutorial is run for every build. The notebooks keep their outputs, and the tests run them.
nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_output_stderr = "remove"

html_theme = "furo"
html_title = "saeppl"
html_show_copyright = False
html_static_path = ["static"]
html_extra_path = ["static/index.html"]
html_css_files = ["site.css"]
