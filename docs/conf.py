"""Sphinx's settings for the manual, which `make site` builds."""

import inspect

from sphinx.util import logging

import hoij

project, release, copyright = "hoij", hoij.__version__, "the hoij developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "hoij"
html_static_path, html_css_files = ["static"], ["wide.css"]
myst_heading_anchors = 3
smartquotes = False  # A quoted option can then be pasted into code.
default_role = "code"  # Docstrings mark code with single backticks, as the pages do.
autodoc_typehints = "none"  # Each docstring says what its arguments may be.
autodoc_class_signature = "separated"  # Users get results, and never construct them.
autodoc_default_options = {
    "members": True,
    "exclude-members": "__init__, __new__, low, high, coefficient, orders, omega",
}
napoleon_use_param = False  # Arguments that share a description stay on one line,
napoleon_custom_sections = [("Attributes", "params_style")]  # and so do attributes.
toc_object_entries_show_parents = "hide"


def public_names(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [f"{module.__name__}.{name}"]


def check_reference(app, environment):
    for name in sorted(set(public_names(hoij)) - set(environment.domains["py"].objects)):
        logging.getLogger(__name__).warning(f"{name} is missing from api.rst")


def setup(app):
    app.connect("env-check-consistency", check_reference)
