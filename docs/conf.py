"""The site's settings. The pages are plain Markdown, and what only a site needs is added here."""

import re

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "saddlelab"
extensions = ["myst_nb", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nitpicky = True
highlight_language = "text"
copybutton_exclude = ".linenos, .gp"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
# Browsers draw MathML themselves, so the site loads nothing from another host.
html_math_renderer = "mathml"


def write_math(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def adapt_page(app, name, source):
    text = re.sub(
        r'^```(\w+) title="(.+)"$', r"```{code-block} \1\n:caption: \2", source[0], flags=re.M
    )
    text = re.sub(r"^```output$", "```{code-block} text\n:class: printed", text, flags=re.M)
    if name == "index":  # its lists are the menu
        for caption, items in re.findall(r"^## (.+)\n\n((?:- .*\n)+)", text, re.M):
            pages = "\n".join(f"{a} <{b}>" for a, b in re.findall(r"\[(.+?)\]\((.+?)\)", items))
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"
    source[0] = text


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", adapt_page)
