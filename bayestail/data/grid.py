"""The cells under a header, whatever file they came from, and how the header is found."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayestail._arguments import Mask
from bayestail._errors import InputError, unknown_choice
from bayestail.data.column import Column
from bayestail.data.options import Options

DEFAULT_COLUMN = "loss"
ROWS_SEARCHED = 200
_NUMBER_LIKE = re.compile(
    r"\W{0,3}([A-Z]{3} ?)?[\d.,'’\s]*\d[\d.,'’\s]*([eE][-+]?\d+)?( ?[A-Z]{3})?\W{0,3}"
)


@dataclass
class Grid:
    """The columns of a table.

    Attributes
    ----------
    rows
        The number of each row, as a spreadsheet would show it.
    delimiter
        Of a text file; a hint to how its numbers are written.
    notes
        What the user should know about how the file was read.
    """

    names: list[str]
    columns: list[Column]
    rows: NDArray[np.integer]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None

    @cached_property
    def filled(self) -> Mask:
        """Which cells hold anything, as (column, row)."""
        return np.array([column.filled for column in self.columns])

    def text(self, column: int, index: int | np.integer) -> str:
        """Give the text of one cell."""
        return self.columns[column][index]

    def cite(self, column: int, index: int | np.integer) -> str:
        """Point the user to a cell."""
        text = self.text(column, index)
        return (
            f"row {self.rows[index]}, column {self.names[column]!r} "
            f"({text[:60] + '…' * (len(text) > 60)!r})"
        )

    def list_rows(self, mask: Mask) -> str:
        """Name the first few of some rows."""
        rows = self.rows[mask]
        return (
            f"row{'s' if rows.size > 1 else ''} "
            f"{', '.join(map(str, rows[:5]))}{', …' if rows.size > 5 else ''}"
        )


def key(name: object) -> str:
    """Reduce a name to what is left without case and spacing."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def looks_numeric(text: str) -> bool:
    """Tell whether a cell may be an amount, by any convention."""
    return len(text) < 60 and bool(_NUMBER_LIKE.fullmatch(text.strip()))


def _width(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Sequence[str]], options: Options) -> int | None:
    """Find the row that names the column of losses: the widest one, as a title may do so too."""
    wanted = key(options.column or DEFAULT_COLUMN)
    found = [index for index, row in enumerate(rows[:ROWS_SEARCHED]) if wanted in map(key, row)]
    if not found:
        return None
    headers = [i for i in found if i == found[0] or not any(map(looks_numeric, rows[i]))]
    return max(headers, key=lambda index: _width(rows[index]))


def start_of_lone_column(rows: Sequence[Sequence[str]]) -> int | None:
    """Find where the numbers start, if the rows are one column of them under at most a heading."""
    head = rows[:ROWS_SEARCHED]
    first = next(
        (i for i, row in enumerate(head) if _width(row) == 1 and any(map(looks_numeric, row))), None
    )
    if first is None or any(_width(row) > 1 for row in head[first:]):
        return None
    # Something like 1O0 just above the numbers is a mistyped loss rather than a heading.
    while first and re.match(r"\W*\d\S*$", "".join(head[first - 1]).strip()):
        first -= 1
    return first


def no_such_column(rows: Sequence[Sequence[str]], options: Options) -> InputError:
    """Word the error for a column that is not there, listing those that are."""
    words = [sum(bool(c.strip()) and not looks_numeric(c) for c in r) for r in rows[:ROWS_SEARCHED]]
    header = rows[int(np.argmax(words))] if words else ()
    names = [" ".join(cell.split())[:60] for cell in header if cell.strip()]
    if options.column is None:
        return InputError(
            "Say which column holds the losses with the option column (--column). Found: "
            f"{', '.join(names)}."
        )
    return unknown_choice("column", options.column, names)


def find_column(names: Sequence[str], wanted: str) -> int:
    """Find a column whatever its case and spacing; an exact match settles a tie."""
    found = [index for index, name in enumerate(names) if key(name) == key(wanted)]
    if len(found) > 1:
        found = [index for index in found if names[index] == wanted] or found
    if not found:
        raise unknown_choice("column", wanted, filter(None, names))
    if len(found) > 1:
        raise InputError(
            f"Columns {' and '.join(str(i + 1) for i in found)} are both called {wanted!r}. "
            "Rename one."
        )
    return found[0]
