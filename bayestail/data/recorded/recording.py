"""How losses were recorded, as the user states it. The command line reads this file."""

import itertools
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayestail._errors import InputError
from bayestail._options import option

type ByTime = dict[int | str, float]

_EXAMPLES = {
    "reported_from": "10_000, or {2005: 20_000, 2015: 10_000}",
    "rounded_to": "1_000, or {2005: 1_000, 2015: 0}",
    "index": "{2005: 81.2, 2006: 83.8}, or a yearly rate such as 0.03",
    "exposure": "{2005: 1.0, 2006: 1.1}",
}


def _number(value: Any, name: str, *, may_be_zero: bool) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or (may_be_zero and value == 0))):
        least = "0 or more" if may_be_zero else "above 0"
        raise InputError(f"{name} is {value!r}. Give a number that is {least}.")
    return float(value)


def _moment(key: Any, name: str) -> int | str:
    """Write a key as a year or an ISO date."""
    from bayestail.data.period import as_day, year_of

    key = getattr(key, "start_time", key)  # a pandas period
    if (isinstance(key, str) and re.fullmatch(r"-?\d{1,4}", key)) or (
        isinstance(key, float) and key.is_integer()
    ):
        key = int(key)
    try:
        day = as_day(key, f"the key of {name}", last=False)
    except InputError as error:
        raise InputError(f"{error} For values by cell, give each cell its own recording.") from None
    return int(year_of(day)) if day.astype("M8[Y]") == day else str(day)


def _by_time(given: Any, name: str) -> ByTime:
    """Convert a dictionary, a Series, or a table of times and values."""
    if hasattr(given, "iloc") and given.ndim == 2 and given.shape[1] in (1, 2):
        given = given.set_index(given.columns[0]) if given.shape[1] == 2 else given
        given = given.iloc[:, 0]
    if not hasattr(given, "items") or hasattr(given, "columns") or not len(given):
        raise InputError(f"Cannot read {name}. Give it as {_EXAMPLES[name]}.")
    values: ByTime = {}
    for key, value in given.items():
        if (moment := _moment(key, name)) in values:
            raise InputError(f"{name} has two values for {moment}. Keep one.")
        may_be_zero = name != "index"
        values[moment] = _number(value, f"{name} for {moment}", may_be_zero=may_be_zero)
    return values


def _rate(value: Any) -> float:
    if isinstance(value, bool) or not -0.5 < value < 1:
        raise InputError(f"index={value!r} is no yearly rate. For 3% a year, give 0.03.")
    return float(value)


@dataclass(frozen=True, kw_only=True, repr=False)
class Recording:
    """How the losses came to be in the table. Every part is optional.

    Parameters
    ----------
    reported_from
        The least amount that was recorded, in the money of the day: one amount, or amounts by the
        year or date from which each held. It applies before any rounding.
    rounded_to
        The step to which amounts were rounded, given in the same way. An amount that is no
        multiple of it is taken as exact.
    index
        Prices by year or date, as a dictionary, a Series or a table of two columns; or a yearly
        rate such as 0.03. The threshold, H and all results are then in the prices of `prices_of`.
    prices_of
        A year; by default the one after the period.
    exposure
        The size of the business in every year and in the next. Counts are proportional to it,
        and 0 stands for a year that was not recorded.

    Examples
    --------
    >>> Recording(reported_from={2005: 20_000, "2015-07-01": 10_000}, index=0.03)
    Recording(reported_from={2005: 20000.0, '2015-07-01': 10000.0}, index=0.03)
    """

    reported_from: Any = option(
        None, "The least amount that was recorded.", written=float | dict[str, float]
    )
    rounded_to: Any = option(
        None, "The step to which amounts were rounded.", written=float | dict[str, float]
    )
    index: Any = option(
        None, "Prices by year or date.", written=float | str | dict[str, float] | dict[str, str]
    )
    prices_of: int | None = option(None, "The year whose prices are used.", written=int)
    exposure: Any = option(
        None, "The size of the business by year.", written=str | dict[str, float] | dict[str, str]
    )

    def __post_init__(self) -> None:
        for name in _EXAMPLES:
            if (value := getattr(self, name)) is None:
                continue
            if not isinstance(value, numbers.Real) or name == "exposure":
                value = _by_time(value, name)
            else:
                value = _rate(value) if name == "index" else _number(value, name, may_be_zero=True)
            object.__setattr__(self, name, value)
        if isinstance(self.index, dict):
            levels = [self.index[key] for key in sorted(self.index, key=str)]
            if sum(later < 0.6 * earlier for earlier, later in itertools.pairwise(levels)) > 1:
                raise InputError(
                    "The index falls by over 40% more than once. Give the level of prices, not "
                    "their yearly rates of change."
                )
        if any(isinstance(key, str) for key in self.exposure or ()):
            raise InputError(f"exposure goes by whole years, as in {_EXAMPLES['exposure']}.")
        if self.prices_of is not None:
            if not isinstance(self.prices_of, numbers.Integral) or not 0 < self.prices_of < 10_000:
                raise InputError(f"prices_of is {self.prices_of!r}. Give a year, such as 2026.")
            if self.index is None:
                raise InputError(
                    "prices_of needs an index. Add one, or index=0 if the amounts are already in "
                    "those prices."
                )
            object.__setattr__(self, "prices_of", int(self.prices_of))

    def __repr__(self) -> str:
        return f"Recording({', '.join(f'{n}={x!r}' for n, x in stated(self).items())})"


def stated(recording: Recording) -> dict[str, Any]:
    """Give the parts that are set, as values that JSON can hold."""
    return {name: value for name, value in vars(recording).items() if value is not None}


def as_recording(given: Any) -> Recording:
    """Check the argument `recording`."""
    if given is not None and not isinstance(given, Recording):
        by_cell = " Values by cell are for a capital study." * isinstance(given, Mapping)
        raise InputError(
            f"recording must be a bayestail.Recording, such as Recording(index=0.03).{by_cell}"
        )
    return given or Recording()
