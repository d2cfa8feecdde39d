"""The sheet of a workbook that holds the losses, as a grid."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayestail._errors import InputError, unknown_choice
from bayestail._limits import check_limit
from bayestail.data import headers
from bayestail.data.column import Column
from bayestail.data.formats.frames import as_text, mixed_column
from bayestail.data.formats.signatures import not_read
from bayestail.data.formats.xlsx_cells import OVERSIZED, UNCALCULATED, prepared
from bayestail.data.grid import Grid, key, looks_numeric
from bayestail.data.headers import Header
from bayestail.data.options import Options, as_written

NEVER_CALCULATED = (
    "is a formula that was never calculated. Open the workbook in a spreadsheet, recalculate it "
    "and save it."
)
_XLS_DIMENSIONS = re.compile(rb"(?s)\0\x02\x0e\0..\0\0(..[\0\x01]\0).\0(.\0|\0\x01)\0\0")
_OTHER_DOCUMENTS = {
    b"word/document.xml": "a Word document",
    b"ppt/presentation.xml": "a PowerPoint file",
    b"opendocument.text": "a text document",
    "WordDocument".encode("utf-16-le"): "a Word document",
    "EncryptedPackage".encode("utf-16-le"): "a workbook with a password",
}


@dataclass(frozen=True)
class _Sheet:
    """The cells of a sheet, its merged ranges, and why it could not be read, if so."""

    rows: list[list[Any]]
    merged: list[tuple[tuple[int, int], tuple[int, int]]]
    fault: str = ""

    @property
    def head(self) -> list[list[str]]:
        return [list(map(as_text, row)) for row in self.rows[: headers.ROWS_SEARCHED]]


def _check_span(name: str, height: int, width: int, size: int) -> None:
    # In any format, a cell takes more than a byte.
    check_limit(
        "padding",
        height * width - 10 * size,
        f"{name}, which reaches to row {height:,} and column {width:,},",
    )


def _checked_xls(content: bytes) -> bytes:
    """Read the size that each sheet declares, since opening the file lays them all out."""
    for height, width in map(re.Match.groups, _XLS_DIMENSIONS.finditer(content)):
        rows, columns = (int.from_bytes(each, "little") for each in (height, width))
        _check_span("A sheet", rows, columns, len(content))
    return content


def _read_sheet(workbook: Any, name: str, size: int) -> _Sheet:
    sheet = workbook.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    _check_span(f"Sheet {name!r}", last_row + 1, last_column + 1, size)
    try:
        rows = sheet.to_python(skip_empty_area=False)
    except BaseException as error:  # a panic in Rust is no Exception
        if type(error).__name__ not in ("PanicException", "OverflowError"):
            raise
        return _Sheet([], [], f"Sheet {name!r} has a date or duration that is out of range")
    if rows and rows[0] and str(rows[0][0]).startswith(OVERSIZED):
        limit, corner = rows[0][0][1:].split()
        check_limit(limit, np.inf, f"Sheet {name!r}, which reaches to cell {corner},")
    return _Sheet(rows, sheet.merged_cell_ranges or [])


def _read_sheets(content: bytes, wanted: str | None) -> dict[str, _Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        safe = prepared(content) if content.startswith(b"PK") else _checked_xls(content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(safe))
        names = [n for n in workbook.sheet_names if wanted is None or key(n) == key(wanted)]
        if not names:
            raise unknown_choice("sheet", wanted, workbook.sheet_names)
        return {name: _read_sheet(workbook, name, len(safe)) for name in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        for mark, what in _OTHER_DOCUMENTS.items():
            if mark in content:
                raise not_read("The file", what) from None
        raise InputError(
            f"The file is damaged, protected or not a workbook ({error}). Save it again as xlsx."
        ) from None


def _has_amounts(head: list[list[str]], header: Header, options: Options) -> bool:
    column = headers.columns_called(header.names, options.loss_column)[0]
    return any(looks_numeric(row[column]) for row in head[header.end :])


def _choose(sheets: dict[str, _Sheet], options: Options) -> tuple[str, Header]:
    heads = {name: sheet.head for name, sheet in sheets.items()}
    found = {
        n: header for n, head in heads.items() if (header := headers.find_header(head, options))
    }
    # A sheet of notes may mention the column too, but has no numbers under it.
    found = {n: h for n, h in found.items() if _has_amounts(heads[n], h, options)} or found
    if not found and options.column is None:
        found = {n: header for n, head in heads.items() if (header := headers.lone_column(head))}
    if len(found) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, found))} all have the column of losses. Choose "
            f"one, as in {as_written('sheet', next(iter(found)))}."
        )
    if found:
        return found.popitem()
    for fault in (sheet.fault for sheet in sheets.values() if sheet.fault):
        raise InputError(f"{fault}. Correct it, or save the workbook as xlsx.")
    raise headers.no_such_column(max(heads.values(), key=lambda head: sum(map(len, head))), options)


def _column(cells: tuple[Any, ...]) -> Column:
    if cells.count("") == len(cells):
        return Column.of(cells)
    is_formula = np.array([isinstance(c, str) and c.startswith(UNCALCULATED) for c in cells])
    if is_formula.any():
        cells = tuple(c[1:] if marked else c for c, marked in zip(cells, is_formula, strict=True))
    column = mixed_column(cells)
    column.faults[NEVER_CALCULATED] = is_formula
    return column


def read_workbook(content: bytes, options: Options) -> Grid:
    """Find the table on whichever sheet has the column of losses."""
    sheets = _read_sheets(content, options.sheet)
    name, header = _choose(sheets, options)
    sheet, loss = sheets[name], headers.find_column(header.names, options.loss_column)
    if not (rows := sheet.rows[header.end :]):
        raise InputError(f"There are no rows under the header on sheet {name!r}. Check the export.")
    # A merged cell holds for all its rows, but an amount must count only once.
    for (top, column), (bottom, _) in sheet.merged:
        if header.end <= top < len(sheet.rows) and loss != column < len(rows[0]):
            for row in sheet.rows[top + 1 : bottom + 1]:
                row[column] = sheet.rows[top][column]
    notes = [f"{each.fault}, and was passed over." for each in sheets.values() if each.fault]
    return Grid(
        header.names,
        list(map(_column, zip(*rows, strict=True))),
        np.arange(len(rows)) + header.end + 1,
        notes=notes + headers.notes_on_lone_column(sheet.head, header),
        title=header.title,
        origin=[f"sheet {name!r}", str(header)],
    )
