"""Rows of text with more or fewer cells than the header. None is aligned without a word."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from bayestail._errors import InputError
from bayestail._formatting import counted
from bayestail.data.grid import key, list_rows, looks_dated, looks_numeric
from bayestail.data.headers import Rows, find_column
from bayestail.data.options import Options, as_written

type Record = tuple[int, list[str]]

_FOOTNOTE = (
    r"(?i)^([*†©]|# |(sources?|notes?|quelle|hinweis|remarks?) ?:|"
    r"(generated|exported|printed) (on|by|at|from)\b)"
)
_SUM = r"(?i)total|sum|mean|average|count"
_IDENTIFIER = r"(id|no|nr|number|claim|event|ref|row)\W*$"
# This many sets of short rows do not all add up to whole rows by chance.
_CONVINCING_JOINS = 5


def is_footnote(text: str) -> bool:
    """Tell whether a row starts as a footnote does, so that its delimiters are punctuation."""
    return bool(re.match(_FOOTNOTE, text.strip()))


def _joined(pieces: Sequence[Record]) -> Record:
    cells = list(pieces[0][1])
    for _, (first, *rest) in ((row, piece or [""]) for row, piece in pieces[1:]):
        cells[-1] += " " + first
        cells += rest
    return pieces[0][0], cells


def _broken_rows(run: list[Record], width: int) -> list[slice]:
    """Find consecutive short rows that make up exactly one row of the full width."""
    found, start = [], 0
    while start < len(run):
        end, cells = start + 1, len(run[start][1])
        while len(run[start][1]) > 1 and cells < width and end < min(len(run), start + 100):
            cells, end = cells + max(len(run[end][1]) - 1, 0), end + 1
        if cells == width:
            found.append(slice(start, end))
        start = end if cells == width else start + 1
    return found


def has_row_names(
    names: Sequence[str], sample: Rows, first_row: int, delimiter: str, options: Options
) -> bool:
    """Tell whether every row starts with a cell that has no heading, or ask."""
    rows = [row for row in sample if len(row) > 1]
    if options.long_rows or not rows or any(len(row) != len(names) + 1 for row in rows):
        return options.long_rows == "row-names"
    loss, firsts = find_column(names, options.loss_column), [row[0].strip() for row in rows]
    numbers = [int(first) for first in firsts if first.isdecimal() and len(first) < 10]
    counts_up = len(numbers) == len(rows) and numbers == sorted(set(numbers)) and numbers[0] < 1000
    may_be_names = counts_up and any(looks_numeric(row[loss + 1]) for row in rows)
    if not any(row[-1].strip() for row in rows):
        # With commas, R gives its row names a heading.
        if not may_be_names or (delimiter == "," and re.search(_IDENTIFIER, key(names[0]))):
            return False
    elif may_be_names and delimiter != ",":
        return True
    raise InputError(
        f"Row {first_row} has {len(names) + 1} cells under {len(names)} columns "
        f"({' '.join(rows[0])[:80]!r}), as have the rows after it. If the first cell is the row's "
        f"name, use {as_written('long_rows', 'row-names')}; if the last is surplus, use "
        f"{as_written('long_rows', 'trim')}; if a cell holds the delimiter, put it in quotes."
    )


def _kind(cell: str) -> str:
    return "date" if looks_dated(cell) else "number" if looks_numeric(cell) else "text"


class _OddRows:
    """Checks each row whose count of cells is not the header's against the rows whose count is."""

    def __init__(
        self, names: Sequence[str], sample: Rows, delimiter: str, options: Options
    ) -> None:
        self._names, self._delimiter, self._options = names, delimiter, options
        self._loss = find_column(names, options.loss_column)
        named = max(index for index, name in enumerate(names) if name) + 1
        widths = {len(row) for row in sample if len(row) >= len(names)}
        # A delimiter at the end of every row, or of the header alone, shifts nothing.
        self._usual = {*range(named, len(names) + 1), min(widths, default=named)}
        full = (row for row in sample if len(row) in self._usual)
        columns = zip_longest(*full, fillvalue="")
        self._kinds = [{_kind(cell) for cell in cells if cell.strip()} for cells in columns]
        self.are_most = 2 * sum(1 < len(row) < named for row in sample) > len(sample)
        self.aligned: list[int] = []

    def _is_shifted(self, cells: Sequence[str]) -> bool:
        if not self._kinds:
            return not all(self._names[: len(cells)])
        return any(
            len(kinds) == 1 and cell.strip() and {_kind(cell), *kinds} > {"number"}
            for cell, kinds in zip(cells, self._kinds, strict=False)
        )

    def check(self, row: int, cells: Sequence[str]) -> None:
        width, delimiter, options = len(self._names), self._delimiter, self._options
        is_long = len(cells) > width
        overflows = is_long and any(cell.strip() for cell in cells[width:])
        pair = delimiter.join(cells[self._loss : self._loss + 2])
        may_be_split = re.fullmatch(r"\W*\d{1,3},\d{3}(\.\d+)?", pair)
        if len(cells) == width and may_be_split and not options.short_rows:
            raise InputError(
                f"Row {row} has more cells than most ({delimiter.join(cells)[:80]!r}), so {pair!r} "
                f"may be one amount. Put it in quotes, or use {as_written('short_rows', 'pad')}."
            )
        if (len(cells) in self._usual and not overflows) or not cells or is_footnote(cells[0]):
            return
        if (options.long_rows == "trim") if is_long else (options.short_rows == "pad"):
            return
        has_amount = len(cells) > self._loss and looks_numeric(cells[self._loss])
        is_split = is_long and may_be_split
        is_record = has_amount or (len(cells) > 1 and not re.search(_SUM, " ".join(cells)))
        if overflows or is_split or (is_record and self._is_shifted(cells)):
            cause = (
                f"a cell probably holds an unquoted {delimiter!r}. Put that cell in quotes"
                if is_long
                else f"its cells may have shifted. If not, use {as_written('short_rows', 'pad')}"
            )
            raise InputError(
                f"Row {row} has {len(cells)} cells under {width} columns "
                f"({delimiter.join(cells)[:80]!r}): {cause}, or leave the row out with "
                f"{as_written('skip_rows', [row])}."
            )
        if has_amount:
            self.aligned.append(row)


