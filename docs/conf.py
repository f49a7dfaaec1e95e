"""Sphinx settings."""

import os
import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

project = "pymc-gedgamma"
author = "The pymc-gedgamma developers"
copyright = author
release = installed_version(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
default_role = "literal"
autodoc_typehints = "none"
templates_path = ["_templates"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks hold their outputs, and CI runs them.
nb_merge_streams = True

# The PyMC projects' theme extends this one with their own analytics, search page and donations.
html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_theme_options = {"header_links_before_dropdown": 6, "navbar_align": "left"}
html_sidebars = {"getting-started": []}
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["wide.css"]

# Only the hosted build fetches other projects' indexes, so that any other build works offline.
if os.environ.get("READTHEDOCS"):
    extensions.append("sphinx.ext.intersphinx")
    intersphinx_mapping = {
        "pymc": ("https://www.pymc.io/projects/docs/en/stable", None),
        "arviz": ("https://python.arviz.org/en/stable", None),
        "xarray": ("https://docs.xarray.dev/en/stable", None),
    }

# Sphinx reads nothing outside this folder.
HERE = Path(__file__).parent
shutil.copytree(
    HERE.parent / "notebooks",
    HERE / "examples",
    ignore=shutil.ignore_patterns(".*"),
    dirs_exist_ok=True,
)
