"""The manual as a site: `make docs`."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from pygments.lexers.special import TextLexer

from eqjax import __version__

project, release = "eqjax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["tutorial.md"]  # the first page includes it
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
default_role = "code"
html_theme, html_title, html_show_copyright = "furo", "eqjax", False
html_static_path = html_css_files = ["style.css"]
html_math_renderer = "mathml"  # which browsers typeset themselves, with no script to fetch


def _mathml(translator, node):
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext().strip(), as_block=is_block)
    translator.body.append(f'<div class="math-wrapper">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("output", TextLexer)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
