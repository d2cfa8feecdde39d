"""Which rows of a grid are losses. Every other row with anything in it is reported."""

import re
from collections.abc import Collection

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail._formatting import counted
from bayestail.data.formats.ragged_rows import FOOTNOTE
from bayestail.data.grid import Grid, key
from bayestail.data.options import Options, as_written
from bayestail.data.totals import find_totals
from bayestail.data.values.amounts import check_one_currency, read_amounts

_FOOTER_ROWS = 50


def _listed(grid: Grid, rows: Collection[int], name: str) -> Mask:
    numbers = np.array(list(rows), dtype=int)
    if numbers.size and (absent := np.setdiff1d(numbers, grid.rows)).size:
        raise InputError(
            f"{name} names row {absent[0]}, but the table has rows {grid.rows[0]} to "
            f"{grid.rows[-1]}. Correct it."
        )
    return np.isin(grid.rows, numbers) if numbers.size else np.zeros(grid.rows.size, dtype=bool)


def _footnotes(grid: Grid, blank: Mask) -> Mask:
    """Find the last rows that start as footnotes do; a comma may have spilled them over cells."""
    found = np.zeros_like(blank)
    start = max(0, blank.size - int(blank[::-1].argmin()) - _FOOTER_ROWS)
    rows = start + np.flatnonzero(~blank[start:])
    starts = [bool(re.match(FOOTNOTE, grid.text(int(grid.filled[:, i].argmax()), i))) for i in rows]
    for index, starts_so in zip(rows[::-1], starts[::-1], strict=True):
        if not starts_so and grid.filled[:, index].sum() > 1:
            break
        found[index] = starts_so
    # If every row starts so, the mark belongs to the data.
    return found if not all(starts) else np.zeros_like(blank)


def _is_note(grid: Grid, loss: int, index: np.integer, last_amount: int, blank: Mask) -> bool:
    """Tell a heading or a remark in the column of losses from a mistyped amount."""
    text = grid.text(loss, index)
    if key(text) == key(grid.names[loss]):
        return True
    if grid.filled[:, index].sum() > 1 or re.match(r"\W*\d\S*( \w+)?$", text):
        return False
    if len(grid.columns) > 1 and not re.search(r"\d", text):
        return True
    set_apart = len(grid.columns) > 1 or blank[last_amount:index].any() or len(text.split()) > 2
    return bool(index > last_amount and set_apart)


def select_losses(grid: Grid, loss: int, options: Options) -> tuple[Floats, Mask]:
    """Give the amount of each row and which rows are losses, noting the others on the grid."""
    skipped = _listed(grid, options.skip_rows, "skip_rows")
    protected = _listed(grid, options.keep_rows, "keep_rows")
    blank = ~grid.filled.any(axis=0)
    notes = _footnotes(grid, blank) & ~protected
    amounts = read_amounts(grid, loss, options.decimal, skipped | notes)
    values = amounts.values
    if options.flip_sign:
        np.negative(values, out=values)
    values += 0.0  # turns −0 into 0
    values[skipped | notes] = np.nan
    has_amount = ~np.isnan(values)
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
    check_one_currency(grid, loss, amounts, kept)
    placeholder = missing & grid.filled[loss]
    reasons = {
        "with a blank amount": missing & ~placeholder,
        f"with a placeholder such as {grid.text(loss, placeholder.argmax())!r}": placeholder,
        "with a negative amount": negative,
        "holding a total": totals,
        "holding a heading or a note": notes,
        "named in skip_rows": skipped,
    }
    if parts := [
        f"{rows.sum():,} {why} ({grid.list_rows(rows)})"
        for why, rows in reasons.items()
        if rows.any()
    ]:
        nouns = ("row", "rows") if options.event else ("loss", "losses")
        aside = counted(int(np.any(list(reasons.values()), axis=0).sum()), "row")
        grid.notes.append(
            f"Read {counted(int(kept.sum()), *nouns)} and set aside {aside}: {'; '.join(parts)}."
        )
    return values, kept
