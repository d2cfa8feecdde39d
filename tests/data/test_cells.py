"""Amounts and dates, written every way and read back."""

import datetime
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayestail as bt
from bayestail.data.period import Period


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
        (["25.00K", "1.1k", "0K", "7"], [25_000, 1100, 0, 7]),
        (["$1.2 million", "3.4bn", "USD 2 mn", "$5MM", "2B"], [1.2e6, 3.4e9, 2e6, 5e6, 2e9]),
        (["1,5 Mio. €", "2 Mrd. EUR", "3 kEUR", "1,25M€"], [1.5e6, 2e9, 3000, 1.25e6]),
        (["12 kr", "1.5 Mkr", "2 thousand kr"], [12, 1.5e6, 2000]),
        (
            ["(500)", "$(1.5)", "500-", "−2", "-$3", "1", "2", "4", "9", "20", "50"],
            [1, 2, 4, 9, 20, 50],
        ),
    ],
)
def test_one_convention_for_the_column(cells, expected):
    assert read("loss", cells).tolist() == expected


@pytest.mark.parametrize(
    "cell", ["1,23.5", "1.2.3", "12 34", "5%", "1.5x", "(5", "<100", "1-5", "TRUE", "1e999", "0x10"]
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
        (["2021Q3", "Q3 2021", "2021-q3", "Q3-21", "3Q21"], ["2021-07"] * 5),
        (["Jul-23", "Sept 2023", "2023 Jul", "Jan-98"], ["2023-07", "2023-09", "2023-07", "1998"]),
        (["3-5 Jan 2021", "Jan 3–5, 2021", "3 Jan - 2 Feb 2021"], ["2021-01-03"] * 3),
        (["30 Dec - 2 Jan 2021", "30 Dec 2020 to 2 Jan 2021"], ["2020-12-30"] * 2),
        (
            [
                "28JUL2023:10:00:00",
                "Fri Jul 28 10:00:00 UTC 2023",
                "July 28th, 2023",
                "2023-Jul-28",
            ],
            ["2023-07-28"] * 4,
        ),
        (["98-Jul-28", "99-Jan-05"], ["1998-07-28", "1999-01-05"]),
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
        (["23-Jul"], "Cannot read"),
        (["2020", "45135"], "mix years"),
    ],
)
def test_unclear_dates_are_an_error(cells, message):
    with pytest.raises(bt.InputError, match=message):
        read("date", cells)


def test_date_order_settles_it():
    assert read("date", ["01/02/2020"], date_order="mdy") == np.datetime64("2020-01-02")


@pytest.mark.parametrize(
    ("cells", "sizes", "expected"),
    [
        (["5M", "2MM"], {"M": 1000}, [5000, 2e6]),
        (["5 TEUR", "2 EUR"], {"T": 1000}, [5000, 2]),
        (["1.5 mil", "2"], {"mil": 1e6}, [1.5e6, 2]),
        (["1,5 Billionen", "2,25"], {"billionen": 1e12}, [1.5e12, 2.25]),
    ],
)
def test_a_size_with_two_meanings_is_a_question(cells, sizes, expected):
    with pytest.raises(bt.InputError, match=r"row 2.*may be.*sizes="):
        read("loss", cells)
    assert read("loss", cells, sizes=sizes).tolist() == expected


def test_sizes_under_a_heading_with_a_size_are_a_question():
    text = "Damage ($Mil)\n500\n1.2bn\n"
    with pytest.raises(bt.InputError, match="heading"):
        bt.read_losses(io.StringIO(text), "Damage ($Mil)")
    table = bt.read_losses(io.StringIO(text), "Damage ($Mil)", sizes={"bn": 1000})
    assert table["loss"].tolist() == [500, 1200]


def test_dates_in_parts():
    text = "Y,Mo,Dy,loss\n2021,Jan,5,10\n-429,,,7\n2020,2,29,4\n,,,1\n"
    with pytest.warns(bt.TailWarning) as caught:
        table = bt.read_losses(io.StringIO(text), "loss", ["Y", "Mo", "Dy"])
    assert np.array_equal(
        table["date"].to_numpy(),
        np.array(["2021-01-05", "-429", "2020-02-29", "NaT"], "M8[s]"),
        equal_nan=True,
    )
    assert "1 date without one (row 3)" in str(caught[0].message)
    with pytest.raises(bt.InputError, match="no such date as in row 4"):
        bt.read_losses(io.StringIO(text.replace("2020", "2021")), "loss", ["Y", "Mo", "Dy"])
    with pytest.raises(bt.InputError, match="in that order"):
        bt.read_losses(
            io.StringIO("Day,Month,Year,loss\n1,2,21,5"), "loss", ["Day", "Month", "Year"]
        )


def test_quarters_fill_their_period():
    days = read("date", [f"{year}Q{quarter}" for year in (2020, 2021) for quarter in (1, 2, 3, 4)])
    assert Period.of_dates(days.astype("M8[D]")).as_given == ["2020-01-01", "2021-12-31"]