def _with_breaks_joined(
    records: Iterator[Record], width: int, loss: int, options: Options, notes: list[str]
) -> Iterator[Record]:
    """Pass rows on, joining those that a line break inside a cell has split."""
    skipped, strays, full = set(options.skip_rows), 0, 0
    run: list[Record] = []
    joins: list[Record] = []

    def flush() -> Iterator[Record]:
        nonlocal strays
        position = 0
        for part in () if options.short_rows == "pad" else _broken_rows(run, width):
            pieces = [cells for _, cells in run[part] if cells]
            if options.short_rows is None and all(
                len(c) > loss and looks_numeric(c[loss]) for c in pieces
            ):
                continue  # each has an amount of its own, so they are merely short
            yield from run[position : part.start]
            yield _joined(run[part])
            strays += sum(len(cells) > 1 for _, cells in run[position : part.start])
            joins.append(run[part.start])
            position = part.stop
        strays += sum(len(cells) > 1 for _, cells in run[position:])
        yield from run[position:]
        run.clear()

    for row, cells in records:
        if len(cells) < width and row not in skipped:
            run.append((row, cells))
            continue
        if run:
            yield from flush()
        full += 1
        yield row, cells
    yield from flush()
    if not joins:
        return
    if options.short_rows is None and (strays or not _CONVINCING_JOINS <= len(joins) <= full):
        row, cells = joins[0]
        raise InputError(
            f"Row {row} stops after {len(cells)} of {width} cells, at {cells[-1][-40:]!r}. If a "
            "line break inside that cell has split the row, use "
            f"{as_written('short_rows', 'join')}; if the missing cells are just empty, use "
            f"{as_written('short_rows', 'pad')}."
        )
    notes.append(
        f"Joined {counted(len(joins), 'row')} that a line break inside a cell had split, the "
        f"first at row {joins[0][0]}."
    )


def mend(
    records: Iterator[Record],
    names: Sequence[str],
    sample: Rows,
    delimiter: str,
    options: Options,
    notes: list[str],
) -> Iterator[Record]:
    """Pass on rows that can be set under the header. `sample` holds the first of them."""
    odd, skipped = _OddRows(names, sample, delimiter, options), set(options.skip_rows)
    loss = find_column(names, options.loss_column)
    for row, cells in _with_breaks_joined(records, len(names), loss, options, notes):
        if (len(cells) != len(names) or odd.are_most) and row not in skipped:
            odd.check(row, cells)
        yield row, cells
    if odd.aligned:
        notes.append(
            f"Took the cells of {counted(len(odd.aligned), 'row')} from the left, though the "
            f"header has more or fewer ({list_rows(odd.aligned)}). Confirm that with "
            f"{as_written('short_rows', 'pad')} or {as_written('long_rows', 'trim')}."
        )
