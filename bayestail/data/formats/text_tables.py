"""Text as a grid."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import batched, groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayestail._errors import InputError
from bayestail._limits import LIMITS, check_limit
from bayestail.data import headers
from bayestail.data.column import Column, ParsedColumn
from bayestail.data.formats.aligned_text import aligned_records
from bayestail.data.formats.decoding import decode
from bayestail.data.formats.ragged_rows import Record, has_row_names, mend
from bayestail.data.formats.text_layout import (
    NO_DELIMITER,
    Layout,
    csv_reader,
    find_layout,
)
from bayestail.data.grid import Grid, list_rows, looks_dated, looks_numeric
from bayestail.data.options import Options, as_written

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_PLAIN, _DECIMAL = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?"), re.compile(r"\d{4}|\.\d\d?$")
_ROWS_AT_ONCE, _SHORT = 100_000, 10_000


def _count_lines(content: bytes) -> int:
    raw, step = np.frombuffer(content, np.uint8), 2**20
    breaks = [np.count_nonzero(raw[i : i + step] == ord("\n")) for i in range(0, raw.size, step)]
    unbroken = (len(list(run)) for has_break, run in groupby(breaks, bool) if not has_break)
    check_limit("line", step * max(unbroken, default=0), "A line of the file")
    return int(sum(breaks)) + (not content.endswith(b"\n"))


def _arrow_type(cells: Sequence[str], is_loss: bool, parse: bool) -> Any:
    """Choose how Arrow is to read a column, from its first cells."""
    if all(map(_ISO_DATE.fullmatch, cells)):
        return pa.date32() if parse else pa.string()
    # Some amount has to show that a point is a decimal mark.
    if is_loss and parse and all(map(_PLAIN.fullmatch, cells)) and any(map(_DECIMAL.search, cells)):
        return pa.float64()
    # Names, and dates that Arrow cannot read, repeat and are quicker to handle once each.
    repeats = len(set(cells)) < 0.9 * len(cells) or max(map(len, cells)) <= 10
    is_name = repeats and not all(map(looks_numeric, cells))
    return pa.dictionary(pa.int32(), pa.string()) if is_name else pa.string()


def _read_regular(
    content: bytes, start: int, lines: int, delimiter: str, types: list[Any]
) -> list[Column] | None:
    """Read from `start` quickly if every line is one row of these types, or give None."""
    names = [str(index) for index in range(len(types))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(start)),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=min(max(len(content) // 8, 2**18), 2**22)
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)),
                check_utf8=False,
                null_values=[""],
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != lines - content.count(b"\n", 0, start):
        return None
    # Arrow would keep a quote that follows a space, and pass one that is never closed.
    last_line = content[content.rfind(b"\n", 0, -1) + 1 :]
    if b'"' in content and (f'{delimiter} "'.encode() in content or last_line.count(b'"') % 2):
        return None
    parsed = (pa.date32(), pa.float64())
    return [(ParsedColumn if each.type in parsed else Column)(each) for each in table.columns]


def _holds_row(cell: str, cells: list[str], delimiter: str) -> bool:
    """Tell whether a line inside a quoted cell is built like the row that the cell is in."""

    def build(row: list[str]) -> list[bool]:
        return [looks_numeric(each) or looks_dated(each) for each in row]

    lines = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(line) == len(cells) and build(line) == build(cells) for line in lines) and any(
        build(cells)
    )


def _records(
    body: bytes, delimiter: str, first_row: int, quoting: int, notes: list[str]
) -> Iterator[Record]:
    row, swallowing = first_row - 1, []
    most = csv.field_size_limit(max(csv.field_size_limit(), LIMITS["line"].most))
    try:
        rows = csv_reader(body, delimiter, strict=True, quoting=quoting)
        for row, cells in enumerate(rows, start=first_row):
            if any("\n" in cell and _holds_row(cell, cells, delimiter) for cell in cells):
                swallowing.append(row)
            yield row, cells
    except csv.Error as error:
        raise _QuoteError.at(row + 1, error) from None
    finally:
        csv.field_size_limit(most)
    if swallowing and delimiter == "\t":
        raise _QuoteError.at(swallowing[0], "it swallows the rows after it")
    if swallowing:
        notes.append(
            f"A quoted cell holds lines that look like rows of losses ({list_rows(swallowing)}). "
            "They were not counted. If they are losses, remove the quotation marks."
        )


class _QuoteError(InputError):
    """Quotation marks that do not pair up."""

    @classmethod
    def at(cls, row: int, detail: object) -> "_QuoteError":
        return cls(
            f"A quotation mark in row {row} is not closed properly ({detail}). Close or remove "
            "it, or export the file again."
        )


def _read_irregular(records: Iterator[Record], width: int) -> tuple[list[Column], Any]:
    chunks, rows, padding = [], [], 0
    for batch in batched(records, _ROWS_AT_ONCE):
        padding += sum(max(width - 10 * max(len(cells), 1), 0) for _, cells in batch)
        check_limit("padding", padding, "The table")
        rows.append(np.array([row for row, _ in batch]))
        padded = [cells + [""] * (width - len(cells)) for _, cells in batch]
        chunks.append([pa.array([cells[i] for cells in padded]) for i in range(width)])
    columns = [Column(pa.chunked_array(column)) for column in zip(*chunks, strict=True)]
    return columns, np.concatenate(rows)


def _read_delimited(
    content: bytes, layout: Layout, lines: int, options: Options, notes: list[str]
) -> tuple[list[Column], Any]:
    delimiter, names, skipped = layout.delimiter, layout.header.names, layout.header.end
    preamble = csv_reader(content, delimiter)
    for _ in islice(preamble, skipped):
        pass
    stream = io.BytesIO(content)
    for _ in range(preamble.line_num):
        stream.readline()
    start = stream.tell()
    loss = headers.find_column(names, options.loss_column) if options.decimal != "," else None
    firsts = list(zip(*(row for row in layout.sample if len(row) == len(names)), strict=True))
    # In a short file speed is no matter, and errors can quote each cell as it was written.
    attempts = (True, False) if lines > _SHORT else (False,)
    for parse in attempts if firsts else ():
        types = [_arrow_type(cells, index == loss, parse) for index, cells in enumerate(firsts)]
        if columns := _read_regular(content, start, lines, delimiter, types):
            return columns, np.arange(skipped + 1, skipped + 1 + len(columns[0]), dtype=np.int32)

    def read(quoting: int) -> tuple[list[Column], Any]:
        records = _records(content[start:], delimiter, skipped + 1, quoting, notes)
        mended = mend(records, names, layout.sample, delimiter, options, notes)
        return _read_irregular(mended, len(names))

    try:
        return read(csv.QUOTE_MINIMAL)
    except _QuoteError:
        # Tab-separated exports often quote nothing, and then a quotation mark is just text.
        if delimiter != "\t":
            raise
        return read(csv.QUOTE_NONE)


def _check_split_amounts(grid: Grid, options: Options) -> None:
    """Refuse 1,500 without quotes, whose thousands have landed in the next column."""
    loss = headers.find_column(grid.names, options.loss_column)
    after = grid.columns[loss + 1] if loss + 1 < len(grid.columns) else None
    if (
        after is None
        or after.days is not None
        or not (after.has_words or not after.filled.all() or len(after[0]) == 3)
    ):
        return
    if not (is_rest := after.matches(r"^\d{3}(\.\d+)?$")).any():
        return
    is_split = is_rest & grid.columns[loss].matches(r"^\W*[1-9]\d{0,2}$")
    has_other_numbers = (after.matches(r"^[-\d.]+$") & ~is_split).any()
    is_telling = after.matches(r"\pL").any() or (after.matches("^0") & is_split).any()
    is_split &= ~np.isin(grid.rows, list(options.skip_rows))
    if is_split.any() and is_telling and not has_other_numbers:
        index = is_split.argmax()
        raise InputError(
            f"The amount in {grid.cite(loss, index)} may go on in the next cell "
            f"({after[index]!r}). Put amounts that hold a comma in quotes, or say that every comma "
            f"ends a cell with {as_written('delimiter', ',')}."
        )


def read_text(content: bytes, options: Options) -> Grid:
    """Find the table in text."""
    content, guessed = decode(content, options)
    check_limit("rows", lines := _count_lines(content), "The table")
    declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', content, re.IGNORECASE)
    if declared:  # blanked rather than cut, so that rows keep their numbers
        content = content[declared.end() - 1 :]
    layout = find_layout(content, options, options.delimiter or (declared and declared[1].decode()))
    header, notes = layout.header, list(layout.notes)
    if lines <= headers.ROWS_SEARCHED and not any("".join(row).strip() for row in layout.sample):
        raise InputError("There are no rows under the header. Check the export that made the file.")
    if has_row_names(header.names, layout.sample, header.end + 1, layout.delimiter, options):
        layout = replace(layout, header=replace(header, names=["", *header.names]))
        if not options.long_rows:
            notes.append(
                "Each row has one cell more than the header, and its first was taken as the row's "
                f"name. Confirm that with {as_written('long_rows', 'row-names')}."
            )
    names = layout.header.names
    if layout.split:
        body = islice(io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace"), header.end, None)
        lined_up = (line.rstrip("\n") for line in body)
        records = aligned_records(lined_up, layout.split, len(names), header.end + 1, options)
        columns, rows = _read_irregular(records, len(names))
    else:
        columns, rows = _read_delimited(content, layout, lines, options, notes)
    hint: str | None = layout.delimiter
    if hint == NO_DELIMITER:  # a lone column gets quotes only from a program that writes commas
        hint = "," if re.search(rb'(?m)^"[^"\n]*,', content[: 2**17]) else None
    grid = Grid(
        names, columns, rows, hint, notes, guessed, origin=[str(header)], title=header.title
    )
    if layout.delimiter == "," and not options.delimiter:
        _check_split_amounts(grid, options)
    return grid
