"""A column of amounts, read by one convention."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail.data.blocks import in_blocks
from bayestail.data.column import matches, to_mask
from bayestail.data.grid import Grid
from bayestail.data.options import Options, as_written
from bayestail.data.values.currencies import CURRENCY
from bayestail.data.values.sizes import powers_of_ten

PLACEHOLDER = (
    r"(?i)^(\p{Sc}? *[-–—]+ *\p{Sc}?|\?+|\.+|#?n[/.]? ?a\.?|nan|nat|<na>|null|none|nil|"
    r"unknown|unk|missing|"
    r"tbd|tba|tbc|pending|n\.?d\.?|k\.a\.|\\N|not (available|applicable|known|reported|disclosed))$"
)
_SPACE = r"[ \x{a0}\x{202f}\x{2009}]"
_AMOUNT = (
    rf"^'?(?P<before>[-+−–(]?){_SPACE}*(?P<prefix>{CURRENCY}?){_SPACE}*(?P<between>[-+−–(]?){_SPACE}*"
    rf"(?P<digits>[.,]?\d(?:(?:[\d.,'’]|{_SPACE})*\d)?)(?:[.,][-–—]*)?(?P<exponent>(?:[eE][-+]?\d+)?)"
    rf"(?P<after>[-)]?){_SPACE}*(?:(?P<size>[A-Za-z]+?)\.?{_SPACE}*)??"
    rf"(?P<suffix>{CURRENCY}?)(?P<close>\)?)$"
)
_MOST_SIZES = 50
_SIGNS = {"": 1.0, "+": 1.0, "-": -1.0, "−": -1.0, "–": -1.0, "()": -1.0}


def _written_with(decimal: str) -> str:
    """Give the pattern of digits under one convention, Indian grouping included."""
    other = "," if decimal == "." else r"\."
    grouped = (
        rf"[1-9]\d{{0,2}}(?:{other}\d{{3}})+|"
        rf"[1-9]\d{{0,2}}(?:(?:['’]|{_SPACE})\d{{3}})+|"
        rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    )
    return rf"^(?:\d*|{grouped})(?:[{decimal}]\d+)?$"


@dataclass(frozen=True)
class Amounts:
    """Each cell's value, or NaN; `is_text` marks the NaN that are not blanks or placeholders."""

    values: Floats
    is_text: Mask
    currencies: Any = None


def _plain(column: Any, filled: Mask) -> Floats | None:
    """Read the column at once if it holds nothing but numbers as a program writes them."""
    cells = column if filled.all() else pc.if_else(filled, column, None)
    values = np.empty(filled.size)
    try:
        in_blocks(
            lambda rows: np.copyto(values[rows], np.asarray(cells[rows].cast(pa.float64()))),
            filled.size,
        )
    except pa.ArrowInvalid:
        return None
    head = column[:1000]
    shows_decimals = matches(head, r"\d{4}|\.\d\d?$|^-?0?\.").any()
    settled = shows_decimals or not pc.any(pc.match_substring(column, ".")).as_py()
    return values if settled and np.isfinite(values).sum() == filled.sum() else None


def _choose_decimal(
    grid: Grid, column: int, digits: Any, fits: dict[str, Mask], currencies: Any
) -> str:
    only = {".": fits["."] & ~fits[","], ",": fits[","] & ~fits["."]}
    if only["."].any() and only[","].any():
        raise InputError(
            f"The amounts mix two conventions: {grid.cite(column, only['.'].argmax())} has a "
            f"decimal point, and {grid.cite(column, only[','].argmax())} a decimal comma. Write "
            "them alike, or leave a row out with skip_rows."
        )
    if only["."].any() or only[","].any():
        return "." if only["."].any() else ","
    dots, commas = (fits["."] & to_mask(pc.match_substring(digits, mark)) for mark in ".,")
    if not (dots | commas).any():
        return "."
    # What is left looks like 1.234 or 1,234. Other signs may tell which it is.
    if not commas.any() and matches(digits, r"^\d{4}").any():
        return "."
    if not dots.any() and (grid.delimiter == "," or matches(currencies, r"^(US)?[$£]$").any()):
        return "."
    cell = grid.cite(column, (dots | commas).argmax())
    grouping_shows = matches(digits, r"^\d+$").any() and matches(digits, r"\.\d\d0$").any()
    if not commas.any() and grid.delimiter == "," and not grouping_shows:
        grid.notes.append(
            f"Every amount with a point has three digits after it, as in {cell}. They were read "
            f"as decimals; confirm that with {as_written('decimal', '.')}, or read thousands with "
            f"{as_written('decimal', ',')}."
        )
        return "."
    raise InputError(
        f"The amount in {cell} could have a decimal mark or a thousands separator, and no other "
        f"amount settles it. Name the decimal mark with {as_written('decimal', '.')} or "
        f"{as_written('decimal', ',')}."
    )


