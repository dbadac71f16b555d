"""Sphinx's settings. From the project's root:  sphinx-build -EW docs build/manual"""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE.parent)]  # `generated`, and this checkout's treesurr

project = "treesurr"
extensions = ["myst_nb", "generated"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a quotation mark may be Python's

# The notebooks are stored without output, and every build runs them.
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600  # seconds for a cell, which may have to compile the kernels

html_theme = "furo"
html_title = "treesurr"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch excerpts from files
html_static_path = ["style.css"]
html_css_files = ["style.css"]
