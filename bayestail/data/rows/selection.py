"""Which rows of a grid are losses. Every other row with anything in it is reported."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail._formatting import counted
from bayestail.data.column import matches
from bayestail.data.formats.ragged_rows import is_footnote
from bayestail.data.formats.workbooks import NEVER_CALCULATED
from bayestail.data.grid import Grid, key, looks_dated, looks_numeric
from bayestail.data.options import Options, as_written
from bayestail.data.rows.summing_groups import check_no_group_of_all
from bayestail.data.rows.totals import find_totals
from bayestail.data.values.amounts import PLACEHOLDER, read_amounts
from bayestail.data.values.currencies import check_one_currency
from bayestail.data.values.sizes import factors_beside

_FOOTER_ROWS = 50
_THOUSANDS = r"(?i)\D*000('?s)?\D*"


def _listed(grid: Grid, rows: Collection[int], name: str) -> Mask:
    numbers = np.array(list(rows), dtype=int)
    if numbers.size and (absent := np.setdiff1d(numbers, grid.rows)).size:
        raise InputError(
            f"{name} names row {absent[0]}, but the table has rows {grid.rows[0]} to "
            f"{grid.rows[-1]}. Correct it."
        )
    return np.isin(grid.rows, numbers) if numbers.size else np.zeros(grid.rows.size, dtype=bool)


def _labelled(grid: Grid, labels: Collection[str]) -> Mask:
    found = np.zeros(grid.rows.size, dtype=bool)
    for label in labels:
        words = (re.sub(r"([^\w\s])", r"\\\1", word) for word in str(label).split())
        pattern = "(?i)^" + r"\s+".join(words) + "$"
        if not (rows := np.any([column.matches(pattern) for column in grid.columns], axis=0)).any():
            raise InputError(f"skip_labels names {label!r}, but no cell says that. Correct it.")
        found |= rows
    return found


def _numbers_columns(grid: Grid, row: int) -> bool:
    """Tell whether a row holds the columns' codes, as regulatory returns do: 0010, 0020, 0030."""
    cells = [re.fullmatch(r"[cC(]?(\d{1,4})\)?", column[row]) for column in grid.columns]
    codes = [int(cell[1]) for cell in cells if cell]
    is_even = len(codes) == len(cells) > 1 and codes == [
        codes[0] * n for n in range(1, len(codes) + 1)
    ]
    return is_even and codes[0] in (1, 10) and any(column.has_words for column in grid.columns)


def _units(grid: Grid, loss: int, blank: Mask) -> Mask:
    """Find a first row that gives the units: it has words or 000 for an amount, and no value."""
    found, first = np.zeros_like(blank), int(blank.argmin())
    others = [column[first] for index, column in enumerate(grid.columns) if index != loss]
    text = grid.text(loss, first)
    is_unit: object = re.fullmatch(_THOUSANDS, text) or (others and re.fullmatch(r"\D+", text))
    is_alone = others and not any(others) and grid.filled[:, first + 1 : first + 2].sum() > 1
    is_unit = is_unit or (is_alone and re.fullmatch(r"\D+1,?000s?\D*|1,?000s", text))
    if _numbers_columns(grid, first):
        found[first] = True
    elif is_unit:
        cells = (cell for cell in others if not re.fullmatch(_THOUSANDS, cell))
        has_values = any(looks_numeric(cell) or looks_dated(cell) for cell in cells)
        is_missing = matches(pa.array([text]), PLACEHOLDER)[0] or text.casefold().startswith("inf")
        found[first] = not (has_values or is_missing or blank[first + 1 :].all())
    return found


def _footnotes(grid: Grid, loss: int, blank: Mask) -> Mask:
    """Find the last rows that start as footnotes do; a comma may have spilled them over cells."""
    found = np.zeros_like(blank)
    start = max(0, blank.size - int(blank[::-1].argmin()) - _FOOTER_ROWS)
    rows = start + np.flatnonzero(~blank[start:])
    for index in rows[::-1]:
        column = int(grid.filled[:, index].argmax())
        found[index] = grid.columns[column].has_words and is_footnote(grid.text(column, index))
        if not found[index] and grid.filled[:, index].sum() > 1:
            break
    # If every row starts so, the mark belongs to the data.
    if found[rows].all() or not found.any():
        return np.zeros_like(blank)
    return found & ~grid.dated(found & grid.filled[loss])


def _is_note(grid: Grid, loss: int, index: np.integer, last_amount: int, blank: Mask) -> bool:
    """Tell a heading or a remark in the column of losses from a mistyped amount."""
    text = grid.text(loss, index)
    if key(text) == key(grid.names[loss]):
        return True
    if index > last_amount and blank[last_amount:index].any() and not re.search(r"\d", text):
        return not any(looks_dated(column[index]) for column in grid.columns)
    if grid.filled[:, index].sum() > 1 or re.match(r"\W*\d\S*( \w+)?$", text):
        return False
    if len(grid.columns) > 1 and not re.search(r"\d", text):
        return True
    set_apart = len(grid.columns) > 1 or blank[last_amount:index].any() or len(text.split()) > 2
    return bool(index > last_amount and set_apart)


