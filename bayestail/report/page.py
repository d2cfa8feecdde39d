"""A report as one self-contained HTML page."""

import base64
import io
import warnings
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from bayestail._display import Table
from bayestail.plots.style import own_figure
from bayestail.report.document import Block, Document, Picture, Subheading

# Text stays text, so the browser's fonts cover any script; the salt makes runs repeatable.
_SVG_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bayestail",
    "font.sans-serif": ["DejaVu Sans", "Arial"],
}


def _data_address(picture: Picture) -> str:
    buffer = io.BytesIO()
    with own_figure(*picture.size, **_SVG_STYLE) as figure, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture.draw(figure)
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(buffer, format="svg", metadata=metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _render(block: Block) -> Markup:
    if isinstance(block, Table):
        return Markup('<div class="table">{}</div>').format(Markup(block.to_html()))
    if isinstance(block, Picture):
        figure = Markup('<figure><img alt="{0}" src="{1}"><figcaption>{0}</figcaption></figure>')
        return figure.format(block.caption, _data_address(block))
    if isinstance(block, Subheading):
        return Markup("<h3>{}</h3>").format(block.text)
    return Markup("<p>{}</p>").format(block)


def render_page(document: Document) -> str:
    """Write the page. Everything from the user is escaped."""
    source = (resources.files("bayestail.report") / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.from_string(source).render(
        document=document, summary=document.summary, render=_render
    )
