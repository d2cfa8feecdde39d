"""From a file or a frame to the table of losses."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from bayestail._findings import warn
from bayestail._formatting import counted
from bayestail._options import offer, takes
from bayestail.data.formats import typed_tables
from bayestail.data.formats.sources import read_source
from bayestail.data.formats.text_tables import read_text
from bayestail.data.grid import DEFAULT_COLUMN, Grid, find_column, key, no_such_column
from bayestail.data.options import Options
from bayestail.data.provenance import PROVENANCE, provenance_of, reading_findings
from bayestail.data.selection import select_losses
from bayestail.data.values.dates import read_dates
from bayestail.data.values.group_names import read_groups


def _read_file(content: bytes, options: Options) -> Grid:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return typed_tables.read_workbook(content, options)
    if content.startswith(b"PAR1\x15"):
        return typed_tables.read_parquet(content)
    return read_text(content, options)


def _loss_column(grid: Grid, options: Options) -> int:
    if options.column is None and DEFAULT_COLUMN not in map(key, grid.names):
        if len(grid.names) > 1:
            raise no_such_column([grid.names], options)
        return 0
    return find_column(grid.names, options.column or DEFAULT_COLUMN)


def read_table(source: Any, options: Options, *, amounts_only: bool = False) -> pd.DataFrame:
    """Do the work of `read_losses`, keeping the warnings in `attrs` without raising them."""
    if (
        isinstance(source, pd.DataFrame | pd.Series)
        or hasattr(source, "to_arrow")
        or hasattr(source, "column_names")
    ):
        return _losses_of(typed_tables.read_frame(source), options, amounts_only)
    file = read_source(source)
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(file.sha256)
        table = _losses_of(_read_file(file.content, options), options, amounts_only)
    table.attrs[PROVENANCE] |= {"name": file.name, "sha256": digest.result()}
    return table


def _losses_of(grid: Grid, options: Options, amounts_only: bool) -> pd.DataFrame:
    loss = _loss_column(grid, options)
    places = {}
    for role, name in () if amounts_only else (("date", options.date), ("group", options.group)):
        if name is not None or (options.column is None and role in map(key, grid.names)):
            places[role] = find_column(grid.names, name or role)
    values, kept = select_losses(grid, loss, options)
    columns = {"loss": values if kept.all() else values[kept]}
    if "date" in places:
        columns["date"] = read_dates(grid, places["date"], kept, options.date_order)
    if "group" in places:
        columns["group"] = read_groups(grid, places["group"], kept)
    table = pd.DataFrame(columns, copy=False)
    for role in places:
        if table[role].hasnans:
            lacking = kept.copy()
            lacking[kept] = table[role].isna()
            grid.notes.append(
                f"Kept {counted(int(lacking.sum()), 'loss', 'losses')} with no {role} "
                f"({grid.list_rows(lacking)})."
            )
    table.attrs[PROVENANCE] = {"warnings": grid.notes}
    return table


@takes(options=offer(Options))
def read_losses(source: Any, options: Options) -> pd.DataFrame:
    r"""Read losses as people save them, into a table with `loss`, and `date` and `group` if named.

    Rows that are not losses are counted in a warning, which follows the table into fits and
    reports. Where a file is ambiguous, the error names the cell and the option that settles it.

    Parameters
    ----------
    source
        The path of a text file, a workbook (xlsx, xls, ods) or Parquet, gzipped or not; an open
        file; "-" for standard input; ``example:NAME``; or a pandas or polars table.
    {options}

    Examples
    --------
    >>> import io
    >>> export = io.StringIO("Booked;Gross loss\n28.07.2023;1.234,50 €\n01.08.2023;99,00 €")
    >>> read_losses(export, column="gross loss", date="booked")
         loss       date
    0  1234.5 2023-07-28
    1    99.0 2023-08-01
    """
    table = read_table(source, options)
    warn(reading_findings(provenance_of(table)))
    return table
