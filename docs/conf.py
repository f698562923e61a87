import sys
from pathlib import Path

from nonparam_breaks import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "nonparam_breaks"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "run_pages"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
exclude_patterns = ["_build", "_output"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
