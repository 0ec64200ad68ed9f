"""The settings of the Sphinx site, and the two reference pages that are generated while it is built."""

import contextlib
import importlib
import io
import json
from importlib.metadata import version as installed_version
from pathlib import Path

from rich.console import Console
from sphinx.application import Sphinx

from evcs_cli import build_app

DOCS = Path(__file__).parent
HIDDEN_COLON = "\ue000"  # a character for private use

project = "evcs-gym"
copyright = author = "The evcs-gym developers"
release = installed_version("evcs-gym")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "evcs-gym"
html_static_path, html_css_files = ["_static"], ["site.css"]
exclude_patterns = ["_build"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that an amount in dollars stays text
autodoc_inherit_docstrings = False
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "signature"
napoleon_use_ivar = True
napoleon_attr_annotations = False  # the signature has the types


def hide_colons(app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Napoleon takes what stands before a colon for a type, in the first line on a field or a result. Ours is prose."""
    first_lines = [number + 1 for number, line in enumerate(lines) if line in ("Returns:", "Yields:")]
    if lines and kind in ("attribute", "property"):
        first_lines.append(0)
    for number in first_lines:
        lines[number] = lines[number].replace(":", HIDDEN_COLON)


def restore_colons(app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    lines[:] = [line.replace(HIDDEN_COLON, ":") for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", hide_colons, priority=400)  # Napoleon's priority is 500
    app.connect("autodoc-process-docstring", restore_colons, priority=600)


def public_modules() -> list[str]:
    """The modules whose `__all__` is promised, as the record of the public surface lists them."""
    return json.loads((DOCS.parent / "tests/stored/surface.json").read_text(encoding="utf-8"))["modules"]


def api_pages() -> dict[str, str]:
    pages, seen = {}, set()
    for name in public_modules():
        module = importlib.import_module(name)
        lines = [name, "=" * len(name), "", f".. automodule:: {name}", ""]
        for member in module.__all__:
            value = getattr(module, member)
            if id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, type):
                described = ", ".join(["model_config", *getattr(value, "model_fields", ())])  # in the class's docstring
                lines += [f".. autoclass:: {name}.{member}", "   :members:", f"   :exclude-members: {described}", ""]
            elif callable(value) and hasattr(value, "__code__"):
                lines += [f".. autofunction:: {name}.{member}", ""]
            else:
                lines += [f".. py:data:: {member}", "", f"   ``{value!r:.400}``", ""]
        pages[f"api/{name}.rst"] = "\n".join(lines)
    return pages


def command_page() -> str:
    app = build_app()
    lines = ["# Commands", "", "This page is the output of `evcs COMMAND --help` for every command."]
    for command in (name for name in app if not name.startswith("-")):
        with contextlib.redirect_stdout(io.StringIO()) as text:
            app.help_print([command], console=Console(width=100, color_system=None))
        lines += ["", f"## evcs {command}", "", "```text", text.getvalue().rstrip(), "```"]
    return "\n".join(lines) + "\n"


for page, content in (api_pages() | {"commands.md": command_page()}).items():
    path = DOCS / "generated" / page
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or path.read_text(encoding="utf-8") != content:
        path.write_text(content, encoding="utf-8")
