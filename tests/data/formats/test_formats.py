"""Packed files, the files of other programs, workbooks and frames."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import pickle
import sqlite3
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from in_memory import read

import bayestail as bt

TABLE = pd.DataFrame(
    {
        "loss": [1234.5, 0.0, 87000.0],
        "date": np.array(["2021-01-05", "1999-12-31", "2023-07-28"], "M8[s]"),
        "group": ["Fraud", "IT", "Fraud"],
    }
)
CSV = TABLE.to_csv(index=False).encode()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def as_json(orient, **options):
    return TABLE.to_json(orient=orient, date_format="iso", **options)


EPOCH = TABLE.assign(date=TABLE["date"].astype("int64") * 1000)
FILES = {
    "zip": zipped({"a/": "", "a/losses.csv": CSV, "README.txt": "x", "__MACOSX/._losses.csv": "x"}),
    "workbook in a zip": zipped({"a.xlsx": written(lambda to: TABLE.to_excel(to, index=False))}),
    "gzip in a zip": zipped({"a.csv.gz": gzip.compress(CSV)}),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    **{
        f"JSON {orient}": as_json(orient)
        for orient in ("records", "split", "columns", "index", "table")
    },
    "JSON lines": as_json("records", lines=True),
    "JSON under a key": f'{{"count": 3, "results": {as_json("records")}}}',
    "JSON in milliseconds": EPOCH.to_json(orient="records"),
    "nested JSON": json.dumps([{"claim": each} for each in json.loads(as_json("records"))]),
    **{
        f"Stata {version}": written(
            lambda to, v=version: TABLE.astype({"group": "category"}).to_stata(to, version=v)
        )
        for version in (114, 118)
    },
}


@pytest.mark.parametrize("name", FILES)
def test_files(name):
    pd.testing.assert_frame_equal(
        read(FILES[name], column="loss", date="date", group="group"), TABLE
    )


@pytest.mark.parametrize("columns", [["loss", "date", "group"], ["loss"]])
def test_sas_transport(tmp_path, columns):
    table = TABLE.assign(date=TABLE["date"].dt.date)[columns]
    pyreadstat.write_xport(table, tmp_path / "a.xpt", file_format_version=5)
    pd.testing.assert_frame_equal(bt.read_losses(tmp_path / "a.xpt"), TABLE[columns])


def test_a_zip_of_several_tables_needs_a_choice():
    content = zipped({"2022.csv": "loss\n5", "2023.csv": CSV})
    with pytest.raises(bt.InputError, match=r"sheet='2022\.csv'"):
        read(content)
    assert len(read(content, sheet="2023.csv")) == 3


def test_other_formats_are_named(tmp_path):
    database = sqlite3.connect(":memory:")
    database.execute("create table losses (loss)")
    pyreadstat.write_sav(TABLE, tmp_path / "a.sav")
    for content, name in (
        (gzip.compress(b"RDX3\nX\n\0\0\0\x03"), "an R data file"),
        (lzma.compress(b"X\n\0\0\0\x03\0\x04"), "an R data file"),
        ((tmp_path / "a.sav").read_bytes(), "an SPSS file"),
        (database.serialize(), "an SQLite database"),
        (pickle.dumps(TABLE), "a Python pickle"),
        (written(TABLE.to_feather), "a Feather"),
        (TABLE.to_html(), "a web page"),
        (b"%PDF-1.7", "a PDF"),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "a Word document"),
    ):
        with pytest.raises(bt.InputError, match=f"is {name}.*does not read"):
            read(content)
    database.close()


@pytest.mark.parametrize(
    "content", [FILES["Stata 118"][:600], as_json("records")[:-9], "[" * 100_000]
)
def test_damaged_files_are_named(content):
    with pytest.raises(bt.InputError, match="damaged"):
        read(content)


def with_xlsxwriter(*sheets):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        for rows in sheets:
            sheet = book.add_worksheet()
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    if isinstance(cell, tuple) and isinstance(cell[0], str):
                        sheet.write_formula(row, column, cell[0], None, cell[1])
                    elif isinstance(cell, tuple):
                        sheet.write(row, column, cell[0], book.add_format({"num_format": cell[1]}))
                    else:
                        sheet.write(row, column, cell)
    return buffer.getvalue()


def with_openpyxl(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return written(book.save)


@pytest.mark.parametrize("write", [with_xlsxwriter, with_openpyxl])
def test_formulas_that_were_never_calculated(write):
    content = write([["gross", "net", "loss"], [10, 9, "=A2*2"], [70, "=A3", 140], ["=SUM(A2:A3)"]])
    with pytest.raises(bt.InputError, match=r"row 2, column 'loss' \('=A2\*2'\).*never calculated"):
        read(content)
    with pytest.raises(bt.InputError, match=r"row 3, column 'net'.*never calculated"):
        read(content, column="gross", limit="net")
    with pytest.warns(bt.TailWarning, match=r"holding a total \(row 4\)"):
        assert read(content, column="gross")["loss"].tolist() == [10, 70]


def test_formulas_with_results_are_read():
    content = with_xlsxwriter([["loss"], [("=1-1", 0)], [("=2+3", 5)]])
    assert read(content)["loss"].tolist() == [0, 5]


@pytest.mark.parametrize("cell", [(-1e15, "yyyy-mm-dd"), (1e12, "[h]:mm"), (1e20, "[h]:mm")])
def test_dates_out_of_range(cell, capfd):
    good, bad = [["loss", "date"], [5, (45135, "yyyy-mm-dd")]], [[9, cell]]
    assert read(with_xlsxwriter(bad, good))["date"][0] == pd.Timestamp("2023-07-28")
    assert read(with_xlsxwriter(good + bad), column="loss")["loss"].tolist() == [5, 9]
    with pytest.raises(bt.InputError, match="date in row 3"):
        read(with_xlsxwriter(good + bad))
    assert not capfd.readouterr().err


def test_date_out_of_range_in_old_excel():
    book = xlwt.Workbook()
    book.add_sheet("Odd").write(0, 0, -1e15, xlwt.easyxf(num_format_str="dd/mm/yyyy"))
    with pytest.raises(bt.InputError, match="'Odd' has a date"):
        read(written(book.save))
    sheet = book.add_sheet("Losses")
    sheet.write(0, 0, "loss")
    sheet.write(1, 0, 5)
    assert read(written(book.save))["loss"].tolist() == [5]


def test_odd_columns_of_a_frame_do_no_harm():
    frame = TABLE.assign(
        band=pd.cut(TABLE["loss"], [-1, 2000, 1e6]),
        mixed=pd.Categorical([1, "a", 2.5]),
        sparse=pd.arrays.SparseArray([0, 0, 7.5]),
        complex=[1j, 2, 3],
        lists=[[1], {}, (2,)],
        delay=pd.to_timedelta([1, 2, 3], "h"),
        quarter=pd.PeriodIndex(["2021Q1", "2021Q2", "2021Q4"], freq="Q"),
    )
    pd.testing.assert_frame_equal(bt.read_losses(frame), TABLE)
    table = bt.read_losses(frame, "sparse", "quarter", "band")
    assert table["loss"].tolist() == [0, 0, 7.5]
    assert table["date"].dt.month.tolist() == [1, 4, 10]
    assert table["group"].tolist() == ["(-1.0, 2000.0]"] * 2 + ["(2000.0, 1000000.0]"]
    assert bt.read_losses(frame, "loss", group="mixed")["group"].tolist() == ["1", "a", "2.5"]


def test_durations_are_refused_as_amounts():
    hours = [datetime.timedelta(hours=n) for n in (1, 30)]
    for source in (
        pd.DataFrame({"loss": hours}),
        pd.Series(hours, dtype=object),
        pd.Series(hours, dtype="category"),
        pl.DataFrame({"loss": hours}),
        io.BytesIO(with_openpyxl([["loss"], *([each] for each in hours)])),
    ):
        with pytest.raises(bt.InputError, match="is a duration"):
            bt.read_losses(source)
