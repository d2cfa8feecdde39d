"""The same losses, saved in many ways, give the same table or a clear error."""

import datetime
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from in_memory import read

import bayestail as bt

ROWS = [
    ("2023-07-28", "Fraud", 1234.5),
    ("2023-01-02", "NA", 0.0),
    ("2023-01-02", "Café", 229100.0),
    ("2021-12-31", "Fraud", 99.25),
    ("2022-03-04", "NA", 1200000.0),
    ("2022-05-06", "Café", 17.0),
]
TOTAL = sum(row[2] for row in ROWS)
HEADER = "Booked,Line,Gross loss"
LINES = [f"{date},{line},{loss}" for date, line, loss in ROWS]
CLEAN = "\n".join([HEADER, *LINES, ""])
NAMES = {"column": "Gross loss", "date": "Booked", "group": "Line"}
EXPECTED = pd.DataFrame(
    {
        "loss": [row[2] for row in ROWS],
        "date": np.array([row[0] for row in ROWS], "M8[s]"),
        "group": [row[1] for row in ROWS],
    }
)


def assert_clean(table):
    pd.testing.assert_frame_equal(table, EXPECTED)


def notes(table):
    return " ".join(table.attrs["bayestail_source"]["warnings"])


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))


TEXTS = {
    "clean": CLEAN,
    "tab": CLEAN.replace(",", "\t"),
    "bar": CLEAN.replace(",", "|"),
    "semicolon and decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "heading case": CLEAN.replace(HEADER, "BOOKED , line,gross_\xa0Loss"),
    "quoted": lines('"' + line.replace(",", '","') + '"' for line in [HEADER, *LINES]),
    "spaces": CLEAN.replace(",", " , "),
    "titles": lines("Gross loss", "Losses, 2021 to 2023", "", HEADER, LINES),
    "blank rows": lines(HEADER, "", LINES[:3], ",,", "", LINES[3:], "", ""),
    "trailing separators": lines(line + ",," for line in [HEADER, *LINES]),
    "trailing separators on rows only": lines(HEADER, [line + "," for line in LINES]),
    "footnotes": lines(
        HEADER,
        LINES,
        "",
        "Figures are provisional",
        "Source: ledger, page, 2024",
        "* a, b, c, d, e",
    ),
    "units row": lines(HEADER, ",,USD", LINES),
    "repeated header": lines(HEADER, LINES[:3], HEADER, LINES[3:]),
    "labelled total": lines(HEADER, LINES, f"Total,,{TOTAL}"),
    "rounded total": lines(HEADER, LINES, f"2023-12-31,Grand Total,{round(TOTAL)}"),
    "stale total": lines(HEADER, LINES, "Total:,,5"),
    "unlabelled total": lines(HEADER, LINES, f",,{TOTAL}"),
    "total on top": lines(HEADER, f",,{TOTAL}", LINES),
    "total named otherwise": lines(HEADER, LINES, f",All lines,{TOTAL}"),
    "subtotals": lines(
        HEADER,
        LINES[:1],
        ",,1234.5",
        LINES[1:4],
        ",Q1 total,229199.25",
        LINES[4:],
        ",,1200017",
        f",,{TOTAL}",
    ),
    "statistics": lines(HEADER, LINES, "", f"Sum,,{TOTAL}", "Average,,238408.46", "Count,,6"),
    "line break in quotes": lines(HEADER + ",Remark", [line + ',"two\nlines"' for line in LINES]),
    "units in words": lines(HEADER, "day,name,US dollars", LINES),
    "header in two rows": lines("Booked,Line,Gross loss", ",,EUR", LINES),
    "row names": lines(
        HEADER.replace(",", ";"), [f"{n};{x.replace(',', ';')}" for n, x in enumerate(LINES, 1)]
    ),
    "aligned": lines(
        f"{a:<12}{b:<8}{c:>12}" for a, b, c in [HEADER.split(","), ["-" * 9] * 3, *ROWS]
    ),
    "printed by pandas": pd.DataFrame(ROWS, columns=HEADER.split(",")).to_string(),
    "words in quotes": lines('Booked Line "Gross loss"', [x.replace(",", " ") for x in LINES]),
    "aligned with tabs": lines("Booked\t\tLine\tGross loss", [x.replace(",", "\t") for x in LINES]),
    "dated subtotals": lines(
        HEADER, LINES[:3], "2023-12-31,A total,230334.5", LINES[3:], "2023-12-31,B total,1200116.25"
    ),
    "statistics with no gap": lines(
        HEADER, LINES, "Mean,,238408.46", "Std. dev.,,479000", "Min,,0"
    ),
    "a very long cell": lines(HEADER + ",Note", [x + ',"' + "a\n" * 70_000 + '"' for x in LINES]),
    "short rows": lines(HEADER + ",A,B", LINES[:4], [line + ",x,y" for line in LINES[4:]]),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_files(name):
    assert_clean(read(TEXTS[name], **NAMES))


@pytest.mark.filterwarnings("error")
def test_clean_file_gives_no_warning_and_needs_no_names():
    assert_clean(read(CLEAN.replace(HEADER, "date,group,loss")))


def workbook(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SHEET = [
    ["Report"],
    [],
    [None, *HEADER.split(",")],
    *([None, datetime.datetime.fromisoformat(d), g, x] for d, g, x in ROWS),
]


def test_workbook_with_the_data_on_any_sheet():
    rows = [list(row) for row in SHEET]
    rows[3][1], rows[4][1], rows[5][3] = 45135, "02-Jan-23", "$229,100.00 "
    content = workbook(
        {"Notes": [["Gross loss", "before recoveries"]], "Data": [*rows, [None, None, None, TOTAL]]}
    )
    assert_clean(table := read(content, **NAMES))
    assert "holding a total (row 10)" in notes(table)


def test_several_sheets_with_losses_need_a_choice():
    content = workbook({"2022": SHEET[:-1], "2023": SHEET})
    with pytest.raises(bt.InputError, match="sheet='2022'"):
        read(content, **NAMES)
    assert_clean(read(content, sheet="2023", **NAMES))


def test_old_excel():
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("Losses"), xlwt.easyxf(num_format_str="dd/mm/yyyy")
    for row, cells in enumerate(SHEET):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[style] * isinstance(cell, datetime.date))
    book.save(buffer := io.BytesIO())
    assert_clean(read(buffer.getvalue(), **NAMES))


def test_opendocument():
    def cell(value):
        if isinstance(value, float):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>"
        for row in [HEADER.split(","), *ROWS]
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content><table:table table:name="A">{rows}'
            "</table:table></office:document-content>",
        )
    assert_clean(read(buffer.getvalue(), **NAMES))


