"""Finding the header among the first rows of a file, and a column by its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from bayestail._errors import InputError, unknown_choice
from bayestail._limits import LIMITS, check_limit
from bayestail.data.grid import ABOVE, key, looks_dated, looks_numeric
from bayestail.data.options import DEFAULT_COLUMN, Options

ROWS_SEARCHED = 200
_MOST_LISTED = 100

type Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The names of the columns, and the rows that hold them: `first` up to `end`, from 0."""

    names: list[str]
    first: int
    end: int
    title: str = ""

    def __str__(self) -> str:
        if self.first == self.end:
            return f"no header, and the first amount in row {self.end + 1}"
        both = f"s {self.first + 1} and" if self.end - self.first > 1 else ""
        return f"the header in row{both} {self.end}"


def _width(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _title(rows: Rows, first: int) -> str:
    return " ".join(cell[:200] for row in rows[:first] for cell in row[:_MOST_LISTED])


def _has_values(row: Sequence[str], *, but_years: bool = False) -> bool:
    cells = (c for c in row if not (but_years and re.fullmatch(r"(19|20)\d\d", c.strip())))
    return any(looks_numeric(cell) or looks_dated(cell) for cell in cells)


def _stacked(rows: Rows, first: int, *, over_years: bool = True) -> Header | None:
    """Read two rows as one header. An upper heading spans the blanks to its right."""
    pair = rows[first : first + 2] if first >= 0 else ()
    if (
        len(pair) < 2
        or min(map(len, pair)) < 2
        or _has_values(pair[0])
        or _has_values(pair[1], but_years=over_years)
    ):
        return None
    names, spanning = [], ""
    for upper, lower in zip_longest(
        *([cell.strip() for cell in row] for row in pair), fillvalue=""
    ):
        spanning = (upper or spanning) if lower else ""
        names.append(ABOVE.join(dict.fromkeys(filter(None, (upper or spanning, lower)))))
    return Header(names, first, first + 2, _title(rows, first)) if all(map(_width, pair)) else None


def columns_called(names: Sequence[str], wanted: str) -> list[int]:
    """List the columns with this name or, if none has it, with it as a part of their heading."""
    reduced = key(wanted)
    found = [index for index, name in enumerate(names) if key(name) == reduced]
    if len(found) > 1:
        return [index for index in found if names[index] == wanted] or found
    return found or [i for i, name in enumerate(names) if reduced in map(key, name.split(ABOVE))]


def find_header(rows: Rows, options: Options) -> Header | None:
    """Find the row that names the column of losses: the widest one, as a title may do so too.

    The row above or below it counts too if that is needed to tell the named columns apart.
    """
    rows, wanted = rows[:ROWS_SEARCHED], key(options.loss_column)
    texts = key("\0".join(map("".join, rows))).split("\0")
    found = [
        index
        for index, (row, text) in enumerate(zip(rows, texts, strict=False))
        if wanted in text and wanted in map(key, row[: LIMITS["columns"].most])
    ]
    if not found:
        uppers = (
            index
            for index, (upper, lower) in enumerate(pairwise(texts))
            if wanted[:1] in upper and wanted[-1:] in lower
        )
        pairs = filter(None, (_stacked(rows, first) for first in uppers))
        return next((pair for pair in pairs if wanted in map(key, pair.names)), None)
    plain = [i for i in found if i == found[0] or not any(map(looks_numeric, rows[i]))]
    index = max(plain, key=lambda i: _width(rows[i]))
    check_limit("columns", len(rows[index]), f"The header in row {index + 1}")
    single = Header([cell.strip() for cell in rows[index]], index, index + 1, _title(rows, index))
    lower = [cell.strip() for row in rows[index + 1 : index + 2] for cell in row if cell.strip()]
    below = _stacked(rows, index, over_years=len(lower) > 1 and all(map(str.isdecimal, lower)))
    if below and len(columns_called(below.names, options.loss_column)) > 1:
        return below
    for header in filter(None, (single, _stacked(rows, index - 1), below)):
        if all(len(columns_called(header.names, name)) == 1 for name in options.columns):
            return header
    return single


def lone_column(rows: Rows) -> Header | None:
    """Find where the numbers start, if the rows are one column of them under at most a heading."""
    head = rows[:ROWS_SEARCHED]
    first = next(
        (i for i, row in enumerate(head) if _width(row) == 1 and any(map(looks_numeric, row))), None
    )
    if first is None or any(_width(row) > 1 for row in head[first:]):
        return None
    # Something like 1O0 just above the numbers is a mistyped loss rather than a heading.
    while first and re.match(r"\W*\d\S*( \w+)?$", "".join(head[first - 1]).strip()):
        first -= 1
    return Header(
        [DEFAULT_COLUMN if cell.strip() else "" for cell in head[first]],
        first,
        first,
        _title(head, first),
    )


def notes_on_lone_column(rows: Rows, header: Header) -> list[str]:
    """Say where a first row could be a heading as well as an amount."""
    if header.first < header.end:
        return []
    if header.end == 0 and "".join(rows[0]).strip() == "0":
        return [
            "Row 1 is 0, and was read as a loss. If it is the heading that pandas gives an unnamed "
            "column, name that column '0'."
        ]
    above = ((number, " ".join(row).strip()) for number, row in enumerate(rows[: header.end], 1))
    return [
        f"Row {number} ({text[:60]!r}) was taken for a heading. If it is a loss, write it as a "
        "number."
        for number, text in above
        if re.search(r"\d", re.sub(r"\b((19|20)\d\d|000s?)\b", "", text))
    ][:1]


def no_such_column(rows: Rows, options: Options) -> InputError:
    """Word the error for a column that is not there, listing those that are."""
    check_limit("columns", max(map(len, rows), default=0), "The table")
    head = [row[:_MOST_LISTED] for row in rows[:ROWS_SEARCHED]]
    header = max(
        head, key=lambda row: sum(bool(c.strip()) and not looks_numeric(c) for c in row), default=()
    )
    names = [" ".join(cell.split())[:60] for cell in header if cell.strip()]
    if options.column is None:
        return InputError(
            "Say which column holds the losses with the option column (--column). Found: "
            f"{', '.join(names)}."
        )
    return unknown_choice("column", options.column, names)


def find_column(names: Sequence[str], wanted: str) -> int:
    """Find a column whatever its case and spacing; an exact match settles a tie."""
    found = columns_called(names, wanted)
    if not found:
        raise unknown_choice("column", wanted, [name for name in names if name][:_MOST_LISTED])
    if len({key(names[index]) for index in found}) > 1:
        choices = " or ".join(repr(names[index].replace(ABOVE, " ")) for index in found)
        raise InputError(f"Several columns have {wanted!r} in their heading. Name {choices}.")
    if len(found) > 1:
        raise InputError(
            f"Columns {' and '.join(str(i + 1) for i in found[:5])} are both called {wanted!r}. "
            "Rename one."
        )
    return found[0]
