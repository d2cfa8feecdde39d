"""The cells of a zipped workbook that its reader would get wrong, found before it sees them."""

import io
import re
import zipfile

from bayestail._limits import LIMITS, check_limit
from bayestail.data.formats.sources import check_unpacked

# Characters for private use, which no cell of a real sheet starts with.
UNCALCULATED, OVERSIZED = "\ue000", "\ue001"
_FORMULA = re.compile(
    rb"<(?P<space>\w*:?)c\b(?P<attributes>[^<>]*)>\s*<\w*:?f\b[^<>]*>(?P<formula>[^<]*)"
    rb"(?:</\w*:?f>)?\s*(?:<\w*:?v\b[^<>]*>(?P<value>[^<]*)(?:</\w*:?v>)?)?\s*</\w*:?c>"
)
# As a date or a duration, a number of ten digits or more overflows in the reader.
_STYLE_OF_HUGE = re.compile(
    rb' s="\d+"(?=[^<>]*>(?:<\w*:?f\b[^<>]*>[^<]*(?:</\w*:?f>)?)?'
    rb"<\w*:?v>-?(?:\d{10}|[\d.]+[eE]\+?\d))"
)
_ODS_PART = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)((?: [^<>]*?)?)(/?)>")
_PLACE = re.compile(rb' r="([A-Z]+)(\d+)"')


def _marked(attributes: bytes, space: bytes, text: bytes) -> bytes:
    place = re.sub(rb' t="\w+"', b"", attributes)
    return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (space, place, space, text, space, space)


def _mark_uncalculated(sheet: bytes, awaits_calculation: bool) -> bytes:
    """Mark formulas with no result, or with the 0 that programs write in its place."""

    def column(cell: re.Match[bytes]) -> bytes:
        place = _PLACE.search(cell["attributes"])
        return place[1] if place else b""

    calculated = {
        column(c) for c in _FORMULA.finditer(sheet) if c["value"] not in (None, b"", b"0")
    }

    def mark(cell: re.Match[bytes]) -> bytes:
        is_missing = not cell["value"] and b't="str"' not in cell["attributes"]
        is_zero = cell["value"] == b"0" and awaits_calculation and column(cell) not in calculated
        if not (is_missing or is_zero):
            return cell[0]
        text = UNCALCULATED.encode() + b"=" + cell["formula"]
        return _marked(cell["attributes"], cell["space"], text)

    return _FORMULA.sub(mark, sheet)


def _oversize(sheet: bytes) -> str:
    """Name the limit that a sheet is over, and its corner. It is read as a full rectangle."""
    letters, last_row, count = b"A", 0, 0
    for column, row in map(re.Match.groups, _PLACE.finditer(sheet)):
        count += 1
        if len(column) >= len(letters) and (len(column), column) > (len(letters), letters):
            letters = column
        last_row = max(last_row, int(row))
    cells = last_row * sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    for limit, size in (("padding", cells - 10 * count), ("sheet", cells)):
        if size > LIMITS[limit].most:
            return f"{limit} {letters.decode()}{last_row}"
    return ""


def _mended(sheet: bytes, awaits_calculation: bool) -> bytes:
    # Cells that hold only a format are not read, and do not count.
    if oversize := _oversize(re.sub(rb"<\w*:?c [^<>]*/>", b"", sheet)):
        cell = _marked(b' r="A1"', b"", (OVERSIZED + oversize).encode())
        return b'<worksheet><sheetData><row r="1">%b</row></sheetData></worksheet>' % cell
    if re.search(rb"[<:]f[ >]", sheet):
        sheet = _mark_uncalculated(sheet, awaits_calculation)
    return _STYLE_OF_HUGE.sub(b"", sheet)


def _check_open_document(content: bytes) -> None:
    """Measure the sheets of an ods file, in which one row or cell may stand for a million."""
    rows = columns = height = width = count = repeats = 0
    for kind, attributes, is_empty in map(re.Match.groups, _ODS_PART.finditer(content)):
        times = int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', attributes)) else 1
        if not kind:
            rows = height = width = 0
        elif kind == b"-row":
            rows, columns, repeats = rows + times, 0, times
        else:
            columns += times
            if (b"value-type" in attributes or not is_empty) and (rows > height or columns > width):
                height, width = rows, max(width, columns)
                check_limit(
                    "padding",
                    height * width - 10 * count,
                    f"A sheet, which reaches to row {height:,} and column {width:,},",
                )
            count += min(times * repeats, 100) * (not is_empty)


def prepared(content: bytes) -> bytes:
    """Give a zipped workbook that is safe to read. Only the sheets of an xlsx file change."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        check_unpacked(sum(each.file_size for each in members), len(content), "the workbook")
        if "xl/workbook.xml" not in archive.namelist():
            if "content.xml" in archive.namelist():
                _check_open_document(archive.read("content.xml"))
            return content
        awaits = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
            for member in members:
                part = archive.read(member)
                is_sheet = re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename)
                copy.writestr(member.filename, _mended(part, awaits) if is_sheet else part)
    return buffer.getvalue()