def test_frames_parquet_and_standard_input(tmp_path, monkeypatch):
    frame = EXPECTED.rename(columns={"loss": "Gross loss", "date": "Booked", "group": "Line"})
    frame.to_parquet(tmp_path / "losses.parquet")
    zoned = frame.assign(
        Booked=frame["Booked"].dt.tz_localize("Asia/Tokyo"), Line=frame["Line"].astype("category")
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    for source in (
        frame,
        frame.astype(object),
        frame.set_index("Booked"),
        zoned,
        pl.from_pandas(frame),
        tmp_path / "losses.parquet",
        "-",
    ):
        assert_clean(bt.read_losses(source, **NAMES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("12\n7.5\n1e3\n", [12, 7.5, 1000]),
        ("Claims paid\n12\n7.5\n", [12, 7.5]),
        ("1,234.56\n99\n", [1234.56, 99]),
        ("12,5\n130,25\n", [12.5, 130.25]),
        ('loss\n"1,234"\n99\n', [1234, 99]),
        ("loss\n1\n2\n3\n", [1, 2, 3]),
        ("loss\n500\n500\n1000\n700\n900\n", [500, 500, 1000, 700, 900]),
        ("loss\n11\n23\n35\n47\n59\n175\n", [11, 23, 35, 47, 59]),
        ("loss\n11\n23\n35\n69\n47\n59\n106\n175\n", [11, 23, 35, 47, 59]),
        ("loss\n11\n23\n\nAll in dollars\n", [11, 23]),
    ],
)
def test_one_column(text, expected):
    assert read(text)["loss"].tolist() == expected


def test_rows_set_aside_are_counted_and_reach_the_fit():
    body = [f"{i},{x}" for i, x in enumerate(bt.tails.GPD(0.5, 100).rvs(50, 1).round(2))]
    with pytest.warns(bt.TailWarning, match="Read 51 losses and set aside 5 rows") as caught:
        table = read(lines("id,loss", "a,", "b,n/a", "c,Unknown", "d,(500)", "e,-3", "f,0", body))
    for part in (
        "1 with a blank amount (row 2)",
        "2 with a placeholder",
        "2 with a negative amount (rows 5, 6)",
    ):
        assert part in notes(table)
    assert str(caught[0].message) in bt.fit(table["loss"], 0, 1e6, sampler="direct").warnings


def test_groups_merge_whatever_their_case_and_spacing():
    table = read(
        "loss,group\n1,Retail bank\n5,retail  bank \n9,Retail bank\n4,NA\n3,None\n2,Total loss"
    )
    assert table["group"].tolist() == ["Retail bank"] * 3 + ["NA", "None", "Total loss"]
    assert "'Retail bank' = 'retail  bank'" in notes(table)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Мошенничество и кражи"), ("cp1250", "Oszustwa wewnętrzne, błędy")],
)
def test_other_code_pages(encoding, name):
    table = read(f"loss;group\n1;{name}\n5;{name}".encode(encoding))
    assert table["group"][0] == name
    assert encoding in notes(table)


