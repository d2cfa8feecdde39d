"""The format of a file, from its first bytes."""

import re

from bayestail._errors import InputError

HEAD = 4096
_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_TEXT_START = rb"(\xef\xbb\xbf)?\s*"
_READ = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[f-s][\x01\x02]\x01\0",
    "SAS": re.escape(_SAS),
    "SAS transport": rb"HEADER RECORD\*{7}LIBRARY",
    "JSON": _TEXT_START + rb'(\{\s*["}]|\[\s*(\{|\[|\]|-?[\d.]+\s*,))',
}
_AS_CSV = "Export the losses as CSV."
_THROUGH_PANDAS = "Read it with pandas, and pass the frame."
_UNPACK = "Unpack it first."
# What the file is, how it starts, and what to do with it.
_NOT_READ = (
    (
        "an R data file",
        rb"RD[ABX][23]\n|[XB]\n\0\0\0[\x02\x03]",
        "Export it from R with write.csv.",
    ),
    ("an SPSS file", rb"\$FL[23]", _AS_CSV),
    ("a SAS transport file of version 8", rb"HEADER RECORD\*{7}LIBV8", _AS_CSV),
    ("a MATLAB file", rb"MATLAB \d", _AS_CSV),
    (
        "an HDF5 or netCDF file",
        rb"\x89HDF|CDF[\x01\x02]",
        "If it is a saved result, use bayestail.load.",
    ),
    ("an SQLite database", rb"SQLite format 3", _AS_CSV),
    ("an Access database", rb"\0\x01\0\0Standard (Jet|ACE)", _AS_CSV),
    ("a Feather or Arrow file", rb"ARROW1|FEA1", _THROUGH_PANDAS),
    ("an Avro or ORC file", rb"Obj\x01|ORC[\0-\x08\n\x11]", _THROUGH_PANDAS),
    ("a NumPy file", rb"\x93NUMPY", "Load it with NumPy, and pass the array to the fit."),
    (
        "a Python pickle",
        rb"\x80[\x02-\x05]",
        "If you trust it, load it yourself and pass the frame.",
    ),
    ("a PDF document", rb"%PDF-", _AS_CSV),
    ("an image", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", _AS_CSV),
    ("a 7z, RAR or Zstandard archive", rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", _UNPACK),
    ("a tar archive", rb".{257}ustar[\0 ]", _UNPACK),
    (
        "a web page or XML",
        _TEXT_START + rb"<(?i:\?xml|!doctype|html|table)",
        "If a spreadsheet opens it, save it from there as xlsx or CSV.",
    ),
)


def not_read(name: str, what: str, remedy: str = _AS_CSV) -> InputError:
    """Word the error for a sound file of another format."""
    return InputError(f"{name} is {what}, which bayestail does not read. {remedy}")


def format_of(content: bytes) -> str:
    """Name a format that is read. Anything else is taken for text."""
    head = content[:HEAD]
    return next((name for name, start in _READ.items() if re.match(start, head)), "text")


def refuse_other_formats(content: bytes, name: str) -> None:
    """Name a format that is not read, so that it does not pass for damaged text."""
    for what, start, remedy in _NOT_READ:
        if re.match(start, content[:HEAD], re.DOTALL):
            raise not_read(name, what, remedy)
