"""Columns that say how a loss was cut short: marks of yes and no, and policy limits."""

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail._formatting import counted
from bayestail.data.grid import Grid
from bayestail.data.options import Options
from bayestail.data.values.amounts import read_amounts

_MARKS = dict.fromkeys(("yes", "y", "true", "t", "1", "1.0", "open"), 1)
_MARKS |= dict.fromkeys(("no", "n", "false", "f", "0", "0.0", "closed"), 0)
_BLANK, _UNREAD = 2, 3
_NO_LIMIT = r"(?i)^(unlimited|none|no limit|\+?inf(inity)?|∞)$"


def read_marks(grid: Grid, column: int, kept: Mask) -> Mask:
    """Read yes or no for each kept row. A blank is no."""
    distinct, codes = grid.columns[column].distinct(kept)
    texts = distinct.to_pylist()
    marks = np.array([_MARKS.get(t.casefold(), _UNREAD) if t else _BLANK for t in texts])[codes]
    if (marks == _UNREAD).any():
        index = np.flatnonzero(kept)[(marks == _UNREAD).argmax()]
        raise InputError(
            f"Cannot tell whether the loss in {grid.cite(column, index)} is censored. Write yes or "
            "no, true or false, or 1 or 0."
        )
    # Where only yes is ever written, a blank plainly means no.
    if (marks == _BLANK).any() and (marks == 0).any():
        blank = kept & ~grid.filled[column]
        grid.notes.append(
            f"Took {counted(int(blank.sum()), 'loss', 'losses')} with a blank in "
            f"{grid.names[column]!r} as not censored ({grid.list_rows(blank)})."
        )
    return marks == 1


def read_limits(grid: Grid, column: int, kept: Mask, options: Options) -> Floats:
    """Read each kept row's policy limit; NaN if it has none."""
    is_unlimited = grid.columns[column].matches(_NO_LIMIT)
    limits = read_amounts(grid, column, options, ~kept | is_unlimited)
    if (wrong := (limits.is_text | (limits.values <= 0)) & kept & ~is_unlimited).any():
        raise InputError(
            f"Cannot read the limit in {grid.cite(column, wrong.argmax())}. Give an amount above "
            "0, or leave it blank for no limit."
        )
    return np.where(is_unlimited, np.nan, limits.values)[kept]


def stops_losses(grid: Grid, column: int, losses: Floats, kept: Mask, options: Options) -> bool:
    """Tell whether a column that nobody named looks like policy limits that some losses reached."""
    try:
        return bool((read_limits(grid, column, kept, options) == losses).any())
    except InputError:
        return False