def test_losses_without_a_date_or_group_are_kept():
    table = read("loss,date,group\n10,2020-01-01,a\n3,,a\n20,2020-01-01,\n30,n/a,b\n9,2020-01-01,b")
    assert len(table) == 5
    assert "2 losses with no date (rows 3, 5)" in notes(table)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            "a;loss\nx;1.234\ny;5.678",
            r"row 2, column 'loss' \('1.234'\).*decimal",
            {"decimal": ","},
            [1234, 5678],
        ),
        ("a;loss\nx;1,234\ny;567", r"row 2.*decimal", {"decimal": "."}, [1234, 567]),
        ("a,loss\nx,12.500\ny,800", r"row 2.*decimal", {"decimal": ","}, [12500, 800]),
        ("2019,500\n2020,700", "two columns", {"decimal": ","}, [2019.5, 2020.7]),
        ("a;loss\nx;1,5\ny;2.5", r"row 3.*decimal point.*row 2", {"skip_rows": [2]}, [2.5]),
        ("a,loss\nx,-5\ny,(7)\nz,1", "flip_sign", {"flip_sign": True}, [5, 7]),
        (
            "a,loss\nx,5\ny,about 7\nz,1",
            r"row 3.*'about 7'.*skip_rows=\[3\]",
            {"skip_rows": [3]},
            [5, 1],
        ),
        ("loss\n5\n12 XYZ\n", "row 3", {"skip_rows": [3]}, [5]),
        ("1O0\n5\n6\n", "row 1", {"skip_rows": [1]}, [5, 6]),
        ("a,loss\nx,5\ny,inf\nz,1", "row 3", {"skip_rows": [3]}, [5, 1]),
        ("a,loss\nx,5\ny,1,234.50\nz,1", "Row 3 has 3 cells", {"skip_rows": [3]}, [5, 1]),
        ("loss,a\n5,x\n1,234.50,\n1,y", "Row 3 has 3 cells", {"skip_rows": [3]}, [5, 1]),
        ("a,loss\nx,$5\ny,€7\nz,$1", r"mixed currencies.*row 2.*row 3", {"skip_rows": [3]}, [5, 1]),
        ("Currency,loss\nUSD,5\nEUR,7", "mixed currencies", {"skip_rows": [3]}, [5]),
        ("Cur,loss\nUSD,5\nEUR,7", "currency='USD'", {"currency": "USD"}, [5, 7]),
        (
            "a,loss,b\nx,500,3\n700,2\ny,90,4",
            "Row 3 has 2 cells",
            {"short_rows": "pad"},
            [500, 2, 90],
        ),
        ("a,,loss,b\n1,500,3\n2,90,4", "Row 2 has 3 cells", {"short_rows": "pad"}, [3, 4]),
        ("id,loss\n1,1,500\n2,87,000", "Row 2 has 3 cells", {"long_rows": "row-names"}, [500, 0]),
        ("a;loss\nx;5;7\ny;9;8", "long_rows='trim'", {"long_rows": "trim"}, [5, 9]),
        ("loss,a\n1,500\n32,ok", "next cell", {"delimiter": ","}, [1, 32]),
        ("Id Cost\n1 500\n2 700", "Found: Id, Cost", {"column": "Cost"}, [500, 700]),
        ("a loss\nxxx 5\ny z 7\nww 9\nv 1", "Row 3.*does not split", {"skip_rows": [3]}, [5, 9, 1]),
        (
            "a,loss\nx,10\ny,25\nz,90\n\nMean,41.7\nSkew,2",
            "row 7",
            {"skip_rows": [7]},
            [10, 25, 90],
        ),
        (
            "line,loss\nX,30\nX,45\nA,10\nA,40\nB,20\nB,5",
            r"row 2.*skip_labels=\['X'\]",
            {"skip_labels": ["x"]},
            [10, 40, 20, 5],
        ),
        (
            "line,loss\nX,30\nX,45\nA,10\nA,40\nB,20\nB,5",
            r"keep_rows=\[2\]",
            {"keep_rows": [2]},
            [30, 45, 10, 40, 20, 5],
        ),
        (
            "Loss,,x\nGross,Net,\n10,9,a\n5,4,b",
            "'Loss Gross' or 'Loss Net'",
            {"column": "Loss Net"},
            [9, 4],
        ),
        ("loss\n10\n20\n40\n70", "row 5.*may be a total", {"keep_rows": [5]}, [10, 20, 40, 70]),
        (
            "a,loss\nx,10\ny,20\nz,40\n,90",
            "row 5.*may be a total",
            {"skip_rows": [5]},
            [10, 20, 40],
        ),
        (
            "a,b,loss\nx,y,1\nx,two\nlines,20\nx,y,4",
            "Row 3 stops after 2",
            {"short_rows": "join", "skip_rows": []},
            [1, 20, 4],
        ),
    ],
)
def test_ambiguity_is_an_error_and_its_option_settles_it(text, message, options, expected):
    with pytest.raises(bt.InputError, match=message):
        read(text)
    assert read(text, **options)["loss"].tolist() == expected