def _sums_own_column(grid: Grid, loss: int) -> Mask:
    """Find formulas that add up a range of the column of losses."""
    from xlsxwriter.utility import xl_col_to_name

    letters = xl_col_to_name(loss)
    return grid.columns[loss].matches(
        rf"(?i)^=(SUM\(|SUBTOTAL\(\d+, ?)\$?{letters}\$?\d+:\$?{letters}\$?\d+\)$"
    )


def select_losses(
    grid: Grid, loss: int, group: int | None, options: Options
) -> tuple[Floats, Mask]:
    """Give the amount of each row and which rows are losses, noting the others on the grid."""
    listed = _listed(grid, options.skip_rows, "skip_rows")
    skipped = listed | _labelled(grid, options.skip_labels)
    protected = _listed(grid, options.keep_rows, "keep_rows")
    blank = ~grid.filled.any(axis=0)
    units = _units(grid, loss, blank) & ~protected & ~skipped
    notes = (_footnotes(grid, loss, blank) & ~protected & ~skipped) | units
    formulas = grid.columns[loss].faults.get(NEVER_CALCULATED, np.zeros_like(blank))
    if formulas.any():
        formulas = formulas & _sums_own_column(grid, loss) & ~skipped
        notes |= formulas
    grid.check_values(loss, ~skipped & ~notes | units)
    grid.title += f" {grid.text(loss, units.argmax())}" * bool(units.any())
    amounts = read_amounts(grid, loss, options, skipped | notes)
    values = amounts.values
    if options.flip_sign:
        np.negative(values, out=values)
    values += 0.0  # turns −0 into 0
    values[skipped | notes] = np.nan
    has_amount = ~np.isnan(values)
    if (factors := factors_beside(grid, loss, has_amount, options.sizes)) is not None:
        values *= factors
    last_amount = values.size - 1 - int(has_amount[::-1].argmax())
    for index in np.flatnonzero(amounts.is_text & ~skipped & ~notes):
        if not _is_note(grid, loss, index, last_amount, blank):
            raise InputError(
                f"Cannot read the amount in {grid.cite(loss, index)}. Correct it, or leave the "
                f"row out with {as_written('skip_rows', [int(grid.rows[index])])}."
            )
        notes[index] = True
    # In a lone column, a blank line between two amounts is a blank amount.
    missing = ~has_amount & ~skipped & ~notes
    passed_over = slice(last_amount if len(grid.columns) == 1 else 0, None)
    missing[passed_over] &= ~blank[passed_over]
    totals = find_totals(grid, loss, values, blank | notes, protected)
    negative = (values < 0) & ~totals
    kept = has_amount & ~totals
    if negative.sum() > (kept & (values > 0)).sum():
        remedy = f"If losses are booked as negative, use {as_written('flip_sign', True)}"
        if options.flip_sign:
            remedy = "Leave out flip_sign"
        raise InputError(
            f"Most amounts come out negative, as in {grid.cite(loss, negative.argmax())}. {remedy}."
        )
    if options.event:  # they are corrections to their events
        negative[:] = False
    kept &= ~negative
    if not kept.any():
        raise InputError(
            f"The column {grid.names[loss]!r} holds no amounts. Check that it is the right one."
        )
    check_one_currency(grid, loss, amounts.currencies, kept, options)
    check_no_group_of_all(grid, loss, group, values, kept, protected)
    if kept.all():
        return values, kept
    placeholder = missing & grid.filled[loss]
    reasons = {
        "with a blank amount": missing & ~placeholder,
        f"with a placeholder such as {grid.text(loss, placeholder.argmax())!r}": placeholder,
        "with a negative amount": negative,
        "holding a total": totals | formulas,
        f"giving the units or code {grid.text(loss, units.argmax())!r}, not applied": units,
        "holding a heading or a note": notes & ~units & ~formulas,
        "named in skip_rows": listed,
        "with a label in skip_labels": skipped & ~listed,
    }
    reasons = {why: rows for why, rows in reasons.items() if rows.any()}
    grid.set_aside |= reasons
    if parts := [f"{rows.sum():,} {why} ({grid.list_rows(rows)})" for why, rows in reasons.items()]:
        nouns = ("row", "rows") if options.event else ("loss", "losses")
        aside = counted(int(np.any(list(reasons.values()), axis=0).sum()), "row")
        grid.notes.append(
            f"Read {counted(int(kept.sum()), *nouns)} and set aside {aside}: {'; '.join(parts)}."
        )
    return values, kept
