"""A column of dates, read by one order of day and month. Times and zones are dropped."""

import contextlib
import itertools
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayestail._arguments import Mask
from bayestail._errors import InputError
from bayestail._formatting import counted
from bayestail.data.blocks import in_blocks
from bayestail.data.column import matches
from bayestail.data.grid import Grid, key, list_rows
from bayestail.data.options import as_written
from bayestail.data.period import Days
from bayestail.data.values.amounts import PLACEHOLDER
from bayestail.data.values.date_texts import (
    MONTH_AND_YEAR,
    NOT_A_DATE,
    day_of,
    full_year,
    is_fiscal_year,
    month_of,
    parse_date,
)

_TIME = (
    r"(?i)(?:T|,? +(?:at )?|[_:])\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:[A-Z]{1,5})? ?(?:[-+]\d\d?:?(?:\d\d)?)?$|T\d{6}Z?$"
)
# What programs write where they have no date.
_STAND_INS = np.array(
    [
        "0001-01-01",
        "1753-01-01",
        "1899-12-30",
        "1899-12-31",
        "1900-01-01",
        "1904-01-01",
        "1960-01-01",
        "1969-12-31",
        "1970-01-01",
        "2099-12-31",
        "9999-12-31",
    ],
    "M8[s]",
)
_YEAR = 365.25 * 86_400


def _read_iso(texts: Any) -> Any:
    days = np.empty(len(texts), "M8[s]")

    def fill(rows: slice) -> None:
        days[rows] = np.asarray(texts[rows].cast(pa.date32()).cast(pa.timestamp("s")))

    in_blocks(fill, days.size)
    return days


def _from_one_column(grid: Grid, column: int, kept: Mask, order: str | None) -> Days:
    cells = grid.columns[column]
    if not cells.has_words:
        with contextlib.suppress(pa.ArrowInvalid):
            given = cells.texts if cells.days is None else cells.days
            return _read_iso(given if kept.all() else pc.filter(given, kept))
    distinct, codes = cells.distinct(kept)
    timeless = pc.replace_substring_regex(distinct, _TIME, "")
    distinct = pc.unique(timeless)
    codes, texts = np.array(pc.index_in(timeless, distinct))[codes], distinct.to_pylist()
    needed = ~matches(distinct, f"{PLACEHOLDER}|^$")

    def cite(wrong: Mask) -> str:
        return grid.cite(column, np.flatnonzero(kept)[wrong[codes].argmax()])

    def read(candidate: str) -> Any:
        days = [parse_date(text, candidate) for text in itertools.compress(texts, needed)]
        result = np.full(len(texts), NOT_A_DATE)
        result[needed] = days
        return result

    years, serials = matches(distinct, r"^-?\d{1,4}$"), matches(distinct, r"^\d{5}(\.\d+)?$")
    if years.any() and serials.any():
        raise InputError(
            f"The dates mix years, as in {cite(years)}, and Excel serials, as in {cite(serials)}. "
            "Format them as dates."
        )
    is_fiscal = np.array([is_fiscal_year(text) for text in texts], dtype=bool)
    if is_fiscal[needed].all() and is_fiscal.sum() > matches(distinct, r"/(0\d|1[0-2])$").any():
        raise InputError(
            f"The date in {cite(is_fiscal)} is a financial year, whose start the file does not "
            "give. Write the first day of each, such as 2019-04-01, or one year for each."
        )
    unsure = matches(distinct, MONTH_AND_YEAR)
    if (
        unsure.any()
        and not order
        and not matches(distinct.filter(unsure), r"(00|3[2-9]|[4-9]\d)$").any()
    ):
        grid.notes.append(
            f"Dates such as the one in {cite(unsure)} were read as a month and a year, not a day. "
            f"Confirm that with {as_written('date_order', 'mdy')}."
        )
    # Only 23-07-28 may have its year first; with slashes or points, that has to be asked for.
    year_first = (
        ["ymd"] if matches(distinct, r"^(\d\d-\d\d|(3[2-9]|[4-9]\d)-\pL+)-\d\d$").any() else []
    )
    orders = [order] if order else ["dmy", "mdy", *year_first]
    readings = {candidate: read(candidate) for candidate in orders}
    failures = {candidate: np.isnat(days) & needed for candidate, days in readings.items()}
    possible = [candidate for candidate in orders if not failures[candidate].any()]
    if not possible:
        hopeless = np.all(list(failures.values()), axis=0)
        if hopeless.any():
            reorder = f", or name the order of its parts, as in {as_written('date_order', 'ymd')}"
            helps = "ymd" not in orders and not np.isnat(read("ymd")[hopeless]).any()
            raise InputError(
                f"Cannot read the date in {cite(hopeless)}. Write it as "
                f"2023-07-28{reorder * helps}."
            )
        raise InputError(
            f"The dates mix two orders: {cite(failures['mdy'])} has the day first, and "
            f"{cite(failures['dmy'])} the month. Write them alike."
        )
    for other in possible[1:]:
        if (differs := (readings[other] != readings[possible[0]]) & needed).any():
            choices = " or ".join(as_written("date_order", candidate) for candidate in possible)
            raise InputError(
                f"The date in {cite(differs)} can be read in two ways, and no other settles it. "
                f"Use {choices}."
            )
    return readings[possible[0]].astype("M8[s]")[codes]


