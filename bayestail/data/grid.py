"""The cells under a header, whatever file they came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayestail._arguments import Mask
from bayestail._errors import InputError
from bayestail._formatting import first_few
from bayestail.data.column import Column, matches

# Joins the two parts of a heading that takes two rows.
ABOVE = " › "
DATE_LIKE = (
    r"(?i)^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|(19|20)\d\d([-/]\d\d|[- ]?Q[1-4])$|"
    r"(\d\d?[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[-. ]*\d\d?)"
)
_NUMBER_LIKE = re.compile(
    r"\W{0,3}([A-Z]{3} ?)?[\d.,'’\s]*\d[\d.,'’\s]*([eE][-+]?\d+)?"
    r"(?i:[kmbt]|mm|[mbt]n|mi[ol]\.?|thousands?|(m|b|tr)illions?)?( ?[A-Z]{3})?\W{0,3}"
)
_SAMPLE, _MOST_LABELS = 2000, 5000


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
    set_aside
        The rows that hold something but are not losses, by reason.
    origin
        The sheet or packed file, and the rows of the header, in words.
    title
        What stands above the header, and in a row of units.
    """

    names: list[str]
    columns: list[Column]
    rows: NDArray[np.integer]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None
    set_aside: dict[str, Mask] = field(default_factory=dict)
    origin: list[str] = field(default_factory=list)
    title: str = ""

    @cached_property
    def filled(self) -> Mask:
        """Which cells hold anything, as (column, row)."""
        return np.array([column.filled for column in self.columns])

    @cached_property
    def labels(self) -> dict[int, tuple[list[str], NDArray[np.integer]]]:
        """The columns of a few recurring words: their texts, and each row's place among them."""
        found = {}
        for index, column in enumerate(self.columns):
            if column.has_words and column.count_distinct(_SAMPLE) < 0.9 * _SAMPLE:
                texts, codes = column.distinct(np.ones(self.rows.size, dtype=bool))
                if len(texts) <= _MOST_LABELS:
                    found[index] = texts.to_pylist(), codes
        return found

    def dated(self, rows: Mask) -> Mask:
        """Tell which of some rows have a date of their own, in any column."""
        found = np.zeros_like(rows)
        for name, column in zip(self.names, self.columns, strict=True) if rows.any() else ():
            is_for_dates = re.search("year|date", key(name))
            pattern = DATE_LIKE + (r"|^\d{4,8}$" if is_for_dates else "")
            found[rows] |= matches(column.take(rows), pattern)
        return found

    def check_values(self, column: int, rows: Mask) -> None:
        """Refuse cells whose text does not show what they hold."""
        for why, is_faulty in self.columns[column].faults.items():
            if (wrong := is_faulty & rows).any():
                raise InputError(f"The cell in {self.cite(column, wrong.argmax())} {why}")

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
        return list_rows(self.rows[mask])


def among(kept: Mask, chosen: Any) -> Mask:
    """Turn a choice among the kept rows into one among all."""
    mask = kept.copy()
    mask[kept] = chosen
    return mask


def list_rows(rows: Sequence[int] | NDArray[np.integer]) -> str:
    """Name the first few of some rows."""
    return f"row{'s' if len(rows) > 1 else ''} {first_few(rows)}"


def key(name: object) -> str:
    """Reduce a name to what is left without case and spacing."""
    return re.sub(r"[\s_›\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def looks_numeric(text: str) -> bool:
    """Tell whether a cell may be an amount, by any convention."""
    return len(text) < 60 and bool(_NUMBER_LIKE.fullmatch(text.strip()))


def looks_dated(text: str) -> bool:
    """Tell whether a cell may be a date."""
    return bool(re.search(DATE_LIKE, text.strip()[:60]))
