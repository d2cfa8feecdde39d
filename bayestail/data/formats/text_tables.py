"""Delimited text as a grid."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import batched, islice, pairwise, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayestail._errors import InputError
from bayestail.data import grid
from bayestail.data.column import Column
from bayestail.data.formats import sources
from bayestail.data.formats.decoding import decode
from bayestail.data.formats.ragged_rows import Record, mend
from bayestail.data.grid import Grid
from bayestail.data.options import Options, as_written

_DELIMITERS = ",;\t|"
# No text holds this character, so a line split at it stays whole.
_NO_DELIMITER = "\x1f"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ROWS_AT_ONCE = 100_000


def _reader(content: bytes, delimiter: str, **dialect: Any) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", **dialect)


def _count_lines(content: bytes) -> int:
    raw, step = np.frombuffer(content, np.uint8), 2**20
    breaks = sum(np.count_nonzero(raw[i : i + step] == ord("\n")) for i in range(0, raw.size, step))
    return int(breaks) + (not content.endswith(b"\n"))


def _head(content: bytes, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):  # The full pass names the line.
        rows.extend(islice(_reader(content, delimiter), grid.ROWS_SEARCHED))
    return rows


def _locate(content: bytes, options: Options, declared: str | None) -> tuple[str, list[str], int]:
    """Find the delimiter, the names of the columns, and the number of rows before the data."""
    heads = {delimiter: _head(content, delimiter) for delimiter in declared or _DELIMITERS}
    found = {each: grid.find_header(rows, options) for each, rows in heads.items()}
    headers = {each: index for each, index in found.items() if index is not None}
    if headers:
        delimiter = max(headers, key=lambda d: len(heads[d][headers[d]]))
        names = [name.strip() for name in heads[delimiter][headers[delimiter]]]
        return delimiter if len(names) > 1 else _NO_DELIMITER, names, headers[delimiter] + 1

    def regular_rows(delimiter: str) -> int:
        widths = Counter(len(row) for row in heads[delimiter] if len(row) > 1)
        return max(widths.values(), default=0)

    likeliest = max(heads, key=regular_rows)
    if options.column is None:
        for delimiter, rows in (
            (_NO_DELIMITER, _head(content, _NO_DELIMITER)),
            (likeliest, heads[likeliest]),
        ):
            start = grid.start_of_lone_column(rows)
            if start is not None and not (
                start
                and delimiter == _NO_DELIMITER
                and _splits_alike(heads[likeliest][start - 1 :])
            ):
                _refuse_two_columns(rows[start:], start, options)
                names = [grid.DEFAULT_COLUMN if cell.strip() else "" for cell in rows[start]]
                return delimiter, names, start
    raise grid.no_such_column(heads[likeliest], options)


def _splits_alike(rows: list[list[str]]) -> bool:
    """Tell whether a heading and the rows under it have the same number of cells, over one."""
    return len(rows) > 1 and len(rows[0]) == len(rows[1]) > 1


def _refuse_two_columns(rows: list[list[str]], start: int, options: Options) -> None:
    """Tell lines such as 2019,500 from amounts with a comma in them."""
    pairs = [re.fullmatch(r"(\d+),\d+", "".join(row)) for row in rows if row]
    if options.decimal is None and all(pairs):
        firsts = [int(pair[1]) for pair in pairs if pair]
        if all(1900 <= first <= 2100 for first in firsts) or all(
            b - a == 1 for a, b in pairwise(firsts)
        ):
            raise InputError(
                f"Row {start + 1} ({''.join(rows[0])!r}) may be two columns or one amount. Add a "
                "header row, or say that the comma is part of the amount with "
                f"{as_written('decimal', ',')}."
            )


def _read_regular(
    content: bytes, start: int, lines: int, delimiter: str, width: int
) -> list[Column] | None:
    """Read from `start` quickly if every line is one row of the right width, or give None."""
    names = [str(index) for index in range(width)]
    sample = _head(content[start : start + 2**18], delimiter)[:-1]
    # Names, and dates that Arrow cannot read, repeat and are quicker to handle once each.
    repeats = [
        not all(grid.looks_numeric(cell) or _ISO_DATE.fullmatch(cell) for cell in cells)
        and (len(set(cells)) < 0.9 * len(cells) or max(map(len, cells)) <= 10)
        for cells in zip_longest(*sample, fillvalue="")
    ]
    types = [pa.dictionary(pa.int32(), pa.string()) if each else pa.string() for each in repeats]
    types = types if len(types) == width else [pa.string()] * width
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(start)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)), check_utf8=False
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
    return [Column(column) for column in table.columns]


def _records(
    body: bytes, delimiter: str, width: int, first_row: int, quoting: int
) -> Iterator[Record]:
    row = first_row - 1
    try:
        for row, cells in enumerate(
            _reader(body, delimiter, strict=True, quoting=quoting), start=first_row
        ):
            for cell in cells:
                if (
                    "\n" in cell
                    and cell.count(delimiter) >= (width - 1) * cell.count("\n")
                    and _holds_rows(cell, delimiter)
                ):
                    raise _QuoteError.at(row, "it swallows the rows after it")
            yield row, cells
    except csv.Error as error:
        raise _QuoteError.at(row + 1, error) from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    return any(map(grid.looks_numeric, cell.replace("\n", delimiter).split(delimiter)))


class _QuoteError(InputError):
    """Quotation marks that do not pair up."""

    @classmethod
    def at(cls, row: int, detail: object) -> "_QuoteError":
        return cls(
            f"A quotation mark in row {row} is not closed properly ({detail}). Close or remove "
            "it, or export the file again."
        )


def _read_irregular(records: Iterator[Record], width: int) -> tuple[list[Column], Any]:
    chunks, rows = [], []
    for batch in batched(records, _ROWS_AT_ONCE):
        rows.append(np.array([row for row, _ in batch]))
        padded = [cells + [""] * (width - len(cells)) for _, cells in batch]
        chunks.append([pa.array([cells[i] for cells in padded]) for i in range(width)])
    columns = [Column(pa.chunked_array(column)) for column in zip(*chunks, strict=True)]
    return columns, np.concatenate(rows)


def read_text(content: bytes, options: Options) -> Grid:
    """Find the table in delimited text."""
    content, guessed = decode(content, options)
    sources.check_rows(line_count := _count_lines(content))
    declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', content, re.IGNORECASE)
    if declared:  # blanked rather than cut, so that rows keep their numbers
        content = content[declared.end() - 1 :]
    delimiter, names, skipped = _locate(
        content, options, options.delimiter or (declared and declared[1].decode())
    )
    preamble = _reader(content, delimiter)
    for _ in islice(preamble, skipped):
        pass
    lines = io.BytesIO(content)
    for _ in range(preamble.line_num):
        lines.readline()
    start = lines.tell()
    if not re.compile(rb"\S").search(content, start):
        raise InputError("There are no rows under the header. Check the export that made the file.")
    notes: list[str] = []
    if columns := _read_regular(content, start, line_count, delimiter, len(names)):
        rows = np.arange(skipped + 1, skipped + 1 + len(columns[0]), dtype=np.int32)
    else:

        def read(quoting: int) -> tuple[list[Column], Any]:
            records = _records(content[start:], delimiter, len(names), skipped + 1, quoting)
            return _read_irregular(mend(records, names, delimiter, options, notes), len(names))

        try:
            columns, rows = read(csv.QUOTE_MINIMAL)
        except _QuoteError:
            # Tab-separated exports often quote nothing, and then a quotation mark is just text.
            if delimiter != "\t":
                raise
            columns, rows = read(csv.QUOTE_NONE)
    # A lone column gets quotes only from a program that separates with commas.
    hint: str | None = delimiter
    if delimiter == _NO_DELIMITER:
        hint = "," if re.search(rb'(?m)^"[^"]*,', content[: start + 2**16]) else None
    return Grid(names, columns, rows, delimiter=hint, notes=notes, guessed_encoding=guessed)
