"""Sphinx's settings. `make docs` builds the site, which needs no network to build or to read."""

import tomllib
from pathlib import Path

from pygments.lexers import TextLexer

from rmab_experiments.cli.commands import rmab

_metadata = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
project = _metadata["project"]["name"]
release = _metadata["project"]["version"]
author = "The rmab-env authors"
copyright = f"2026, {author}"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx-mathjax-offline",  # copies MathJax into the site, in place of a CDN's
]
templates_path = ["reference/templates"]
exclude_patterns = templates_path

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # GitHub's anchors, so that one link serves both
smartquotes = False  # it would turn --flag into a dash

default_role = "code"  # docstrings put code in single backticks
autosummary_ignore_module_all = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # Gymnasium's are about other environments
autodoc_mock_imports = ["stable_baselines3", "torch"]  # so that the rl extra is not needed
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # Sphinx would spell out ArrayLike in full
napoleon_use_ivar = True
python_maximum_signature_line_length = 80

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def _skip_member(app, kind, name, member, skipped, options):
    """Leave out what a class inherits from other libraries."""
    if kind == "module":
        return None
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    is_ours = (getattr(function, "__module__", None) or "").startswith("rmab_")
    return None if is_ours else True


def _escape_stars(app, kind, name, member, options, lines):
    """Napoleon does not escape `**options` where it shares a line with other arguments."""
    lines[:] = [line.replace(":param **", r":param \*\*") for line in lines]


def _show_defaults():
    """sphinx-click does not see that the group turns these on for all its commands."""
    for command in rmab.commands.values():
        for option in command.params:
            has_default = option.to_info_dict()["default"] not in (None, (), [])
            if has_default and getattr(option, "show_default", "") is None and not option.is_flag:
                option.show_default = True


def setup(app):
    _show_defaults()
    app.connect("autodoc-process-docstring", _escape_stars)
    app.connect("autodoc-skip-member", _skip_member)
    app.add_lexer("csv", TextLexer)  # GitHub knows this language, and Pygments does not
