"""Columns that are lined up with spaces or tabs, and have no one delimiter."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

from bayestail._errors import InputError
from bayestail.data.formats.ragged_rows import Record, is_footnote
from bayestail.data.grid import key
from bayestail.data.headers import Header, find_header
from bayestail.data.options import Options, as_written

type Splitter = Callable[[str], list[str]]

_RULE = re.compile(r"[-=_+|\s]*")
_SUMMARY = re.compile(r"(?i)\W*((grand|sub)\W?)?(total|sum)\W+\S+$|\W*\d+ rows\b|\D*$")


def _cells(pattern: str, line: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(rf'"([^"]*)"|({pattern})', line)]


by_tabs = partial(_cells, r"[^\t]+")
by_wide_gaps = partial(_cells, r"[^ \t]+(?: [^ \t]+)*")
by_words = partial(_cells, r"[^ \t]+")


def _is_row(line: str) -> bool:
    return not (_RULE.fullmatch(line) or is_footnote(line))


def _by_position(lines: Sequence[str], options: Options, gap: int) -> Splitter:
    """Cut where the header and every row have a gap, so that a blank cell keeps its place."""
    wanted = key(options.loss_column)
    first = next((index for index, line in enumerate(lines) if wanted in key(line)), 0)
    used = {i for line in filter(_is_row, lines[first:]) for i, c in enumerate(line) if c != " "}
    cuts = [before + 1 for before, after in pairwise(sorted(used)) if after - before > gap]
    spans = list(pairwise([0, *cuts, None]))
    is_named = all(lines[first][start:end].strip() for start, end in spans[1:])

    def split(line: str) -> list[str]:
        if not is_named or any(line[cut : cut + 1].strip() for cut in cuts):
            return [line]
        return [line[start:end].strip().strip('"') for start, end in spans]

    return split


def find_alignment(
    lines: Sequence[str], options: Options, *, tabs_only: bool = False
) -> tuple[Splitter, Header] | None:
    """Find the way of splitting lines under which the most rows agree with the header."""
    splitters: list[Splitter] = [by_tabs]
    if not tabs_only:
        splitters = [by_wide_gaps, *(_by_position(lines, options, gap) for gap in (2, 1)), by_words]
    best, least = None, 1.0 if tabs_only else 0.5
    for split in splitters:
        if not (header := find_header(list(map(split, lines)), options)):
            continue
        rows = (line for line in lines[header.end :] if _is_row(line) and not _SUMMARY.match(line))
        counts = [len(split(line)) - len(header.names) for line in rows]
        # With row names, every row has one cell more.
        surplus = (0, 1) if len(header.names) > 1 else (1,)
        share = max(map(counts.count, (0,) if tabs_only else surplus)) / max(len(counts), 1)
        if share >= least:
            best, least = (split, header), share + 1e-9
    return best


def aligned_records(
    lines: Iterator[str], split: Splitter, width: int, first_row: int, options: Options
) -> Iterator[Record]:
    """Split each line. One with other cells than the header cannot be placed."""
    for row, line in enumerate(lines, start=first_row):
        cells = [] if _RULE.fullmatch(line) else split(line)
        if cells and len(cells) != width:
            if _is_row(line) and not _SUMMARY.match(line) and row not in options.skip_rows:
                raise InputError(
                    f"Row {row} ({line.strip()[:80]!r}) does not split into the {width} columns of "
                    "the header. Write NA in its blank cells and quote those with a space, or "
                    f"leave it out with {as_written('skip_rows', [row])}."
                )
            cells = [line, *[""] * (width - 1)]
        yield row, cells
