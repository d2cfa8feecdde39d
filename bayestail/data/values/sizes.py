"""Letters and words that give an amount its size, as in 1.5M."""

import math
import re
from collections.abc import Collection, Mapping

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail.data.grid import Grid
from bayestail.data.options import as_written

_WORDS = {
    3: "k thousand thousands ths tsd",
    5: "lakh lakhs",
    6: "m mm mn mln mio million millions millionen",
    7: "crore crores",
    9: "b bn bln billion billions mrd milliard milliards milliarden",
    12: "tn trn trillion trillions",
}
_POWERS = {word: power for power, words in _WORDS.items() for word in words.split()}
_CODE = "(?:eur|usd|gbp|chf)"
_SCALE = (
    rf"(?i)(?<![a-z0-9.,])(?:{_CODE}?(000|k|mm?|mn|mi[lo]|bn|thousand|[mb]illion)s?|([kmt]){_CODE})"
    r"(?![a-z0-9.])"
)
_OF_HEADINGS = _POWERS | {"000": 3, "t": 3, "mil": 6}
_OF_SIZES = r"exp|unit|scale|magn|size|mult"


def _doubt(word: str, words: Collection[str], decimal: str) -> tuple[str, int] | None:
    """Say what else a word may mean among these, and give its likelier power of ten."""
    if word == "t":
        return "a trillion, or a thousand as in German", 12
    if word == "mil":
        return "a million, or a thousand as in Spanish", 6
    if word == "m" and "mm" in words:
        return "a thousand, since MM stands for a million in the same column", 3
    if word == "bio" or (decimal == "," and word.startswith("billion")):
        return "1e9 as in English, or 1e12 as in German and French", 9
    return None


def powers_of_ten(
    cells: Mapping[str, str], heading: str, decimal: str, stated: Mapping[str, float] | None
) -> dict[str, int]:
    """Give the power of each known word, or ask. `cells` cites a place where each one stands.

    The empty word stands for amounts with no size.
    """
    given = {word.casefold(): round(math.log10(size)) for word, size in (stated or {}).items()}
    powers, words = {"": 0}, {word.casefold() for word in cells}
    for word in filter(None, cells):
        plain = word.casefold()
        doubt = _doubt(plain, words, decimal)
        if not doubt and plain in _POWERS and "" in cells and (scale := re.search(_SCALE, heading)):
            unit = _OF_HEADINGS[(scale[1] or scale[2]).casefold()]
            doubt = f"a multiple of the heading's unit, {scale[0]!r}", _POWERS[plain] - unit
        if doubt and plain not in given:
            raise InputError(
                f"The {word!r} in {cells[word]} may be {doubt[0]}. Say what to multiply by, as in "
                f"{as_written('sizes', {word: 10 ** doubt[1]})}."
            )
        if plain in given or plain in _POWERS:
            powers[word] = (_POWERS | given)[plain]
    return powers


def factors_beside(
    grid: Grid, column: int, kept: Mask, stated: Mapping[str, float] | None
) -> Floats | None:
    """Give each row's size from a column of its own, as in 25 | K. That has to be asked for."""
    given = {word.casefold(): float(size) for word, size in (stated or {}).items()}
    for place, (texts, codes) in grid.labels.items():
        words = {text.casefold() for text in texts} - {""}
        known = words & _POWERS.keys()
        is_placed = place == column + 1 or re.search(_OF_SIZES, grid.names[place].casefold())
        if place == column or not is_placed or len(known) < max(2, 0.3 * len(words)):
            continue
        if known != words and not re.search(_OF_SIZES, grid.names[place].casefold()):
            continue
        sizes = {"": 1.0} | given
        factors = np.array([sizes.get(text.casefold(), np.nan) for text in texts])[codes]
        if (unread := np.isnan(factors) & kept).any():
            wanted = {text: 10 ** _POWERS.get(text.casefold(), 0) for text in texts if text}
            raise InputError(
                f"The cell in {grid.cite(place, unread.argmax())} seems to give the size of its "
                "amount. Say what to multiply by, or 1 to pass over it, as in "
                f"{as_written('sizes', wanted)}."
            )
        return factors
    return None
