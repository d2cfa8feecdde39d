"""How the lines of a text file split into cells, and where its header is."""

import contextlib
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

from bayestail._errors import InputError
from bayestail.data import headers
from bayestail.data.formats.aligned_text import Splitter, by_wide_gaps, by_words, find_alignment
from bayestail.data.headers import ROWS_SEARCHED, Header, Rows
from bayestail.data.options import Options, as_written

_DELIMITERS = ",;\t|"
# No text holds this character, so a line split at it stays whole.
NO_DELIMITER = "\x1f"
_HEAD_BYTES = 2**22
_LONGEST_ALIGNED = 5000


@dataclass(frozen=True)
class Layout:
    """A header with the first rows under it. `split` is for lines that have no delimiter."""

    delimiter: str
    header: Header
    sample: Rows
    split: Splitter | None = None
    notes: tuple[str, ...] = ()


def csv_reader(content: bytes, delimiter: str, **dialect: Any) -> Any:
    """Read rows of cells from UTF-8."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", **dialect)


def _first_rows(head: bytes, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):  # the full pass names the line
        rows.extend(islice(csv_reader(head, delimiter), ROWS_SEARCHED))
    return rows


def _lines(head: bytes) -> list[str]:
    lines = islice(io.BytesIO(head), ROWS_SEARCHED)
    return [line[:_LONGEST_ALIGNED].rstrip(b"\n").decode(errors="replace") for line in lines]


def _aligned(head: bytes, options: Options, *, tabs_only: bool = False) -> Layout | None:
    lines = _lines(head)
    if not (found := find_alignment(lines, options, tabs_only=tabs_only)):
        return None
    split, header = found
    rows = [split(line) for line in lines[header.end :]]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    notes = ("The rows agree with the header only if several tabs in a row count as one.",)
    sample = [row for row in rows if len(row) == usual]
    return Layout(" ", header, sample, split, notes if tabs_only else ())


def _has_gaps(layout: Layout) -> bool:
    """Tell whether runs of the delimiter may be why some rows disagree with the header."""
    names, rows = layout.header.names, [row for row in layout.sample if len(row) > 1]
    has_runs = any(not a and b for row in (names, *rows) for a, b in pairwise(row))
    return has_runs and any(len(row) != len(names) for row in rows)


def _splits_alike(rows: Rows) -> bool:
    """Tell whether a heading and the rows under it have the same number of cells, over one."""
    return len(rows) > 1 and len(rows[0]) == len(rows[1]) > 1


def _refuse_two_columns(rows: Rows, start: int, options: Options) -> None:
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


def _numbered(head: bytes, header: Header, options: Options) -> Layout | None:
    """Take one column with R's or pandas's row names before it."""
    rows = [by_words(line) for line in _lines(head)[header.end :] if line.strip()]
    firsts = [row[0] for row in rows if len(row) == 2]
    counts_up = any(firsts == [str(n) for n in range(i, i + len(rows))] for i in (0, 1))
    if header.end and len(rows) > 1 and (counts_up or options.long_rows == "row-names"):
        return Layout(" ", header, rows, by_words)
    return None


def _lone(head: bytes, delimiter: str, delimited: Rows, options: Options) -> Layout | None:
    """Take the file as one column, unless its heading splits just as its rows do."""
    for each, rows in ((NO_DELIMITER, _first_rows(head, NO_DELIMITER)), (delimiter, delimited)):
        if not (header := headers.lone_column(rows)):
            continue
        start = header.end
        if start and each == NO_DELIMITER:
            is_one_word = len(by_words(_lines(head)[start - 1])) == 1
            if is_one_word and (numbered := _numbered(head, header, options)):
                return numbered
            words = [by_words("".join(row)) for row in rows[start - 1 :] if row]
            is_table = all(len(w) == len(words[0]) and w[0].isdecimal() for w in words[1:])
            if is_table and _splits_alike(words):
                may_be_thousands = all(len(cells[-1].partition(".")[0]) == 3 for cells in words[1:])
                if may_be_thousands or not (aligned := _aligned(head, options)):
                    raise headers.no_such_column(words, options)
                return aligned
            if _splits_alike(delimited[start - 1 :]):
                continue
        _refuse_two_columns(rows[start:], start, options)
        return Layout(
            each, header, rows[start:], notes=(*headers.notes_on_lone_column(rows, header),)
        )
    return None


def find_layout(content: bytes, options: Options, declared: str | None) -> Layout:
    """Choose the delimiter under which the header has the most cells."""
    head = content[: content.find(b"\n", _HEAD_BYTES) + 1 or None]
    present = [each for each in _DELIMITERS if each.encode() in head]
    heads = {each: _first_rows(head, each) for each in declared or present or _DELIMITERS[0]}

    def regular_rows(delimiter: str) -> int:
        widths = Counter(len(row) for row in heads[delimiter] if len(row) > 1)
        return max(widths.values(), default=0)

    layouts = [
        Layout(delimiter, header, rows[header.end :])
        for delimiter, rows in heads.items()
        if (header := headers.find_header(rows, options))
    ]
    if layouts:
        layout = max(layouts, key=lambda each: len(each.header.names))
        is_lone = len(layout.header.names) == 1
        if is_lone and (numbered := _numbered(head, layout.header, options)):
            return numbered
        if is_lone and not options.long_rows:
            whole = _first_rows(head, NO_DELIMITER)[layout.header.end :]
            is_numbered = whole and re.match(r"\d+( {2}|\t)", "".join(whole[0]))
            aligned = _aligned(head, options) if is_numbered else None
            return aligned or Layout(NO_DELIMITER, layout.header, whole)
        if layout.delimiter in " \t" and _has_gaps(layout) and not options.short_rows:
            return _aligned(head, options, tabs_only=layout.delimiter == "\t") or layout
        return layout
    likeliest = max(heads, key=regular_rows)
    rows = heads[likeliest]
    found = _lone(head, likeliest, rows, options) if options.column is None else None
    is_delimited = regular_rows(likeliest) > 1 and len(max(rows, key=len)) == len(rows[0])
    if not found and declared in (None, " ") and not (is_delimited and likeliest in ",;|"):
        found = _aligned(head, options)
        if not regular_rows(likeliest):
            wide, narrow = (list(map(split, _lines(head))) for split in (by_wide_gaps, by_words))
            rows = wide if _splits_alike(wide) else narrow if _splits_alike(narrow) else rows
    if not found:
        raise headers.no_such_column(rows, options)
    return found
