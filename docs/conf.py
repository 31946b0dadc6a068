"""The settings of the manual. `make docs` builds it, and needs no network."""

import sys
from importlib.metadata import version as version_of
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project, release = "cutshape", version_of("cutshape")
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "demo_pages",
    "mathml",
    "reference_pages",
]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
autosummary_generate = False
add_module_names = False
napoleon_use_ivar = True
nitpick_ignore_regex = [("py:.*", r"(collections|dolfinx|numpy|ufl)\..*")]

html_theme = "furo"
html_title = f"cutshape {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["cutshape.css"]
html_show_copyright = html_show_sourcelink = False
copybutton_exclude = ".linenos, .gp, .go"
