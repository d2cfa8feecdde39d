"""The bytes of a file, unpacked, within the limits on size."""

import gzip
import hashlib
import io
import os
import sys
import zlib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from bayestail._errors import InputError, unknown_choice

EXAMPLES = ("health-breaches", "wildlife-strikes")
MOST_BYTES = 4 * 2**30
MOST_ROWS = 50_000_000
_BLOCK = 2**24


@dataclass(frozen=True)
class Source:
    """What was read. `stored` is the file as it is, and `content` the same unpacked."""

    name: str
    stored: bytes
    content: bytes

    def sha256(self) -> str:
        """Hash the file as it is stored."""
        return hashlib.sha256(self.stored).hexdigest()


def check_size(size: int, what: str) -> None:
    """Refuse more bytes than the limit."""
    if size > MOST_BYTES:
        raise InputError(
            f"{what} is over the limit of {MOST_BYTES / 2**30:g} GiB. Keep only the columns of the "
            "loss, the date and the group."
        )


def check_rows(count: int) -> None:
    """Refuse more rows than the limit."""
    if count > MOST_ROWS:
        raise InputError(
            f"The table is over the limit of {MOST_ROWS:,} rows. Split it by year or by group."
        )


def _read_stream(stream: Any, what: str) -> bytes:
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        blocks.append(block.encode() if isinstance(block, str) else block)
        check_size(size := size + len(blocks[-1]), what)
    return b"".join(blocks)


def _read_stored(source: Any) -> tuple[str, bytes]:
    if hasattr(source, "read"):
        return "the stream", _read_stream(source, "The input")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read losses from a {type(source).__name__}. Give a path, or a pandas or "
            "polars table."
        )
    if source == "-":
        return "standard input", _read_stream(getattr(sys.stdin, "buffer", sys.stdin), "The input")
    if isinstance(source, str) and source.startswith("example:"):
        if (name := source.removeprefix("example:")) not in EXAMPLES:
            raise unknown_choice("example", name, EXAMPLES)
        return source, (resources.files("bayestail.data") / "examples" / f"{name}.csv").read_bytes()
    path = Path(source).expanduser()
    try:
        check_size(path.stat().st_size, str(path))
        with path.open("rb") as file:
            return path.name, file.read() if path.is_file() else _read_stream(file, str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_source(source: Any) -> Source:
    """Read a path, an open file, "-" for standard input, or ``example:NAME``."""
    name, stored = _read_stored(source)
    content = stored
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _read_stream(gzip.GzipFile(fileobj=io.BytesIO(content)), f"Unpacked, {name}")
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{name} is a damaged or unfinished gzip file ({error}). Fetch it again."
            ) from None
    if not content or content.isspace():
        raise InputError(f"There is nothing in {name}. Check the export that made it.")
    return Source(name, stored, content)
