"""One column of cells as trimmed text, in which a blank is ""."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bayestail._arguments import Floats, Mask

_BLANKS = " \t\r\n\xa0\u202f\u2009\u200b\ufeff"


def to_mask(values: Any) -> Mask:
    """Convert Arrow's booleans."""
    return np.array(values, dtype=bool)


def matches(texts: Any, pattern: str) -> Mask:
    """Tell which texts hold a match of an RE2 pattern."""
    return to_mask(pc.match_substring_regex(texts, pattern))


def _is_plain(texts: Any) -> bool:
    """Tell from the raw bytes that there are only digits and punctuation: no letter, no space."""
    chunks = texts.chunks if isinstance(texts, pa.ChunkedArray) else [texts]
    raw = (np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in chunks)
    return all(not part.size or (part.min() > ord(" ") and part.max() < ord("=")) for part in raw)


class Column:
    """The cells of a column. If Arrow gives them as a dictionary, work is done once for each text.

    Attributes
    ----------
    numbers
        If the cells have types, those that are numbers, with NaN elsewhere.
    days
        If all cells are dates or blank, those dates.
    faults
        The cells that must not be used, by what is wrong with them.
    """

    days: Any = None

    def __init__(self, cells: Any, numbers: Floats | None = None) -> None:
        self.numbers, self._codes = numbers, None
        self.faults: dict[str, Mask] = {}
        if pa.types.is_dictionary(cells.type):
            cells = cells.combine_chunks()
            cells, self._codes = cells.dictionary, cells.indices.to_numpy()
        cells = pc.fill_null(cells, "")
        self.has_words = not _is_plain(cells)
        if self.has_words:
            cells = pc.utf8_trim(cells, _BLANKS)
            # This is how Excel is told that a cell is text.
            if pc.any(pc.starts_with(cells, '="')).as_py():
                cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
        self._texts = cells

    @classmethod
    def of(cls, texts: Sequence[str], numbers: Floats | None = None) -> "Column":
        """Make a column from Python's strings."""
        return cls(pa.array(texts, pa.large_string()), numbers)

    def __len__(self) -> int:
        return len(self._texts if self._codes is None else self._codes)

    def __getitem__(self, index: int | np.integer) -> str:
        return self._texts[int(index if self._codes is None else self._codes[index])].as_py()

    def _by_cell(self, by_text: Mask) -> Mask:
        if self._codes is None:
            return by_text
        is_uniform = (by_text == by_text[0]).all()
        return np.full(len(self), by_text[0]) if is_uniform else by_text[self._codes]

    @cached_property
    def texts(self) -> Any:
        """The text of every cell."""
        return self._texts if self._codes is None else self._texts.take(self._codes)

    @cached_property
    def filled(self) -> Mask:
        """Which cells hold anything."""
        return self._by_cell(to_mask(pc.greater(pc.binary_length(self._texts), 0)))

    def matches(self, pattern: str) -> Mask:
        """Tell which cells hold a match of an RE2 pattern."""
        return self._by_cell(matches(self._texts, pattern))

    def take(self, rows: Mask | slice) -> Any:
        """Give the texts of some rows."""
        if self._codes is not None:
            return self._texts.take(self._codes[rows])
        return self._texts[rows] if isinstance(rows, slice) else pc.filter(self._texts, rows)

    def count_distinct(self, rows: int) -> int:
        """Count the distinct texts among the first rows."""
        return len(pc.unique(self.take(slice(rows))))

    def distinct(self, kept: Mask) -> tuple[Any, NDArray[np.integer]]:
        """Give the distinct texts of the kept rows, and each row's place among them."""
        if self._codes is not None and kept.all():
            return self._texts, self._codes
        texts = self.take(kept)
        distinct = pc.unique(texts)
        return distinct, np.array(pc.index_in(texts, distinct))


class ParsedColumn(Column):
    """Numbers or dates that Arrow has read already. Their text is made only if it is needed."""

    def __init__(self, cells: Any) -> None:
        self._cells, self._codes, self.has_words, self.faults = cells, None, False, {}
        is_date = pa.types.is_date(cells.type)
        self.days = cells if is_date else None
        self.numbers = None if is_date else np.array(cells.cast(pa.float64(), safe=False))
        if self.numbers is not None:
            self.filled = ~np.isnan(self.numbers)
        else:
            self.filled = (
                to_mask(pc.is_valid(cells)) if cells.null_count else np.ones(len(cells), bool)
            )

    def _text_of(self, cells: Any) -> Any:
        return pc.if_else(pc.is_null(cells, nan_is_null=True), "", cells.cast(pa.string()))

    @cached_property
    def _texts(self) -> Any:  # type: ignore[override]
        return self._text_of(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, index: int | np.integer) -> str:
        return self._text_of(self._cells[int(index) : int(index) + 1])[0].as_py()