def _part(grid: Grid, column: int, kept: Mask, name: str) -> np.ndarray:
    """Read the years, months or days; NaN where there is none."""
    distinct, codes = grid.columns[column].distinct(kept)
    values = np.full(len(distinct), np.nan)
    texts = distinct.to_pylist()
    for index in np.flatnonzero(~matches(distinct, f"{PLACEHOLDER}|^$")):
        quarter = re.fullmatch(r"(?i)(Q ?)?([1-4])", texts[index])
        if (
            name == "month"
            and quarter
            and (quarter[1] or re.search("qu?a?r?t", key(grid.names[column])))
        ):
            values[index] = 3 * int(quarter[2]) - 2
        elif re.fullmatch(r"-?\d{1,4}(\.0*)?", texts[index]):
            values[index] = float(texts[index])
        elif name == "month" and (month := month_of(texts[index])):
            values[index] = month
        else:
            cell = grid.cite(column, np.flatnonzero(kept)[(codes == index).argmax()])
            raise InputError(f"Cannot read the {name} in {cell}. Write it as a number.")
    return values[codes]


def _from_parts(grid: Grid, columns: list[int], kept: Mask) -> Days:
    names = ("year", "month", "day")
    for column, name in zip(columns, names, strict=False):
        if (heading := key(grid.names[column])) != name and heading in names:
            raise InputError(
                f"date takes the year, the month and the day in that order, but has "
                f"{grid.names[column]!r} as the {name}. Correct it."
            )
    parts = np.array([_part(grid, c, kept, n) for c, n in zip(columns, names, strict=False)])
    has_year = ~np.isnan(parts[0])
    # Catalogues write 0 for a month or a day that is not known.
    is_partial = has_year & ~(parts[1:] > 0).all(axis=0)
    parts[1:] = np.where(np.isnan(parts[1:]) | (parts[1:] == 0), 1, parts[1:])
    if ((parts[0] >= 0) & (parts[0] < 100))[has_year].all():
        parts[0] = full_year(parts[0])
    distinct, codes = np.unique(parts[:, has_year].astype(int), axis=1, return_inverse=True)
    days = np.full(has_year.size, NOT_A_DATE)
    days[has_year] = np.array([day_of(*each) for each in distinct.T.tolist()], "M8[D]")[codes]
    places = np.flatnonzero(kept)
    if (wrong := np.isnat(days) & has_year).any():
        cells = " and ".join(grid.cite(column, places[wrong.argmax()]) for column in columns[1:])
        raise InputError(f"There is no such date as in {cells}. Correct it.")
    if is_partial.any():
        grid.notes.append(
            f"Took the first month or day for {counted(int(is_partial.sum()), 'date')} without one "
            f"({list_rows(grid.rows[places[is_partial]])})."
        )
    return days.astype("M8[s]")


def _stand_ins(days: Days) -> list[Any]:
    """Find the earliest and latest dates that only stand in for a missing one."""
    seconds, found = days.view(np.int64), []
    others = ~np.isnat(days)
    if (
        others.all()
        and not np.isin([seconds.min(), seconds.max()], _STAND_INS.view(np.int64)).any()
    ):
        return []
    while others.any():
        ends = [
            pick(seconds, where=others, initial=seconds[others.argmax()])
            for pick in (np.min, np.max)
        ]
        for end in np.array(ends)[np.isin(np.array(ends).view("M8[s]"), _STAND_INS)]:
            rest = seconds[others & (seconds != end)]
            if rest.size > 1 and np.abs(rest - end).min() > max(2 * _YEAR, np.ptp(rest) / 4):
                found.append(end.view("M8[s]"))
                others &= seconds != end
                break
        else:
            break
    return found


def read_dates(grid: Grid, columns: list[int], kept: Mask, order: str | None) -> Days:
    """Read the dates of the kept rows; blanks and placeholders give NaT."""
    if len(columns) > 1:
        days = _from_parts(grid, columns, kept)
    else:
        days = _from_one_column(grid, columns[0], kept, order)
    for day in _stand_ins(days):
        rows = grid.rows[kept][days == day]
        grid.notes.append(
            f"The date {day.astype('M8[D]')} ({list_rows(rows)}) lies far from the others, and is "
            "one that programs write when they have none. It stretches the period: correct it, or "
            f"leave the loss out with {as_written('skip_rows', rows[:1].tolist())}."
        )
    return days