def test_many_broken_rows_are_joined():
    rows = [
        f"x\tone\ntwo\t{n}\tend" if n % 3 == 0 else f"x\tone\t{n}\tend" for n in range(100, 130)
    ]
    assert read(lines("a\tb\tloss\tc", rows))["loss"].tolist() == list(range(100, 130))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"column": "Gros"}, "Booked, Line, Gross loss"),
        (CLEAN, {}, "Found: Booked, Line, Gross loss"),
        ("id,cost\n1,500\n7,600", {}, "Found: id, cost"),
        (CLEAN, NAMES | {"date": "When"}, "Unknown column 'When'"),
        (CLEAN, {"column": "Line"}, "Cannot read the amount in row 2"),
        ("loss,Loss ,LOSS\n1,2,3", {"column": "lOss"}, "both called"),
        ("", {}, "nothing in"),
        (HEADER, NAMES, "no rows"),
        ("a,loss\nx,\ny,n/a", {}, "no amounts"),
        ('loss,a\n1,"open\n2,b\n3,c', {}, "row 2 is not closed"),
        (gzip.compress(CLEAN.encode())[:-9], NAMES, "unfinished gzip"),
        (workbook({"a": SHEET})[:900], NAMES, "damaged"),
        (b"PAR1\x15 cut short", {}, "damaged"),
        (CLEAN.encode() + b"x,\xe9,5", NAMES, "line 8 holds a byte"),
        (bytes(range(256)), {}, "not text"),
        (CLEAN, NAMES | {"skip_rows": [99]}, "rows 2 to 7"),
        (CLEAN, NAMES | {"encoding": "latin99"}, "Unknown encoding"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_files_are_named(content, options, message):
    with pytest.raises(bt.InputError, match=message):
        read(content, **options)


def test_valid_csv_is_read_and_rows_inside_a_cell_are_pointed_out():
    table = read('loss,a\n1,"open\n2,b\n3,c"\n9,d')
    assert table["loss"].tolist() == [1, 9]
    assert "look like rows of losses (row 2)" in notes(table)


@given(st.lists(st.text(st.sampled_from(list('ab ,;"\n\t|*#1é'))), min_size=3, max_size=3))
def test_any_text_beside_dated_losses_is_accepted(texts):
    frame = pd.DataFrame({"note": texts, "date": "2021-01-05", "loss": [1500, 320.5, 87000]})
    for order in (list(frame), list(frame)[::-1]):
        assert read(frame[order].to_csv(index=False))["loss"].tolist() == [1500, 320.5, 87000]


def test_rows_that_were_aligned_are_reported():
    assert "4 rows from the left" in notes(read(TEXTS["short rows"], **NAMES))
    assert "row's name" in notes(read(TEXTS["row names"], **NAMES))
    assert not notes(read(TEXTS["trailing separators on rows only"], **NAMES))
    assert not notes(read(TEXTS["aligned"], **NAMES))


def test_a_blank_cell_keeps_its_place_in_aligned_columns():
    table = read(
        "Line     Loss  Recovery\nBig one   500         3\nIT                    4\nIT         70"
    )
    assert table["loss"].tolist() == [500, 70]


@pytest.mark.parametrize(
    ("late", "count"), [("2021-01-05,,A", 0), ('5.1.2021,"1,500.00",A', 1), ("2021-01-05,nan,A", 0)]
)
def test_a_long_file_whose_end_differs_from_its_start(late, count):
    table = read(lines("date,loss,group", ["2021-01-05,12.25,B"] * 11_000, late), date_order="dmy")
    assert table["loss"].tolist() == [12.25] * 11_000 + [1500] * count
    assert (table["date"] == "2021-01-05").all()
    assert ("row 11002" in notes(table)) != count


DATED = "date,line,loss/2020-01-05,A,100/2020-03-05,B,250/2020-07-05,B,75/2020-09-05,B,310"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("state,loss/CA,100/MN,250/NY,77/SD,900", {}, [100, 250, 77, 900]),
        ("insured,loss/Y,100/N,250/Y,77/N,900", {}, [100, 250, 77, 900]),
        ("a,b,loss/TX,Hail,100/SD,,250/MN,Wind,77/,N,40", {}, [100, 250, 77, 40]),
        ("a,loss/Low,10/Average,25/High,70/Average,900", {}, [10, 25, 70, 900]),
        (f"{DATED}/2020-12-31,Total,700", {}, [100, 250, 75, 310]),
        (f"{DATED}/2020-12-31,Grand Total,735", {"skip_labels": ["B"]}, [100]),
        (f"{DATED}/2020-10-05,B,-20/2020-12-31,Total,735", {}, [100, 250, 75, 310]),
        (f"{DATED}/2020-12-31,Total,735", {"skip_rows": [3]}, "row 6.*may be a total"),
        (
            "year,a,loss/2020,Total,37/2020,A,12/2020,B,25/2021,Total,74/2021,A,33/2021,B,41",
            {},
            [12, 25, 33, 41],
        ),
        ("a,loss/,USD millions/x,120/y,1.2bn", {}, "'bn': 1000}"),
        ("Losses in EURm/a,loss/x,120/y,1.2bn", {}, "'bn': 1000}"),
        ("x/1 150/2 320/3 870", {}, [150, 320, 870]),
        ('"x"/"1" 1500/"2" 320', {}, [1500, 320]),
        ('"x"/"1" 1500/"2" 320', {"column": "x"}, [1500, 320]),
        ("a,loss,/,2020,2021/A,100,20", {}, "'loss 2020' or 'loss 2021'"),
        ("date,loss/,$1000/2021-01-01,100/2021-02-01,2500", {}, [100, 2500]),
        ("a,b,loss/0010,0020,0030/x,y,100", {}, [100]),
        (f"{DATED}/2020-10-16,500/2020-11-17,A,70", {}, "Row 6 has 2 cells"),
        ("a,loss,b,c/x,500,0/y,1,500,0/z,320,10", {}, "Row 3.*'1,500'"),
        ("a,loss,exp/x,25,K/y,2.5,M/z,0,", {}, "row 2.*'K': 1000, 'M': 1000000"),
        ("a,loss,exp/x,25,K/y,2.5,M/z,0,", {"sizes": {"K": 1e3, "M": 1e6}}, [25e3, 2.5e6, 0]),
        ("date,loss/2005-06,5/2006-07,7", {}, "financial year"),
    ],
)
def test_rows_that_resemble_others(text, options, expected):
    text = text.replace("/", "\n")
    if isinstance(expected, str):
        with pytest.raises(bt.InputError, match=expected):
            read(text, **options)
    else:
        assert read(text, **options)["loss"].tolist() == expected


def test_years_and_quarters():
    for quarters in ("Quarter\n5,2021,3", "x\n5,2021,Q3"):
        table = read(f"loss,y,{quarters}", column="loss", date=["y", quarters.split()[0]])
        assert table["date"][0] == pd.Timestamp("2021-07-01")
