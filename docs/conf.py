"""Sphinx's settings. From the project's root:  sphinx-build -EW docs build/manual"""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE.parent)]  # `generated`, and this checkout's treesurr

project = "treesurr"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "generated",
]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a quotation mark may be Python's

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "treesurr"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch excerpts from files
html_static_path = ["style.css"]
html_css_files = ["style.css"]
