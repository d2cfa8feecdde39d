"""A report as one self-contained HTML page."""

import base64
import io
import warnings
from dataclasses import asdict
from functools import partial
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from bayestail._display import Table
from bayestail._progress import with_progress
from bayestail.plots.style import own_figure
from bayestail.report.document import Block, Document, Picture, Subheading

_MOST_UNBROKEN, _WIDEST_ON_A_PHONE = 25, 7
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
        # Minor ticks, and the dry run that an automatic layout costs, would double the time.
        for ax in figure.axes:
            ax.minorticks_off()
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(buffer, format="svg", metadata=metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _render(addresses: dict[int, str], block: Block) -> Markup:
    if isinstance(block, Table):
        kind = "table long" if len(block.rows) > _MOST_UNBROKEN else "table"
        return Markup('<div class="{}">{}</div>').format(kind, Markup(block.to_html()))
    if isinstance(block, Picture):
        image = Markup('<div class="{}"><img alt="{}" src="{}"></div>')
        image = image.format(
            "wide" if block.size[0] > _WIDEST_ON_A_PHONE else "",
            block.caption,
            addresses[id(block)],
        )
        return Markup("<figure>{}<figcaption>{}</figcaption></figure>").format(image, block.caption)
    if isinstance(block, Subheading):
        return Markup("<h3>{}</h3>").format(block.text)
    return Markup("<p>{}</p>").format(block)


def _own_file(name: str) -> str:
    return (resources.files("bayestail.report") / name).read_text(encoding="utf-8")


def render_page(document: Document, progressbar: bool) -> str:
    """Write the page. Everything from the user is escaped, in the script's data too."""
    pictures = document.blocks(Picture)
    drawn = with_progress(pictures, len(pictures), "Figures" if progressbar else None)
    addresses = {id(picture): _data_address(picture) for picture in drawn}
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(_own_file("page.html")).render(
        document=document,
        summary=document.summary,
        choices=list(map(asdict, document.summary.choices)),
        render=partial(_render, addresses),
        style=Markup(_own_file("page.css")),
        script=Markup(_own_file("what_if.js")),
    )
