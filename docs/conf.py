"""How Sphinx builds the manual."""

import json
import sys

from tailsum import __version__
from tailsum.io.model_schema import schema

project = "tailsum"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True


def _skip_unmarked(app, what, name, member, skip, options):
    """Plain names that are not marked `@public` are the library's own; see core/public.py."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    owner = getattr(function, "__qualname__", "").rpartition(".")[0]
    kind = vars(sys.modules.get(getattr(function, "__module__", ""), sys)).get(owner)
    return True if isinstance(kind, type) and name not in dir(kind) else None


def _publish_schema(app, error):
    (app.outdir / "tailsum.schema.json").write_text(json.dumps(schema(), indent=1), "utf-8")


def setup(app):
    app.connect("build-finished", _publish_schema)
    app.connect("autodoc-skip-member", _skip_unmarked)
