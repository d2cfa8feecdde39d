"""Rows of text with more or fewer cells than the header."""

import re
from collections.abc import Iterator, Sequence

from bayestail._errors import InputError
from bayestail._formatting import counted
from bayestail.data.grid import DEFAULT_COLUMN, find_column, looks_numeric
from bayestail.data.options import Options, as_written

type Record = tuple[int, list[str]]

FOOTNOTE = (
    r"(?i)^([*†©]|# |(sources?|notes?|quelle|hinweis|remarks?) ?:|"
    r"(generated|exported|printed) (on|by|at|from)\b)"
)
# This many sets of short rows do not all add up to whole rows by chance.
_CONVINCING_JOINS = 5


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


def _check_long(record: Record, names: Sequence[str], loss: int, delimiter: str) -> None:
    row, cells = record
    overflow = any(cell.strip() for cell in cells[len(names) :])
    pair = ",".join(cells[loss : loss + 2])
    split = delimiter == "," and re.fullmatch(r"\W*\d{1,3},\d{3}(\.\d+)?", pair)
    if overflow or (split and len(cells) > len(names) and names[-1]):
        raise InputError(
            f"Row {row} has {len(cells)} cells under {len(names)} columns "
            f"({delimiter.join(cells)[:80]!r}): a cell probably holds an unquoted {delimiter!r}. "
            f"Put that cell in quotes, or leave the row out with {as_written('skip_rows', [row])}."
        )


def mend(
    records: Iterator[Record],
    names: Sequence[str],
    delimiter: str,
    options: Options,
    notes: list[str],
) -> Iterator[Record]:
    """Pass rows on, joining those that a line break inside a cell has split."""
    width, loss = len(names), find_column(names, options.column or DEFAULT_COLUMN)
    skipped, strays, full = set(options.skip_rows), 0, 0
    run: list[Record] = []
    joins: list[Record] = []
    usual_width: int | None = None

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
        if row in skipped:
            yield from flush()
            yield row, cells[:width]
        elif len(cells) < width:
            run.append((row, cells))
        else:
            if run:
                yield from flush()
            usual_width = min(usual_width or len(cells), len(cells))
            if (
                len(cells) > width
                and (len(cells) > usual_width or any(cells[width:]))
                and not _is_footnote(cells)
            ):
                _check_long((row, cells), names, loss, delimiter)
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


def _is_footnote(cells: Sequence[str]) -> bool:
    """Tell whether a row starts as a footnote does, so that its delimiters are punctuation."""
    return bool(re.match(FOOTNOTE, cells[0].strip()))
