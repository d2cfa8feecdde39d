"""Letters and words that give an amount its size, as in 1.5M."""

import math
import re
from collections.abc import Collection, Mapping

from bayestail._errors import InputError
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
_SCALED_HEADING = (
    r"(?i)(^|[^a-z0-9])(000s?|k|mm?|mn|mi[lo]|bn|"
    r"thousands?|[mb]illions?|[kmt](eur|usd))($|[^a-z0-9])"
)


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
        if not doubt and plain in _POWERS and "" in cells and re.search(_SCALED_HEADING, heading):
            doubt = "another multiple of the unit that the heading gives", _POWERS[plain]
        if doubt and plain not in given:
            raise InputError(
                f"The {word!r} in {cells[word]} may be {doubt[0]}. Say what to multiply by, as in "
                f"{as_written('sizes', {word: 10 ** doubt[1]})}."
            )
        if plain in given or plain in _POWERS:
            powers[word] = (_POWERS | given)[plain]
    return powers
