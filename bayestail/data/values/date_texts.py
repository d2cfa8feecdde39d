"""One date, however it is written."""

import datetime
import re
from typing import Any

import numpy as np

_EXCEL_EPOCH = np.datetime64("1899-12-30")
# A lone number up to the first is a year, and one between the others an Excel serial (1908–2119).
_LAST_YEAR, _SERIALS = 2200, (3000, 80_000)
NOT_A_DATE = np.datetime64("NaT", "D")
MONTH_AND_YEAR = r"^[A-Za-z]{3,9}(-|/| ?')?\d\d$"
_QUARTER = (
    r"(?i)(?P<y>\d{4})[-/ ]?Q(?P<a>[1-4])|"
    r"(?:Q(?P<b>[1-4])[-/ ']*|(?P<c>[1-4])Q[-/ ']*)(?P<z>\d\d|\d{4})"
)
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
# Times, zones, weekdays and the endings of ordinals.
_ASIDES = (
    r"(?i)\d\d?(:\d\d){1,2}(\.\d+)? ?([ap]m)?( ?[-+]\d\d:?\d\d)?|\b\d\d? ?[ap]m\b|"
    r"(?<=\d)(st|nd|rd|th)\b|"
    r"\b(of|at|to|UTC|GMT|[A-Z]{1,2}[SDE]T|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?)\b"
)


def day_of(year: int, month: int = 1, day: int = 1) -> np.datetime64:
    start = np.datetime64(12 * (year - 1970) + month - 1, "M")
    result = start.astype("M8[D]") + np.timedelta64(day - 1, "D")
    return result if 1 <= month <= 12 and result.astype("M8[M]") == start else NOT_A_DATE


def full_year(year: Any) -> Any:
    """Take two digits as the latest such year that is not in the future, next year aside."""
    limit = datetime.date.today().year + 1
    return limit - (limit - year) % 100


def _from_number(text: str) -> np.datetime64:
    number = float(text)
    whole = int(number)
    if number == whole and -9999 <= whole <= _LAST_YEAR:
        return day_of(whole)
    if _SERIALS[0] <= number <= _SERIALS[1]:
        return _EXCEL_EPOCH + np.timedelta64(whole, "D")
    digits = str(whole)
    if len(digits) in (6, 8, 14) and 1000 <= int(digits[:4]) <= _LAST_YEAR:
        return day_of(int(digits[:4]), int(digits[4:6]), int(digits[6:8] or 1))
    return NOT_A_DATE


def month_of(word: str) -> int | None:
    """Read the English name of a month, or its start."""
    start = word.casefold().rstrip(".")
    found = (n for n, name in enumerate(_MONTHS, 1) if len(start) >= 3 and name.startswith(start))
    return next(found, None)


def _year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else int(full_year(int(digits)))


def _with_month_name(text: str, order: str) -> np.datetime64:
    """Read a date or, at its first day, a range such as 3-5 Jan 2021."""
    if re.match(MONTH_AND_YEAR, text):
        return day_of(_year(text[-2:]), month_of(re.sub(r"[\W\d]", "", text)) or 0)
    tokens = re.findall(r"\d+|[^\W\d]+", re.sub(_ASIDES, " ", text))
    months = [month_of(token) or 0 for token in tokens if not token.isdecimal()]
    numbers = [token for token in tokens if token.isdecimal()]
    years, days = ([n for n in numbers if (len(n) > 2) == is_year] for is_year in (True, False))
    if not years and len(days) == 2 and len(months) == 1 and not tokens[-1].isalpha():
        years = [days.pop(0 if order == "ymd" and tokens[0].isdecimal() else 1)]
    is_range = len(days) == 2 and bool(re.search(r"[-–—]| to ", text))
    if (
        not (years and months and all(months))
        or max(map(len, (years, months, days))) > 1 + is_range
    ):
        return NOT_A_DATE
    runs_into_next_year = len(years) == 1 and months[0] > months[-1]
    return day_of(_year(years[0][:6]) - runs_into_next_year, months[0], int(days[0]) if days else 1)


def is_fiscal_year(text: str) -> bool:
    """Tell whether a text is like 2019/20 or FY2020."""
    if both := re.fullmatch(r"(\d{4})[-/–](\d\d)?(\d\d)", text):
        return (int(both[1]) + 1) % 100 == int(both[3])
    return bool(re.match(r"(?i)FY ?\d", text))


def parse_date(text: str, order: str) -> np.datetime64:
    """Read one date without a time; NaT if it cannot be read in this order."""
    if re.fullmatch(r"-?\d{1,14}(\.\d+)?", text) and not re.fullmatch(r"\d\d?\.\d{4}", text):
        return _from_number(text)
    if era := re.fullmatch(r"(?i)(?:AD )?(\d{1,4}) ?(B\.?C\.?E?|A\.?D\.?|CE)?", text):
        return day_of(int(era[1]) * (-1 if (era[2] or "").upper().startswith("B") else 1))
    if iso := re.fullmatch(r"(-\d{1,6}|\d{3,4})[-/.](\d\d?)(?:[-/.](\d\d?))?", text):
        return day_of(int(iso[1]), int(iso[2]), int(iso[3] or 1))
    if month := re.fullmatch(r"(\d\d?)[-/.](\d{4})", text):
        return day_of(int(month[2]), int(month[1]))
    if three := re.fullmatch(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d\d?|\d{4})", text):
        parts = dict(zip(order, three.groups(), strict=True))
        return day_of(_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    if quarter := re.fullmatch(_QUARTER, text):
        number, year = quarter["a"] or quarter["b"] or quarter["c"], quarter["y"] or quarter["z"]
        return day_of(_year(year), 3 * int(number) - 2)
    return _with_month_name(text, order) if re.search("[A-Za-z]{3}", text) else NOT_A_DATE
