"""Losses that keep to a season, for which a part of a year is more or less than its length."""

import numpy as np

from bayestail._arguments import Floats
from bayestail.data.period import Days, Period, is_month_end, year_of

# In standard errors: a book with no season is taken for one with a season once in a thousand.
_SURE = 3.3


def _seasons(days: Days) -> np.ndarray:
    """Number the days of a year, alike in leap years and others."""
    months = days.astype("M8[M]")
    return 32 * (months.astype(int) % 12) + np.where(
        is_month_end(days), 31, (days - months).astype(int)
    )


def seasonal_time(days: Days, of_losses: Days, *, at_end: bool = False) -> Floats:
    """Give the start or end of some days, where time passes as fast as losses come that season."""
    seasons = np.sort(_seasons(of_losses))
    passed = np.searchsorted(seasons, _seasons(days), "right" if at_end else "left")
    return year_of(days) + passed / seasons.size


def seasonal_weights(days: Days, period: Period) -> Floats:
    """Give each calendar year's share of a year's losses, over its length.

    That is 1, unless the year is a part of one and the whole years show a season.
    """
    lengths, counts = np.diff(period.edges), period.counts(days)
    weights, is_whole = np.ones(lengths.size), (lengths == 1) & (counts > 0)
    for part in np.flatnonzero(lengths < 1) if is_whole.sum() >= 2 else ():
        first, last = _seasons(np.array([period.first, period.last]))
        within = period.counts(days[_seasons(days) <= last if part else _seasons(days) >= first])
        inside, totals = within[is_whole], counts[is_whole]
        share = inside.sum() / totals.sum()
        # Losses that come in bursts make the years' shares differ by more than chance.
        between = ((inside - share * totals) ** 2).sum() * totals.size / (totals.size - 1)
        variance = max(totals.sum() * lengths[part] * (1 - lengths[part]), between)
        if abs(share - lengths[part]) * totals.sum() > _SURE * variance**0.5:
            weights[part] = (inside.sum() + lengths[part]) / (totals.sum() + 1) / lengths[part]
    return weights
