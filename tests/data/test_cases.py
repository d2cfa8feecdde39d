"""Small invented files of the kinds that came from the field, with their right answers."""

import json
from pathlib import Path

import pytest

import bayestail as bt

CASES = Path(__file__).parent / "cases"
THREE = [1500, 320, 87000]


def read(name, column="Loss", **options):
    return bt.read_losses(CASES / name, column, **options)


@pytest.mark.parametrize(
    ("name", "options", "losses"),
    [
        ("r_rownames.txt", {"long_rows": "row-names"}, THREE),
        ("r_rownames_refused.txt", {}, THREE),
        ("double_tab.txt", {}, THREE),
        ("spaces.txt", {}, THREE),
        ("spaces.txt", {"column": None}, THREE),
        (
            "all_disasters.csv",
            {"column": "Deaths", "skip_labels": ["All disasters"]},
            [100, 400, 250, 75],
        ),
        ("pivot.csv", {"column": "Sum of Loss"}, [100, 250, 400, 75]),
        ("stats_footer.csv", {}, [100, 250, 410, 900]),
        ("units_000.csv", {}, [100, 250, 410]),
        ("pd_series.csv", {"column": "0"}, [100.5, 2500, 31]),
        ("total_company.csv", {"column": "Fine"}, [1200, 18000, 2100, 398000]),
        ("total_loss_kind.csv", {}, [1200, 800, 2000, 4300, 4300, 70]),
        ("trs_equal.csv", {}, [5000, 5000, 300, 70, 910]),
        ("severity_max.csv", {}, [120, 1800, 2100, 43000]),
        ("converted_dollar.csv", {"column": "Loss ($)"}, [110, 1600]),
        ("suffixes.csv", {}, [25000, 1500000, 1200000, 0]),
        ("bare_suffix_head.csv", {"column": None}, [1.2e6, 3.4e9, 350, 7000, 90]),
        ("transactions.csv", {"column": "Paid", "event": "ClaimID"}, [4500, 700, 0, 300]),
        ("multiline_quote.csv", {}, [1500, 320]),
        ("units_row.csv", {}, [100, 2500]),
        ("side_note.csv", {}, [100, 2500, 70]),
        ("tworow.xlsx", {"column": "Net", "date": "Date"}, [900, 5000, 270]),
        ("tworow.xlsx", {"column": "loss gross"}, [1000, 5000, 300]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_losses(name, options, losses):
    assert read(name, **options)["loss"].tolist() == losses


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("r_rownames.txt", "loss", "Row 2.*long_rows='row-names'"),
        ("unquoted_thousands.csv", "Loss", "row 2.*in quotes.*delimiter"),
        ("all_disasters.csv", "Deaths", "row 2.*skip_labels"),
        ("currency_code.csv", "Amount", "row 2.*row 3.*currency="),
        ("tworow.xlsx", "Loss", "'Loss Gross' or"),
    ],
)
def test_questions(name, column, message):
    with pytest.raises(bt.InputError, match=message):
        read(name, column)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("pd_series.csv", {"column": None}, "Row 1 is 0"),
        ("date_1970.csv", {"date": "Date"}, r"1970-01-01 \(row 2\)"),
        ("units_000.csv", {}, r"units or code '\$000'"),
        ("month_year.csv", {"date": "Date"}, "a month and a year"),
    ],
)
def test_warnings(name, options, message):
    with pytest.warns(bt.TailWarning, match=message):
        read(name, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["multiline_quote.csv", "severity_max.csv", "total_loss_kind.csv", "spaces.txt"]
)
def test_sound_files_get_no_warning(name):
    assert len(read(name))


@pytest.mark.parametrize(
    ("name", "options", "dates"),
    [
        ("date_range.csv", {"date": "Date"}, ["2021-01-03", "2021-02-17"]),
        (
            "date_order_ignored.csv",
            {"date": "Date", "date_order": "ymd"},
            ["2021-01-05", "2021-02-17"],
        ),
        ("month_year.csv", {"date": "Date"}, ["2021-01-01", "2022-02-01"]),
        ("ymd.csv", {"date": ["Year", "Month", "Day"]}, ["2021-01-05", "2021-07-17"]),
    ],
)
def test_dates(name, options, dates):
    assert read(name, **options)["date"].astype(str).tolist() == dates


def test_merged_groups_and_censoring():
    assert read("merged_group.xlsx", group="Line")["group"].tolist() == ["Fraud"] * 3 + ["IT"] * 2
    table = read("censored_column.csv", None)
    assert (len(table), table["censored"].sum()) == (120, 6)


def test_preview_ties_the_losses_to_the_file(command, tmp_path):
    rows = [f"2021,{n % 12 + 1},{'AB'[n % 2]},{n if n % 3 else ''}" for n in range(1, 1000)]
    (path := tmp_path / "ledger.csv").write_text(
        "\n".join(["Ledger", "Y,M,Line,Paid", *rows, "2021,1,A,1.5M", "Total,,,5"])
    )
    flags = [
        "--column",
        "paid",
        "--date",
        "Y",
        "--date",
        "M",
        "--group",
        "line",
        "--size",
        "M=1000",
    ]
    status, shown, _ = command("preview", path, *flags)
    total = sum(n for n in range(1, 1000) if n % 3) + 1500
    assert status == 0
    for part in (
        "column 'Paid'",
        "'Y' and column 'M'",
        f"{total:,}.00",
        "2021-01-01 to 2021-12-01",
        "1003  Total … 5",
    ):
        assert part in shown
    account = json.loads(command("preview", path, *flags, "--json")[1])["account"]
    assert [(each["row"], each["loss"]) for each in account["largest"]] == [
        (1002, 1500),
        (1000, 998),
        (999, 997),
        (997, 995),
        (996, 994),
    ]
    assert account["set_aside"][0]["rows"] == ", ".join(str(n + 2) for n in range(3, 1000, 3))
    assert sum(count for _, count, _ in account["groups"]) == account["count"] == 667


def test_preview_of_events_names_their_first_rows(command):
    shown = command(
        "preview", CASES / "transactions.csv", "--column", "Paid", "--event", "ClaimID", "--json"
    )[1]
    largest = json.loads(shown)["account"]["largest"]
    assert [(each["row"], each["event"]) for each in largest] == [
        (2, "A1"),
        (5, "B2"),
        (8, "D4"),
        (6, "C3"),
    ]
