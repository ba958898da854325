"""Sphinx settings. Pictures are drawn by the html build, and outputs checked by doctest."""

import doctest

import ssbf_stats

project = "ssbf_stats"
copyright = "2026, the ssbf_stats developers"
release = ssbf_stats.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}

autodoc_typehints = "none"
numpydoc_show_class_members = False

plot_include_source = True
plot_formats = [("png", 90)]
plot_html_show_formats = False
plot_html_show_source_link = False

doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import pandas
pandas.set_option("display.width", 100, "display.max_columns", 20)
"""
