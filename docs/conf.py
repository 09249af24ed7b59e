"""Sphinx settings. ``sphinx-build -W docs docs/_build`` also runs the tutorials."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import pyproximal_composite

project = "pyproximal-composite"
author = "The pyproximal-composite developers"
copyright = f"2026, {author}"
release = pyproximal_composite.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"[\\/](?!10)\d\d_\w+\.py",
    "ignore_pattern": "restore_photograph|panels|road_network",
    "remove_config_comments": True,
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "capture_repr": (),
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": []}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["pages.html"]}
templates_path = ["_templates"]
html_math_renderer = "mathml"


def _write_mathml(translator, node):
    block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext().strip(), as_block=block)
    translator.body.append(f'<p style="font-size: 115%">{mathml}</p>' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    # Browsers draw MathML themselves, so the site needs no script from the network.
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
