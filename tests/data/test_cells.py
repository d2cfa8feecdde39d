"""Amounts and dates, written every way and read back."""

import datetime
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayestail as bt


def read(heading, cells, **options):
    rows = [
        f"x;{cell}" if heading == "loss" else f"{cell};{n + 0.25}"
        for n, cell in enumerate(cells, 100)
    ]
    header = "other;loss" if heading == "loss" else "date;loss"
    return bt.read_losses(io.StringIO("\n".join([header, *rows])), **options)[heading].to_numpy()


@given(
    st.lists(st.integers(0, 10**14), min_size=1, max_size=3),
    st.sampled_from([",.", ".,", " ,", "\xa0,", "\u202f,", "'.", "’.", "_.", "_,"]),
    st.sampled_from(["{}", "${} ", "EUR {}", "{} €", "£{}", "CHF{}", "US$ {}", "+{}", "{} kr"]),
)
def test_amounts_round_trip(cents, marks, frame):
    table = str.maketrans({",": marks[0].strip("_"), ".": marks[1]})
    cells = [frame.format(f"{c // 100:,}.{c % 100:02d}".translate(table)) for c in cents]
    assert read("loss", cells).tolist() == [c / 100 for c in cents]


@given(st.lists(st.floats(0, 1e15), min_size=1, max_size=3))
def test_floats_round_trip_exactly(values):
    assert read("loss", map(repr, values), decimal=".").tolist() == values


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.2E+06", "3"], [1.2e6, 3]),
        (["1,2E+06", "1.000"], [1.2e6, 1000]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "5678"], [1.234, 5678]),
        (["$1,234", "USD 12"], [1234, 12]),
        (["12,34,567.5"], [1234567.5]),
        (["1.500,-", "7,50"], [1500, 7.5]),
        (
            ["(500)", "$(1.5)", "500-", "−2", "-$3", "1", "2", "4", "9", "20", "50"],
            [1, 2, 4, 9, 20, 50],
        ),
    ],
)
def test_one_convention_for_the_column(cells, expected):
    assert read("loss", cells).tolist() == expected


@pytest.mark.parametrize(
    "cell", ["1,23.5", "1.2.3", "12 34", "5%", "1.5k", "(5", "<100", "1-5", "TRUE", "1e999", "0x10"]
)
def test_other_text_is_an_error(cell):
    with pytest.raises(bt.InputError, match="row 3"):
        read("loss", ["2.5", cell, "7"])


FORMATS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d/%m/%y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%a %d %b %Y",
]
TIMES = ["", " 23:59", "T23:30:00-08:00", "T01:00:00.123Z", " 12:00:00 AM", " 09:15:00 UTC"]


@given(
    st.lists(st.dates(datetime.date(1950, 1, 1), datetime.date(2025, 12, 31)), max_size=2),
    st.sampled_from(FORMATS),
    st.sampled_from(TIMES),
)
def test_dates_round_trip(dates, layout, time):
    dates = [*dates, datetime.date(2023, 7, 28)]
    assert (
        read("date", [d.strftime(layout) + time for d in dates]) == np.array(dates, "M8[s]")
    ).all()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["45135", "45135.75"], ["2023-07-28"] * 2),
        (["1999", "1347", "-429"], ["1999", "1347", "-429"]),
        (["429 BC", "AD 79"], ["-429", "0079"]),
        (["1666-09-02", "02/09/1666", "13/09/1666"], ["1666-09-02", "1666-09-02", "1666-09-13"]),
        (["2023-07", "Jul 2023", "07/2023"], ["2023-07"] * 3),
        (["01/01/2020", "05/05/2020"], ["2020-01-01", "2020-05-05"]),
    ],
)
def test_other_dates(cells, expected):
    assert (read("date", cells) == np.array(expected, "M8[s]")).all()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2020", "01/02/2020"], r"row 3.*two ways.*date_order='dmy'"),
        (["23-07-28"], "date_order='ymd'"),
        (["13/02/2020", "02/13/2020"], "row 2.*day first.*row 3"),
        (["2020-01-01", "2020-02-30"], "Cannot read the date in row 3"),
        (["Jul-23"], "Cannot read"),
        (["2020", "45135"], "mix years"),
    ],
)
def test_unclear_dates_are_an_error(cells, message):
    with pytest.raises(bt.InputError, match=message):
        read("date", cells)


def test_date_order_settles_it():
    assert read("date", ["01/02/2020"], date_order="mdy") == np.datetime64("2020-01-02")
