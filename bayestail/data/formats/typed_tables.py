"""Spreadsheets, Parquet and data frames as a grid. Their cells have types, which are kept."""

import datetime
import io
import math
import numbers
import re
import zipfile
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayestail._errors import InputError, unknown_choice
from bayestail.data import grid
from bayestail.data.column import Column
from bayestail.data.formats.sources import check_rows, check_size
from bayestail.data.grid import Grid
from bayestail.data.options import Options, as_written

# A sheet is read as a full rectangle, however little is in it.
_MOST_CELLS = 200_000_000


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)


def _as_text(cell: Any) -> str:
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if _is_number(cell):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    return cell.isoformat()[:10] if isinstance(cell, datetime.date) else str(cell)


def _mixed_column(cells: Sequence[Any]) -> Column:
    values = np.array([float(cell) if _is_number(cell) else np.nan for cell in cells])
    return Column.of(list(map(_as_text, cells)), values)


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Unpacked, the workbook")
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                columns = sum(
                    (letter - 64) * 26**power for power, letter in enumerate(corner[1][::-1])
                )
                if columns * int(corner[2]) > _MOST_CELLS:
                    raise InputError(
                        f"A sheet reaches to cell {(corner[1] + corner[2]).decode()}, over the "
                        f"limit of {_MOST_CELLS:,} cells. Delete the stray cells, or export the "
                        "losses as CSV."
                    )


def _read_sheets(content: bytes, wanted: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_archive(content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = workbook.sheet_names
        names = [name for name in sheets if wanted is None or grid.key(name) == grid.key(wanted)]
        if not names:
            raise unknown_choice("sheet", wanted, workbook.sheet_names)
        sheet = workbook.get_sheet_by_name
        return {name: sheet(name).to_python(skip_empty_area=False) for name in names}
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"The file is damaged, protected or not a workbook ({error}). Save it again as xlsx."
        ) from None


def read_workbook(content: bytes, options: Options) -> Grid:
    """Find the table on whichever sheet has the column of losses."""
    sheets = _read_sheets(content, options.sheet)
    tops = {name: rows[: grid.ROWS_SEARCHED] for name, rows in sheets.items()}
    heads = {name: [list(map(_as_text, row)) for row in rows] for name, rows in tops.items()}
    headers = {name: grid.find_header(head, options) for name, head in heads.items()}
    starts = {name: index + 1 for name, index in headers.items() if index is not None}
    has_header = bool(starts)
    if not starts and options.column is None:
        lone = {name: grid.start_of_lone_column(head) for name, head in heads.items()}
        starts = {name: index for name, index in lone.items() if index is not None}
    # A sheet of notes may mention the column too, but has no numbers under it.
    if has_header and len(starts) > 1:
        filled = [name for name in starts if _has_amounts(heads[name], starts[name], options)]
        starts = {name: starts[name] for name in filled or starts}
    if not starts:
        raise grid.no_such_column(
            max(heads.values(), key=lambda head: sum(map(len, head))), options
        )
    if len(starts) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, starts))} all have the column of losses. Choose "
            f"one, as in {as_written('sheet', next(iter(starts)))}."
        )
    ((name, start),) = starts.items()
    rows, head = sheets[name][start:], heads[name]
    if not rows:
        raise InputError(f"There are no rows under the header on sheet {name!r}. Check the export.")
    unnamed = [grid.DEFAULT_COLUMN if cell.strip() else "" for cell in head[start - has_header]]
    names = [cell.strip() for cell in head[start - 1]] if has_header else unnamed
    columns = list(map(_mixed_column, zip(*rows, strict=True)))
    return Grid(names, columns, np.arange(len(rows)) + start + 1)


def _has_amounts(head: list[list[str]], start: int, options: Options) -> bool:
    wanted = grid.key(options.column or grid.DEFAULT_COLUMN)
    column = list(map(grid.key, head[start - 1])).index(wanted)
    return any(grid.looks_numeric(row[column]) for row in head[start:])


def read_parquet(content: bytes) -> Grid:
    """Read a Parquet file."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_rows(file.metadata.num_rows)
        sizes = (file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        check_size(sum(sizes), "Unpacked, the Parquet file")
        return read_frame(file.read())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Export it again.") from None


def _arrow_column(column: Any) -> Column:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        values = np.array(column.cast(pa.float64(), safe=False), dtype=float)
        return Column(pc.if_else(np.isnan(values), "", column.cast(pa.string())), values)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        column = (pc.local_timestamp(column) if getattr(kind, "tz", None) else column).cast(
            pa.date32(), safe=False
        )
    try:
        return Column(column.cast(pa.string()))
    except pa.ArrowException:
        return _mixed_column(column.to_pylist())


def _pandas_column(series: pd.Series) -> Column:
    if series.dtype == object or isinstance(series.dtype, pd.PeriodDtype):
        return _mixed_column(series.tolist())
    return _arrow_column(pa.array(series))


def read_frame(frame: Any) -> Grid:
    """Read a pandas or polars table or column, or an Arrow table. Rows count from 1."""
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    check_rows(len(frame))
    if isinstance(frame, pd.DataFrame):
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        names, columns = frame.columns, [_pandas_column(series) for _, series in frame.items()]
    else:
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        names, columns = table.column_names, list(map(_arrow_column, table.columns))
    if not len(frame) or not columns:
        raise InputError("The table is empty. Check any filter on it.")
    return Grid(list(map(str, names)), columns, np.arange(len(frame)) + 1)
