"""What a user can tell the reader, where a file does not settle it."""

import codecs
from collections.abc import Collection
from dataclasses import dataclass

from bayestail._errors import InputError, unknown_choice

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_losses` other than the source."""

    column: str | None = None
    date: str | None = None
    group: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    flip_sign: bool = False
    short_rows: str | None = None
    skip_rows: Collection[int] = ()
    keep_rows: Collection[int] = ()

    def __post_init__(self) -> None:
        for name, choices in (
            ("decimal", (".", ",")),
            ("date_order", DATE_ORDERS),
            ("short_rows", ("join", "pad")),
        ):
            if getattr(self, name) not in (None, *choices):
                raise unknown_choice(name, getattr(self, name), map(repr, choices))
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n'
        ):
            raise InputError(
                f"The delimiter must be one character, such as ';', not {self.delimiter!r}."
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Give one such as 'cp1252'."
            ) from None
        for rows in (self.skip_rows, self.keep_rows):
            if not isinstance(rows, Collection) or not all(
                hasattr(row, "__index__") for row in rows
            ):
                raise InputError(
                    "skip_rows and keep_rows are lists of row numbers, such as [12, 40]."
                )


def option(name: str, value: object) -> str:
    """Write an option as it is given in Python or a study file, and on the command line."""
    flag = "--" + name.replace("_", "-")
    if value is True:
        return f"{name}=True ({flag})"
    return f"{name}={value!r} ({flag} {value[0] if isinstance(value, list) else value})"
