"""Telling the losses that are new from those that were revised."""

import numpy as np
import pandas as pd

from bayestail._arguments import Mask
from bayestail.data.recorded.rows import Rows


def _numbered(keys: pd.DataFrame) -> pd.MultiIndex:
    """Tell equal rows apart by their turn."""
    return pd.MultiIndex.from_frame(keys.assign(turn=keys.groupby(list(keys)).cumcount()))


def _keys(rows: Rows, is_dated: bool) -> pd.DataFrame:
    days = rows.days.view(np.int64) if is_dated and rows.days is not None else 0
    limits = np.inf if rows.limits is None else rows.limits
    return pd.DataFrame(
        {"amount": rows.amounts, "day": days, "censored": rows.censored, "limit": limits}
    )


def compared(old: Rows, new: Rows) -> tuple[Mask, int]:
    """Mark the new rows that were added, and count the old ones that were changed or removed.

    A row that has no equal is a revision if an old row of that day has none either.
    """
    is_dated = old.days is not None and new.days is not None
    before, after = _keys(old, is_dated), _keys(new, is_dated)
    gone = before[~_numbered(before).isin(_numbered(after))]
    is_added = ~_numbered(after).isin(_numbered(before))
    is_added[is_added] = ~_numbered(after.loc[is_added, ["day"]]).isin(_numbered(gone[["day"]]))
    return is_added, len(gone)
