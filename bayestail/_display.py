"""Tables and overviews that show alike in a terminal, a notebook, a page and a spreadsheet."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from bayestail._formatting import format_amount, format_share

_WIDTH = 100


class Amount(float):
    """An amount of loss."""

    def __str__(self) -> str:
        return format_amount(self)


class Share(float):
    """A probability or a share of a total."""

    def __str__(self) -> str:
        return format_share(self)


class SmallShare(Share):
    """A share that keeps three significant digits however small it is."""

    def __str__(self) -> str:
        return f"{format_amount(100 * self)}%"


@dataclass(frozen=True)
class Fixed:
    """A number shown to a fixed number of decimals."""

    value: float
    decimals: int = 2

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if not abs(self.value) < float("inf"):
            return format_amount(self.value)
        return f"{self.value:z,.{self.decimals}f}"


type Entry = str | Amount | Share | Fixed


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers under a title, with a note on how to read them."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Entry]]
    note: str = ""
    ends_in_total: bool = False

    def _numeric(self) -> list[bool]:
        return [
            any(not isinstance(row[column], str) for row in self.rows)
            for column in range(len(self.columns))
        ]

    def to_text(self) -> str:
        """Lay the table out in aligned columns."""
        cells = [[str(entry) for entry in row] for row in (self.columns, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        justify = [str.rjust if numeric else str.ljust for numeric in self._numeric()]
        lines = [
            "  ".join(pad(c, width) for pad, c, width in zip(justify, row, widths, strict=True))
            for row in cells
        ]
        body = [f"  {line}".rstrip() for line in lines]
        return "\n".join([self.title, *body, *textwrap.wrap(self.note, _WIDTH)])

    def to_html(self) -> str:
        """Write the table as HTML, with all text escaped."""
        styles = [
            "text-align:right;white-space:nowrap" if numeric else "text-align:left"
            for numeric in self._numeric()
        ]

        def line(tag: str, row: Sequence[Entry]) -> str:
            pairs = zip(styles, row, strict=True)
            cells = "".join(f'<{tag} style="{s}">{escape(str(e))}</{tag}>' for s, e in pairs)
            return f"<tr>{cells}</tr>"

        rows = [line("td", row) for row in self.rows]
        total = f"<tfoot>{rows.pop()}</tfoot>" if self.ends_in_total else ""
        note = f'<p class="note">{escape(self.note)}</p>' if self.note else ""
        return (
            f'<table><caption style="caption-side:top;text-align:left">{escape(self.title)}'
            f"</caption><thead>{line('th', self.columns)}</thead>"
            f"<tbody>{''.join(rows)}</tbody>{total}</table>{note}"
        )


@dataclass(frozen=True)
class Overview:
    """What a result says about itself: a title, then sentences and tables, then warnings."""

    title: str
    blocks: Sequence[str | Table]
    warnings: Sequence[str] = ()

    def to_text(self, *, with_warnings: bool = True) -> str:
        """Write the overview for a terminal."""
        parts = [
            b.to_text() if isinstance(b, Table) else textwrap.fill(b, _WIDTH) for b in self.blocks
        ]
        if with_warnings:
            parts += [textwrap.fill(f"Warning: {message}", _WIDTH) for message in self.warnings]
        return "\n\n".join([self.title, *parts])

    def to_html(self) -> str:
        """Write the overview for a notebook."""
        parts = [
            b.to_html() if isinstance(b, Table) else f"<p>{escape(b)}</p>" for b in self.blocks
        ]
        parts += [f"<p><b>Warning:</b> {escape(message)}</p>" for message in self.warnings]
        # The class names keep MathJax from reading dollar amounts as formulas.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.title)}</b></p>'
            f"{''.join(parts)}</div>"
        )


class Displayed(ABC):
    """A result that prints as its overview."""

    @abstractmethod
    def _overview(self) -> Overview: ...

    def __repr__(self) -> str:
        return self._overview().to_text()

    def _repr_html_(self) -> str:
        return self._overview().to_html()
