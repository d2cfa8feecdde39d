"""Every size has a limit, which is stated and comes before the work."""

import gzip
import io
import tracemalloc
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import bayestail as bt
from bayestail._limits import LIMITS


def test_every_limit_is_in_the_manual():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    assert [str(limit) for limit in LIMITS.values() if f"| {limit} |" not in page] == []


def workbook(corner):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active[corner] = 1
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def understated(content):
    """Copy a workbook whose sheet claims to be small."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:XFD9000"', b'ref="A1"'))
    return buffer.getvalue()


def old_workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    sheet.write(0, 0, "loss")
    sheet.write(40_000, 200, "x")
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def open_document():
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    gap = (
        '<table:table-row table:number-rows-repeated="1000000">'
        "<table:table-cell/></table:table-row>"
    )
    far = (
        '<table:table-row><table:table-cell table:number-columns-repeated="90"/>'
        f"{cell}</table:table-row>"
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", f'<table:table table:name="A">{gap}{far}</table:table>')
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(bytes(2**24), 1) * 270, "Unpacked.*over the limit"),
        (
            lambda: ("loss" + ",a" * 200_000 + "\n" + ("1," * 200_000 + "1\n") * 3).encode(),
            "16,384 columns",
        ),
        (lambda: ("1," * 200_000 + "1\n").encode() * 3, "16,384 columns"),
        (lambda: b"loss" + b",a" * 10_000 + b"\n1" * 10_000, "empty cells"),
        (lambda: b"loss\n1\n" + b"1," * 2**24, "A line"),
        (lambda: b"1\n" * 50_000_001, "50,000,000 rows"),
        (old_workbook, "row 40,001 and column 201"),
        (open_document, "row 1,000,001 and column 91"),
        (lambda: workbook("ZZZ20000"), "ZZZ20000"),
        (lambda: understated(workbook("XFD9000")), "XFD9000"),
        (lambda: "".join(f'{{"k{n}": 1}}\n' for n in range(10_000)).encode(), "empty cells"),
    ],
)
def test_files_are_refused_in_little_memory(make, message, tmp_path):
    (path := tmp_path / "file").write_bytes(make())
    tracemalloc.start()
    try:
        with pytest.raises(bt.InputError, match=message):
            bt.read_losses(path)
        assert tracemalloc.get_traced_memory()[1] < 5e8
    finally:
        tracemalloc.stop()


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(LIMITS["file"].most + 1)
    with pytest.raises(bt.InputError, match="4 GiB"):
        bt.read_losses(tmp_path / "huge.csv")


def test_a_packed_file_too_large_to_keep_at_first_is_read_whole(monkeypatch):
    monkeypatch.setattr("bayestail.data.formats.sources.SMALL", 100)
    losses = np.random.default_rng(1).integers(10**6, size=1000).tolist()
    content = gzip.compress("\n".join(map(str, losses)).encode())
    assert bt.read_losses(io.BytesIO(content))["loss"].tolist() == losses


def test_sizes_of_fits_and_capital(book, direct_fit):
    claims = pd.DataFrame({"loss": 1.0, "group": np.arange(20_000)})
    law = bt.tails.GPD(0.5, 1)
    for call, message in (
        (lambda: bt.allocate_capital(claims, 0, 1e6, period=5), "20,000.*1,000 cells.*each claim"),
        (lambda: direct_fit.refit(draws=1_000_000_000), "1,000,000,000.*10,000,000 draws"),
        (lambda: direct_fit.refit(chains=10**400), "whole number"),
        (lambda: direct_fit.refit(chains=1000), "256 chains"),
        (lambda: direct_fit.refit(tune=10**9), "steps"),
        (lambda: direct_fit.refit(levels=np.linspace(0.1, 0.9, 5000)), "1,000 levels"),
        (lambda: direct_fit.exceedance_probability(np.arange(10**6)), "figures"),
        (lambda: bt.allocate_capital(book, "50%", 1e6, draws=10**6), "draws in all cells"),
        (lambda: bt.annual_loss({"a": np.ones(3_000_000)}, {"a": law}), "draws in all cells"),
        (lambda: bt.allocate_capital(book, "50%", 1e6, scenarios=10**10), "simulated years"),
        (lambda: bt.calibrate(40, 1e6, replications=10**9), "repeats"),
        (lambda: bt.sensitivity_study(direct_fit, upper_bounds=[1e9] * 10**5), "alternatives"),
        (lambda: bt.sensitivity_study(direct_fit, draws=10**9), "draws"),
    ):
        with pytest.raises(bt.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "20 levels"),
        ("a = " + "{b = " * 5000, "20 levels"),
        ("a." * 300_000 + "a = 1", "20 levels"),
        ("#" * 2**21, "1 MiB"),
        (f'title = "{"[." * 99}"  # {"[." * 99}', "needs either"),
    ],
    ids=range(5),
)
def test_study_files(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(bt.InputError, match=message):
        bt.run_study(tmp_path / "study.toml", tmp_path / "out")


def test_saved_results(direct_fit, tmp_path, monkeypatch):
    direct_fit.save(tmp_path / "fit.nc")
    monkeypatch.setitem(LIMITS, "result", replace(LIMITS["result"], most=1000))
    with pytest.raises(bt.InputError, match="over the limit"):
        bt.load(tmp_path / "fit.nc")