def read_amounts(grid: Grid, column: int, options: Options, ignored: Mask) -> Amounts:
    """Read a column. Typed numbers and `ignored` rows have no say in the convention."""
    cells = grid.columns[column]
    filled, decimal = cells.filled, options.decimal
    if (
        decimal != ","
        and cells.numbers is None
        and (plain := _plain(cells.texts, filled & ~ignored)) is not None
    ):
        return Amounts(plain, np.zeros(filled.size, dtype=bool))
    values = np.full(filled.size, np.nan) if cells.numbers is None else cells.numbers
    if np.isfinite(values).all():
        return Amounts(values.copy(), np.zeros(filled.size, dtype=bool))
    written = filled & np.isnan(values) & ~ignored
    if not written.any():
        return Amounts(np.where(np.isinf(values), np.nan, values), np.isinf(values))
    found = pc.extract_regex(pc.if_else(written, cells.texts.cast(pa.string()), ""), _AMOUNT)

    def part(*names: str) -> Any:
        return pc.binary_join_element_wise(
            *(pc.fill_null(pc.struct_field(found, name), "") for name in names), ""
        )

    digits, sizes, currencies = part("digits"), part("size"), part("prefix", "suffix")
    kinds = pc.fill_null(
        pc.index_in(part("before", "between", "after", "close"), pa.array(list(_SIGNS))), -1
    )
    signs = np.array([*_SIGNS.values(), np.nan])[np.array(kinds)]
    numeric = to_mask(pc.is_valid(found)) & ~np.isnan(signs)
    fits = {mark: numeric & matches(digits, _written_with(mark)) for mark in ".,"}
    # A mantissa has no thousands.
    if (scientific := to_mask(pc.not_equal(part("exponent"), ""))).any():
        for each in fits:
            fits[each] &= ~scientific | matches(digits, rf"^[\d{each}]+$")
            fits[each] &= ~scientific | to_mask(pc.equal(sizes, ""))
    mark = decimal or _choose_decimal(grid, column, digits, fits, currencies)
    is_bare = ~np.isnan(values) & (values != 0)
    words = {"": ""} if is_bare.any() else {}
    for word in pc.unique(pc.filter(sizes, fits[mark] & matches(digits, "[1-9]"))).to_pylist()[
        :_MOST_SIZES
    ]:
        words[word] = grid.cite(column, (to_mask(pc.equal(sizes, word)) & fits[mark]).argmax())
    powers = powers_of_ten(words, f"{grid.names[column]} {grid.title}", mark, options.sizes)
    known = pc.index_in(sizes, pa.array(list(powers)))
    is_zero = ~matches(digits, "[1-9]") & matches(sizes, "(?i)^[kmb]$")
    fits[mark] &= to_mask(pc.is_valid(known)) | is_zero
    # As an exponent, a size leaves no rounding error.
    exponents = pa.array([f"e{power}" if power else "" for power in powers.values()]).take(known)
    exponents = pc.binary_join_element_wise(part("exponent"), pc.fill_null(exponents, ""), "")
    bare = pc.replace_substring(pc.replace_substring_regex(digits, rf"[^\d{mark}]", ""), mark, ".")
    numbers = pc.if_else(fits[mark], pc.binary_join_element_wise(bare, exponents, ""), None).cast(
        pa.float64()
    )
    values = np.where(fits[mark], signs * np.array(numbers, dtype=float), values)
    values[np.isinf(values)] = np.nan
    return Amounts(values, filled & np.isnan(values) & ~cells.matches(PLACEHOLDER), currencies)
