"""What a user can tell the reader, where a file does not settle it."""

import codecs
from collections.abc import Collection
from dataclasses import dataclass

from bayestail._errors import InputError, unknown_choice
from bayestail._options import option

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_losses` other than the source."""

    column: str | None = option(
        None,
        "The name of the column of losses, in any case and spacing. Without it, the columns called "
        "loss, date, group and censored are taken, or else the only column.",
        positional=True,
    )
    date: str | None = option(None, "The column of dates.", positional=True)
    group: str | None = option(None, "The column that names each loss's cell.", positional=True)
    event: str | None = option(
        None,
        "The column that names each row's event. The rows of one event in one cell are added up, "
        "negative ones included, and dated at the earliest.",
    )
    censored: str | None = option(
        None, "The column that says yes, true, 1 or open if a loss only reached its amount."
    )
    limit: str | None = option(
        None, "The column of policy limits. A loss that reaches its limit is censored."
    )
    sheet: str | None = option(None, "The sheet of a workbook, if several have the column.")
    delimiter: str | None = option(None, "The character between the cells of a text file.")
    encoding: str | None = option(None, "The encoding of a text file, such as cp1250.")
    decimal: str | None = option(None, 'The decimal mark, "." or ",".')
    date_order: str | None = option(None, '"dmy", "mdy" or "ymd".')
    flip_sign: bool = option(False, "Losses are booked as negative amounts.")
    short_rows: str | None = option(
        None,
        '"join" if rows with too few cells were split by a line break, "pad" if blanks follow.',
    )
    skip_rows: Collection[int] = option(
        (), "Rows to leave out, numbered from 1 as a spreadsheet shows them.", written=list[int]
    )
    keep_rows: Collection[int] = option(
        (), "Rows to take as losses although they look like totals.", written=list[int]
    )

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


def as_written(name: str, value: object) -> str:
    """Write an option as it is given in Python or a study file, and on the command line."""
    flag = "--" + name.replace("_", "-")
    if value is True:
        return f"{name}=True ({flag})"
    return f"{name}={value!r} ({flag} {value[0] if isinstance(value, list) else value})"
