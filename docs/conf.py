"""The manual as a site: `make docs`."""

from importlib.metadata import version as installed
from pathlib import Path
from typing import Any

project = "bayes_cmr"
release = installed(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks

default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

API = (Path(__file__).parent / "api.md").read_text()


def is_private(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Of a class, only what api.md names is public."""
    return skip or (what == "class" and f"`.{name}" not in API)


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", is_private)
