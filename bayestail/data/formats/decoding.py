"""Text in any encoding, as UTF-8 with one kind of line ending."""

import codecs

from bayestail._errors import InputError
from bayestail.data.grid import key
from bayestail.data.options import Options, as_written

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936, 949, 950)
]
_SAMPLE = 2**16


def _guess_code_page(content: bytes, options: Options) -> str:
    from charset_normalizer import from_bytes

    # A column that the user names in other than ASCII may settle the matter.
    names = [key(name) for name in options.columns if not str(name).isascii()]
    head = content[:_SAMPLE]
    heads = {page: key(head.decode(page, "replace")) for page in _CODE_PAGES}
    pages = [page for page in heads if all(name in heads[page] for name in names)] or _CODE_PAGES
    lines = content[: 64 * _SAMPLE].splitlines()
    unusual = b"\n".join(line for line in lines if not line.isascii())
    if pages[0] == "cp1252":
        # In western European text, letters beyond ASCII seldom come three in a row.
        western = unusual.decode("cp1252", "replace")
        flags = "".join("x" if ord(character) > 127 else " " for character in western)
        if "xxx" not in flags and not set(western) & set("\ufffd³¹¿"):
            return "cp1252"
    best = from_bytes(unusual, cp_isolation=pages).best()
    return best.encoding if best else pages[0]


def decode(content: bytes, options: Options) -> tuple[bytes, str | None]:
    """Convert to UTF-8; also name the encoding if it had to be guessed."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), options.encoding)
    guessed, head = None, content[:_SAMPLE]
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError as error:
            readable = content[: 64 * _SAMPLE].decode(errors="replace")
            if (
                sum(not character.isascii() for character in readable)
                >= 2 * readable.count("\ufffd")
                > 0
            ):
                line = content.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"The file is UTF-8, but line {line} holds a byte that is not. Correct that "
                    f"line, or name another encoding, as in {as_written('encoding', 'cp1252')}."
                ) from None
            encoding = guessed = _guess_code_page(content, options)
    if encoding and (not guessed or b"\0" not in content):
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(
                f"The file is not {encoding} text throughout ({error}). Save it as UTF-8, or name "
                f"its encoding, as in {as_written('encoding', 'cp1250')}."
            ) from None
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise InputError(
            f"Line {line} holds a NUL byte: the file is damaged, or is not text or another format "
            "that bayestail knows. Export it again as CSV."
        )
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content, guessed
