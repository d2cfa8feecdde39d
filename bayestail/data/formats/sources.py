"""The bytes of a file, unpacked, within the limits on size."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import IO, Any

from bayestail._errors import InputError, unknown_choice
from bayestail._limits import check_limit
from bayestail.data.formats.signatures import HEAD, format_of
from bayestail.data.options import as_written

EXAMPLES = ("health-breaches", "wildlife-strikes", "simulated-bank")
_BLOCK = 2**24
# Up to this size, anything is simply held in memory.
SMALL = 2**28
_STREAMS: dict[str, Callable[[Any], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_MOST_LAYERS = 3
_BESIDE_A_TABLE = r"(?i)(^|/)(\.|__MACOSX/|read_?me|licen[cs]e)|(/|\.(pdf|docx?|md|html?|xml))$"


@dataclass(frozen=True)
class Source:
    """What was read. `stored` is the file as it is, and `content` the same unpacked.

    `member` names the file that was taken from a zip.
    """

    name: str
    stored: bytes
    content: bytes
    member: str = ""

    def sha256(self) -> str:
        """Hash the file as it is stored."""
        return hashlib.sha256(self.stored).hexdigest()


def check_unpacked(size: float, packed: int, what: str) -> None:
    """Refuse what would unpack to too much, or to far more than any table does."""
    check_limit("file", size, f"Unpacked, {what}")
    if size > SMALL:
        check_limit("packing", size / max(packed, 1), f"Unpacked, {what}")


@contextmanager
def _spooled(stream: Any) -> Iterator[IO[bytes]]:
    with tempfile.SpooledTemporaryFile(SMALL) as file:
        while block := stream.read(_BLOCK):
            file.write(block.encode() if isinstance(block, str) else block)
            check_limit("file", file.tell(), "The input")
        yield file


@contextmanager
def _opened(source: Any) -> Iterator[tuple[str, IO[bytes]]]:
    """Give the name of a source, and a file of its bytes in which one can go back."""
    if not (hasattr(source, "read") or isinstance(source, str | os.PathLike)):
        raise InputError(
            f"Cannot read losses from a {type(source).__name__}. Give a path, or a pandas or "
            "polars table."
        )
    if hasattr(source, "read") or source == "-":
        is_input = not hasattr(source, "read")
        with _spooled(getattr(sys.stdin, "buffer", sys.stdin) if is_input else source) as file:
            yield "standard input" if is_input else "the stream", file
    elif isinstance(source, str) and source.startswith("example:"):
        if (name := source.removeprefix("example:")) not in EXAMPLES:
            raise unknown_choice("example", name, EXAMPLES)
        if name == "simulated-bank":
            from bayestail.data.examples.simulated_bank import as_csv

            yield source, io.BytesIO(as_csv())
        else:
            with (resources.files("bayestail.data.examples") / f"{name}.csv").open("rb") as file:
                yield source, file
    else:
        path = Path(source).expanduser()
        try:
            check_limit("file", path.stat().st_size, str(path))
            with (
                path.open("rb") as raw,
                nullcontext(raw) if path.is_file() else _spooled(raw) as file,
            ):
                yield path.name, file
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _inflated(file: IO[bytes], open_stream: Callable[[Any], Any], name: str) -> bytes:
    """Unpack a stream, whose size shows only as it goes. A large one is measured first."""
    packed, size, kept = file.seek(0, os.SEEK_END), 0, []
    file.seek(0)
    for block in iter(partial(open_stream(file).read, _BLOCK), b""):
        size += len(block)
        kept.append(block)
        if size > SMALL:
            kept.clear()
            check_unpacked(size * packed / file.tell(), packed, name)
    check_unpacked(size, packed, name)
    file.seek(0)
    return b"".join(kept) if size <= SMALL else open_stream(file).read(size)


def _member(archive: zipfile.ZipFile, name: str, wanted: str | None) -> zipfile.ZipInfo:
    tables = {
        m.filename: m for m in archive.infolist() if not re.search(_BESIDE_A_TABLE, m.filename)
    }
    if len(tables) > 1 and wanted not in tables:
        raise InputError(
            f"{name} holds {len(tables):,} files: {', '.join(list(tables)[:20])}. Choose one, as "
            f"in {as_written('sheet', next(iter(tables)))}."
        )
    if not tables:
        raise InputError(f"There is no table in {name}. Check the export that made it.")
    return tables.get(wanted or "") or next(iter(tables.values()))


def _unpacked(file: IO[bytes], name: str, wanted: str | None) -> tuple[bytes, str] | None:
    """Take off one layer of packing, if there is one; also name the file taken from a zip."""
    file.seek(0)
    kind = format_of(file.read(HEAD))
    try:
        if kind in _STREAMS:
            return _inflated(file, _STREAMS[kind], name), ""
        if kind != "zip":
            return None
        with zipfile.ZipFile(file) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return None
            member = _member(archive, name, wanted)
            check_unpacked(member.file_size, member.compress_size, name)
            with archive.open(member) as table:
                return table.read(member.file_size), member.filename
    except RuntimeError as error:  # a password, or a method of packing that Python lacks
        raise InputError(f"Cannot unpack {name} ({error}). Unpack it first.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        what = "zip file or workbook" if kind == "zip" else f"{kind} file"
        raise InputError(
            f"{name} is a damaged or unfinished {what} ({error}). Fetch it again."
        ) from None


def read_source(source: Any, wanted: str | None = None) -> Source:
    """Read a path, an open file, "-" for standard input, or ``example:NAME``.

    `wanted` chooses among the files of a zip.
    """
    with _opened(source) as (name, file):
        inner = _unpacked(file, name, wanted)
        file.seek(0)
        stored = file.read()
    content, member = stored, ""
    for _ in range(_MOST_LAYERS):
        if inner is not None:
            content, member = inner[0], inner[1] or member
            inner = _unpacked(io.BytesIO(content), name, wanted)
    if inner is not None:
        raise InputError(f"{name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
    if not content or content.isspace():
        raise InputError(f"There is nothing in {name}. Check the export that made it.")
    return Source(name, stored, content, member)
