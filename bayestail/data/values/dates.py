"""A column of dates, read by one order of day and month. Times and zones are dropped."""

import contextlib
import datetime
import itertools
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from bayestail._arguments import Mask
from bayestail._errors import InputError
from bayestail.data.blocks import in_blocks
from bayestail.data.column import matches
from bayestail.data.grid import Grid
from bayestail.data.options import as_written
from bayestail.data.values.amounts import PLACEHOLDER

_TIME = (
    r"(?i)(?:T|,? +|_)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:[A-Z]{1,5})? ?(?:[-+]\d\d?:?(?:\d\d)?)?$|T\d{6}Z?$"
)
_EXCEL_EPOCH = np.datetime64("1899-12-30")
# A lone number up to the first is a year, and one between the others an Excel serial (1908–2119).
_LAST_YEAR, _SERIALS = 2200, (3000, 80_000)
_NOT_A_DATE = np.datetime64("NaT", "D")


def _day(year: int, month: int = 1, day: int = 1) -> np.datetime64:
    start = np.datetime64(12 * (year - 1970) + month - 1, "M")
    result = start.astype("M8[D]") + np.timedelta64(day - 1, "D")
    return result if 1 <= month <= 12 and result.astype("M8[M]") == start else _NOT_A_DATE


def _full_year(year: int) -> int:
    """Take two digits as the latest such year that is not in the future, next year aside."""
    limit = datetime.date.today().year + 1
    return limit - (limit - year) % 100


def _from_number(text: str) -> np.datetime64:
    number = float(text)
    whole = int(number)
    if number == whole and -9999 <= whole <= _LAST_YEAR:
        return _day(whole)
    if _SERIALS[0] <= number <= _SERIALS[1]:
        return _EXCEL_EPOCH + np.timedelta64(whole, "D")
    digits = str(whole)
    if len(digits) in (6, 8, 14) and 1000 <= int(digits[:4]) <= _LAST_YEAR:
        return _day(int(digits[:4]), int(digits[4:6]), int(digits[6:8] or 1))
    return _NOT_A_DATE


def _with_month_name(text: str) -> np.datetime64:
    try:
        # Whatever differs under two defaults was not in the text.
        defaults = datetime.datetime(4, 4, 4), datetime.datetime(8, 8, 8)
        first, second = (
            parser.parse(text, default=d, dayfirst=True, ignoretz=True) for d in defaults
        )
    except (ValueError, OverflowError):
        return _NOT_A_DATE
    if first.year != second.year or first.month != second.month:
        return _NOT_A_DATE
    year = first.year if re.search(r"\d{3}", text) else _full_year(first.year % 100)
    return _day(year, first.month, first.day if first.day == second.day else 1)


def parse_date(text: str, order: str) -> np.datetime64:
    """Read one date without a time; NaT if it cannot be read in this order."""
    if re.fullmatch(r"-?\d{1,14}(\.\d+)?", text) and not re.fullmatch(r"\d\d?\.\d{4}", text):
        return _from_number(text)
    if era := re.fullmatch(r"(?i)(?:AD )?(\d{1,4}) ?(B\.?C\.?E?|A\.?D\.?|CE)?", text):
        return _day(int(era[1]) * (-1 if (era[2] or "").upper().startswith("B") else 1))
    if iso := re.fullmatch(r"(-\d{1,6}|\d{3,4})[-/.](\d\d?)(?:[-/.](\d\d?))?", text):
        return _day(int(iso[1]), int(iso[2]), int(iso[3] or 1))
    if month := re.fullmatch(r"(\d\d?)[-/.](\d{4})", text):
        return _day(int(month[2]), int(month[1]))
    if three := re.fullmatch(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d\d?|\d{4})", text):
        parts = dict(zip(order, three.groups(), strict=True))
        year = int(parts["y"]) if len(parts["y"]) == 4 else _full_year(int(parts["y"]))
        return _day(year, int(parts["m"]), int(parts["d"]))
    return _with_month_name(text) if re.search("[A-Za-z]{3}", text) else _NOT_A_DATE


def _read_iso(texts: Any) -> Any:
    days = np.empty(len(texts), "M8[s]")

    def fill(rows: slice) -> None:
        days[rows] = np.asarray(texts[rows].cast(pa.date32()).cast(pa.timestamp("s")))

    in_blocks(fill, days.size)
    return days


def read_dates(grid: Grid, column: int, kept: Mask, order: str | None) -> Any:
    """Read the dates of the kept rows ; blanks and placeholders give NaT."""
    cells = grid.columns[column]
    if not cells.has_words:
        with contextlib.suppress(pa.ArrowInvalid):
            return _read_iso(cells.texts if kept.all() else pc.filter(cells.texts, kept))
    distinct, codes = cells.distinct(kept)
    timeless = pc.replace_substring_regex(distinct, _TIME, "")
    distinct = pc.unique(timeless)
    codes, texts = np.array(pc.index_in(timeless, distinct))[codes], distinct.to_pylist()
    needed = ~matches(distinct, f"{PLACEHOLDER}|^$")

    def cite(wrong: Mask) -> str:
        return grid.cite(column, np.flatnonzero(kept)[wrong[codes].argmax()])

    def read(candidate: str) -> Any:
        days = [parse_date(text, candidate) for text in itertools.compress(texts, needed)]
        result = np.full(len(texts), _NOT_A_DATE)
        result[needed] = days
        return result

    years, serials = matches(distinct, r"^-?\d{1,4}$"), matches(distinct, r"^\d{5}(\.\d+)?$")
    if years.any() and serials.any():
        raise InputError(
            f"The dates mix years, as in {cite(years)}, and Excel serials, as in {cite(serials)}. "
            "Format them as dates."
        )
    # Only 23-07-28 may have its year first; with slashes or points, that has to be asked for.
    year_first = ["ymd"] if matches(distinct, r"^\d\d-\d\d-\d\d$").any() else []
    orders = [order] if order else ["dmy", "mdy", *year_first]
    readings = {candidate: read(candidate) for candidate in orders}
    failures = {candidate: np.isnat(days) & needed for candidate, days in readings.items()}
    possible = [candidate for candidate in orders if not failures[candidate].any()]
    if not possible:
        hopeless = np.all(list(failures.values()), axis=0)
        if hopeless.any():
            raise InputError(
                f"Cannot read the date in {cite(hopeless)}. Write it as 2023-07-28, or name the "
                f"order of its parts, as in {as_written('date_order', 'ymd')}."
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
