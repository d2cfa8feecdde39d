"""What a recording says of each day: its prices, reporting limit, rounding and exposure."""

from typing import Any

import numpy as np

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail._formatting import first_few
from bayestail.data.period import ONE_DAY, Days, as_day, is_month_end, year_of
from bayestail.data.recorded.recording import ByTime

# A value of an index by date holds until the next, unless that is over 1.6 usual steps away. The
# week allows for an index of trading days.
_LONGEST_STEP, _WEEK = 1.6, 7 * ONE_DAY


def _in_order(values: ByTime) -> tuple[Days, Floats]:
    starts = np.array([as_day(key, "a date", last=False) for key in values])
    order = np.argsort(starts)
    return starts[order], np.array(list(values.values()))[order]


def _stretches(values: ByTime) -> tuple[Days, Days, Floats]:
    """Give the first day that each value of an index covers, the day after its last, and it."""
    starts, levels = _in_order(values)
    if all(isinstance(key, int) for key in values):
        return starts, (starts.astype("M8[Y]") + np.timedelta64(1, "Y")).astype("M8[D]"), levels
    usual = np.sort(np.diff(starts))[(starts.size - 1) // 2] if starts.size > 1 else ONE_DAY
    months = np.timedelta64(max(1, round(usual / ONE_DAY / 30.44)), "M")
    if is_month_end(starts).all():  # each value closes its month or quarter
        starts = ((starts + ONE_DAY).astype("M8[M]") - months).astype("M8[D]")
    ends = starts + usual
    if (starts.astype("M8[M]") == starts).all():
        ends = (starts.astype("M8[M]") + months).astype("M8[D]")
    is_joined = np.diff(starts) <= max(_LONGEST_STEP * usual, _WEEK)
    ends[:-1] = np.where(is_joined, starts[1:], ends[:-1])
    return starts, ends, levels


def _places(name: str, starts: Days, ends: Any, days: Days, remedy: str) -> np.ndarray:
    places = np.searchsorted(starts, days, "right") - 1
    if (outside := (places < 0) | (False if ends is None else days >= ends[places])).any():
        first, last = days[outside].min(), days[outside].max()
        when = first if first == last else f"some dates from {first} to {last}"
        raise InputError(f"{name} does not cover {when}. {remedy}")
    return places


def changes(name: str, value: Any) -> list[Days]:
    """Give the days on which a part of a recording changes, if it is given by time."""
    if not isinstance(value, dict):
        return []
    return list(_stretches(value)[:2]) if name == "index" else [_in_order(value)[0]]


def in_force(name: str, value: Any, days: Days) -> Floats:
    """Give the reporting limit or the rounding of each day. Each holds until the next."""
    starts, values = _in_order(value)
    remedy = f"Say what held before {starts[0]}, with 0 for none."
    return values[_places(name, starts, None, days, remedy)]


def price_factors(index: Any, days: Days, prices_of: int) -> Floats:
    """Give what one unit of each day's money is worth in a year's prices."""
    if isinstance(index, float):
        return (1 + index) ** (prices_of - year_of(days))
    starts, ends, levels = _stretches(index)
    of_days = levels[_places("The index", starts, ends, days, "Add the values that are missing.")]
    first, following = (
        as_day(year, "prices_of", last=False) for year in (prices_of, prices_of + 1)
    )
    overlap = ((np.minimum(ends, following) - np.maximum(starts, first)) / ONE_DAY).clip(0)
    if not overlap.any():
        raise InputError(
            f"The index does not cover {prices_of}, whose prices are wanted. Add a value for that "
            f"year, or give prices_of={year_of(starts[-1])}."
        )
    return np.average(levels, weights=overlap) / of_days


def exposures(exposure: ByTime | None, years: Any) -> Floats:
    """Give the exposure of each year."""
    if exposure is None:
        return np.ones(len(years))
    if missing := sorted({int(year) for year in years} - exposure.keys()):
        listed = first_few(missing)
        raise InputError(
            f"exposure has no value for {listed}. Give one for every year of the period and, for "
            "capital, the year after it."
        )
    return np.array([exposure[int(year)] for year in years])
