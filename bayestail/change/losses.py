"""Telling the losses that are new from those that were revised."""

import numpy as np
import pandas as pd

from bayestail._arguments import Mask
from bayestail.data.recorded.rows import Rows


def _is_among(keys: pd.DataFrame, others: pd.DataFrame) -> Mask:
    """Match equal rows one to one."""
    own, theirs = (
        pd.MultiIndex.from_frame(each.assign(turn=each.groupby(list(each)).cumcount()))
        for each in (keys, others)
    )
    return own.isin(theirs)


def _keys(rows: Rows, is_dated: bool) -> pd.DataFrame:
    days = rows.days.view(np.int64) if is_dated and rows.days is not None else 0
    limits = np.inf if rows.limits is None else rows.limits
    keys = {"amount": rows.amounts, "day": days, "censored": rows.censored, "limit": limits}
    return pd.DataFrame(keys)


def compared(old: Rows, new: Rows) -> tuple[Mask, int]:
    """Mark the new rows that were added, and count the old ones that were changed or removed.

    A row that has no equal is a revision of an old one that has none either, if it has that row's
    amount or its day. Without dates, a row's place stands for its day.
    """
    is_dated = old.days is not None and new.days is not None
    before, after = _keys(old, is_dated), _keys(new, is_dated)
    gone, added = before[~_is_among(before, after)], after[~_is_among(after, before)]
    revised = len(gone)
    if not is_dated:
        gone, added = gone.assign(day=gone.index), added.assign(day=added.index)
    for key in (["amount"], ["day"]):
        within = added[added["day"] <= (before["day"].max() if is_dated else np.inf)]
        added = added.drop(within.index[_is_among(within[key], gone[key])])
        gone = gone[~_is_among(gone[key], within[key])]
    return after.index.isin(added.index), revised


def shared_part(old: Rows, new: Rows) -> float:
    """Give the share of two cells' amounts that both have."""
    before, after = (pd.DataFrame({"amount": each.amounts}) for each in (old, new))
    return float(_is_among(before, after).sum() / max(len(before), len(after)))
