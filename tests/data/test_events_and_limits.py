"""The reader's columns of events, marks and limits, and files of values by year."""

import io

import numpy as np
import pandas as pd
import pytest

import bayestail as bt
from bayestail.data.reading import read_series


def read(text, **options):
    return bt.read_losses(io.StringIO(text), **options)


def test_marks_are_read_in_every_spelling():
    table = read("loss,Censored\n5,Yes\n6,no\n7,TRUE\n9,false\n11,1\n13,0\n")
    assert table["censored"].tolist() == [True, False] * 3
    assert bt.read_losses(table).equals(table)
    assert read("Paid;Open\n9;y\n6;\n2;\n", column="paid", censored="open")["censored"].sum() == 1


def test_marks_that_are_unclear_or_unread_are_reported():
    with pytest.raises(bt.InputError, match=r"row 3, column 'censored' \('maybe'\)"):
        read("loss,censored\n5,yes\n6,maybe\n")
    with pytest.warns(bt.TailWarning, match=r"blank in 'censored' as not censored \(row 4\)"):
        read("loss,censored\n5,yes\n6,no\n2,\n9,no\n")
    with pytest.warns(bt.TailWarning, match="'censored' was not read"):
        read("paid,censored\n5,yes\n6,no\n", column="paid")


def test_losses_at_their_limit_are_censored():
    text = 'loss,Limit\n500,"1,000.00"\n1000,"1,000.00"\n7000,\n9000,unlimited\n'
    table = read(text, limit="limit")
    assert table["censored"].tolist() == [False, True, False, False]
    assert table["limit"].isna().tolist() == [False, False, True, True]
    with pytest.warns(bt.TailWarning, match=r"more than the policy limit \(row 3\)"):
        assert read("loss,cap\n5,10\n15,10\n", limit="cap")["censored"].tolist() == [False, True]
    for wrong in ("lots", "0"):
        with pytest.raises(bt.InputError, match="limit in row 3"):
            read(f"loss,cap\n5,10\n6,{wrong}\n", limit="cap")


CLAIMS = """date,group,loss,claim,cap
2020-03-01,Fire,70,007,100
2020-01-05,Fire,50,007,100
2020-04-01,Fire,-20,007,100
2020-01-06,Motor,31,007,40
2020-02-01,Fire,100,7,100
2020-02-09,Fire,-15,7,100
2020-05-01,Fire,0.3,B,100
2020-05-02,Fire,-0.1,B,100
2020-05-03,Fire,-0.2,B,100
"""


def test_rows_of_an_event_add_up_within_a_cell():
    table = read(CLAIMS, event="claim", limit="cap")
    assert table[["event", "group", "loss", "censored"]].to_numpy().tolist() == [
        ["007", "Fire", 100, True],
        ["007", "Motor", 31, False],
        ["7", "Fire", 85, False],
        ["B", "Fire", 0, False],
    ]
    assert table["date"].dt.strftime("%m-%d").tolist() == ["01-05", "01-06", "02-01", "05-01"]
    assert read(CLAIMS, column="loss", event="claim")["loss"].tolist() == [131, 85, 0]


def test_rows_with_no_event_and_events_that_gain_are_reported():
    more = "2020-06-01,Fire,4,,100\n2020-06-02,Fire,6,,100\n2020-07-01,Fire,-9,C,100\n"
    with pytest.warns(bt.TailWarning) as caught:
        table = read(CLAIMS + more, event="claim")
    assert table["loss"].tolist()[-2:] == [4, 6]
    lone, gain = (str(each.message) for each in caught)
    assert "rows 11, 12" in lone
    assert "1 event whose rows add up to less than 0 ('C')" in gain


def test_event_on_several_policies_is_censored_if_one_of_them_is():
    text = "loss,claim,cap\n10,A,10\n33,A,50\n9,B,10\n45,B,50\n"
    assert read(text, event="claim", limit="cap")["censored"].tolist() == [True, False]


def test_typed_columns_are_read_as_text_ones_are(tmp_path):
    frame = pd.DataFrame({"loss": [4.0, 7, 9], "id": [1, 1, 2], "open": [False, True, False]})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    frame.to_parquet(tmp_path / "book.parquet")
    for source in (frame, tmp_path / "book.xlsx", tmp_path / "book.parquet"):
        table = bt.read_losses(source, event="id", censored="open")
        assert table[["loss", "censored"]].to_numpy().tolist() == [[11, True], [9, False]]


def test_series_is_found_by_its_columns():
    series = read_series(
        io.StringIO("Year;Policies\n2001;1,5\n2002;2,5\n2003;4,0\n2004;n/a\n\nSource: us\n")
    )
    assert bt.Recording(exposure=series).exposure == {2001: 1.5, 2002: 2.5, 2003: 4}
    named = read_series(io.StringIO("Month,CPI,Note\n2001-02-01,80,a\n"), "cpi", "month")
    assert np.array_equal(named, [80])
    with pytest.raises(bt.InputError, match=r"83 in .* has no date"):
        read_series(io.StringIO("year,cpi\n2001,80\n,83\n2003,85\n"))
    with pytest.raises(bt.InputError, match="Cannot find the columns"):
        read_series(io.StringIO("year,cpi,wages\n2001,80,3\n"))


def test_unread_limits_placeholders_and_reused_identifiers_are_reported():
    with pytest.warns(bt.TailWarning, match="equal the column 'Limit', which was not read"):
        read("loss,Limit\n10,10\n4,10\n")
    with pytest.warns(bt.TailWarning, match="2 rows with no event"):
        assert len(read("loss,id\n9,N/A\n4,N/A\n2,A\n", event="id")) == 3
    yearly = pd.DataFrame(
        {"loss": 5.0, "date": np.repeat(range(2001, 2006), 30), "id": [*range(30)] * 5}
    )
    with pytest.warns(bt.TailWarning, match="start again each year"):
        bt.read_losses(yearly, event="id")


def test_a_series_takes_a_date_order_and_names_its_faults():
    monthly = "date,cpi\n01/01/2020,80\n01/02/2020,81\n01/03/2020,82\n"
    with pytest.raises(bt.InputError, match="date_order"):
        read_series(io.StringIO(monthly))
    assert list(read_series(io.StringIO(monthly), date_order="dmy").index.month) == [1, 2, 3]
    with pytest.raises(bt.InputError, match="PDF"):
        read_series(io.BytesIO(b"%PDF-1.7\n"))
