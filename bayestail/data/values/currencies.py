"""Signs and codes of currencies, of which the losses may have only one."""

import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow.compute as pc

from bayestail._arguments import Mask
from bayestail._errors import InputError
from bayestail.data.grid import Grid, key
from bayestail.data.options import Options, as_written

# Named one by one, because any three capitals would also pass the MIO of "12 MIO".
_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES "
    "KRW MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND "
    "ZAR"
)
CURRENCY = (
    r"(?:(?:US|CA?|AU?|NZ|HK|S|R|MX)?\p{Sc}|"
    rf"(?i:{_CODES.replace(' ', '|')}|euros?|kr\.?|zł|kč|fr\.|rs\.?))"
)
_MEANINGS = {
    "$": {"USD", "CAD", "AUD", "NZD", "HKD", "SGD", "MXN"},
    "US$": {"USD"},
    "€": {"EUR"},
    "EURO": {"EUR"},
    "EUROS": {"EUR"},
    "£": {"GBP"},
    "¥": {"JPY", "CNY"},
    "₹": {"INR"},
}
_HEADING = r"currency|ccy|^curr?$|währung|devise|moneda|valuta"


def _names_currency(heading: str) -> bool:
    words = set(re.findall(r"[^\W\d_]+", heading.upper()))
    has_sign = any(unicodedata.category(character) == "Sc" for character in heading)
    return has_sign or bool(words & {*_CODES.split(), "EURO", "EUROS", "DOLLARS"})


def _is_of_currencies(heading: str, texts: list[str]) -> bool:
    labels = {text.upper() for text in texts if text}
    return bool(re.search(_HEADING, key(heading))) or labels <= {*_CODES.split(), *_MEANINGS}


def _first_clash(texts: list[str], codes: np.ndarray, kept: Mask) -> tuple[int, int] | None:
    """Find two rows whose labels cannot mean the same currency."""
    possible: set[str] | None = None
    present, firsts = np.unique(codes[kept], return_index=True)
    places = np.flatnonzero(kept)[firsts]
    for index, code in sorted(zip(places.tolist(), present, strict=True)):
        if label := texts[code].upper():
            meanings = _MEANINGS.get(label, {label})
            if possible is None:
                possible, first = meanings, index
            elif not (possible := possible & meanings):
                return first, index
    return None


def check_one_currency(grid: Grid, column: int, signs: Any, kept: Mask, options: Options) -> None:
    """Refuse losses in several currencies, whether their `signs` or another column say so."""
    labelled = {}
    # A heading such as "Loss (EUR)" says that the amounts were converted already.
    if not (options.currency or _names_currency(grid.names[column])):
        others = ((place, labels) for place, labels in grid.labels.items() if place != column)
        labelled = {
            i: labels for i, labels in others if _is_of_currencies(grid.names[i], labels[0])
        }
    if signs is not None:
        distinct = pc.unique(signs)
        labelled[column] = distinct.to_pylist(), np.array(pc.index_in(signs, distinct))
    for place, (texts, codes) in labelled.items():
        if clash := _first_clash(texts, codes, kept):
            remedy = f"leave a row out with {as_written('skip_rows', [int(grid.rows[clash[1]])])}"
            if place != column:
                code = as_written("currency", texts[codes[clash[0]]])
                remedy = f"if they have been, name it, as in {code}"
            raise InputError(
                f"The losses are in mixed currencies: see {grid.cite(place, clash[0])} and "
                f"{grid.cite(place, clash[1])}. Convert them to one, or {remedy}."
            )
