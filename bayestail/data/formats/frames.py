"""Data frames, and cells with types, as a grid."""

import contextlib
import datetime
import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayestail._errors import InputError
from bayestail._limits import check_limit
from bayestail.data.column import Column, ParsedColumn
from bayestail.data.grid import ABOVE, Grid

_DURATION = "is a duration, which has no unit of its own. Convert it to a number, such as hours."


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool | np.timedelta64)


def as_text(cell: Any) -> str:
    """Write a cell of any type as a text file would have it."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if _is_number(cell) and not isinstance(cell, numbers.Integral):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell.isoformat()[:10] if isinstance(cell, datetime.date) else str(cell)


def mixed_column(cells: Sequence[Any]) -> Column:
    """Make a column of Python's values."""
    values = np.array([float(c) if _is_number(c) else np.nan for c in cells])
    column = Column.of([as_text(c).encode(errors="replace").decode() for c in cells], values)
    is_duration = [isinstance(cell, datetime.timedelta | np.timedelta64) for cell in cells]
    column.faults[_DURATION] = np.array(is_duration, dtype=bool)
    return column


def _arrow_column(column: Any) -> Column:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return ParsedColumn(column)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        column = (pc.local_timestamp(column) if getattr(kind, "tz", None) else column).cast(
            pa.date32(), safe=False
        )
    if not pa.types.is_duration(kind):
        with contextlib.suppress(pa.ArrowException):
            return Column(column.cast(pa.large_string()))
    return mixed_column(column.to_pylist())


def _pandas_column(series: pd.Series) -> Column:
    kind = series.dtype
    kind = kind.categories.dtype if isinstance(kind, pd.CategoricalDtype) else kind
    if kind != np.dtype(object) and not isinstance(kind, pd.PeriodDtype | pd.IntervalDtype):
        with contextlib.suppress(pa.ArrowException, TypeError, ValueError):
            return _arrow_column(pa.array(series))
    return mixed_column(series.tolist())


def _heading(name: Any) -> str:
    parts = map(as_text, name) if isinstance(name, tuple) else [str(name)]
    return ABOVE.join(part for part in parts if part and not part.startswith("Unnamed: ")) or str(
        name
    )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    check_limit("rows", rows, "The table")
    check_limit("columns", columns, "The table")


def read_frame(frame: Any) -> Grid:
    """Read a pandas or polars table or column, or an Arrow table. Rows count from 1."""
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    check_shape(len(frame), frame.shape[1])
    if isinstance(frame, pd.DataFrame):
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        names, columns = frame.columns, [_pandas_column(series) for _, series in frame.items()]
    else:
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        names, columns = table.column_names, list(map(_arrow_column, table.columns))
    if not len(frame) or not columns:
        raise InputError("The table is empty. Check any filter on it.")
    return Grid(list(map(_heading, names)), columns, np.arange(len(frame)) + 1)
