"""A column of group names, in which case and spacing make no difference."""

import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa

from bayestail._arguments import Mask
from bayestail._formatting import first_few
from bayestail.data.blocks import in_blocks
from bayestail.data.grid import Grid
from bayestail.data.options import as_written


def read_groups(grid: Grid, column: int, kept: Mask) -> tuple[list[str | None], np.ndarray]:
    """Give each group's commonest spelling, and each kept row's place among them."""
    distinct, codes = grid.columns[column].distinct(kept)
    spellings = distinct.to_pylist()
    # Counting is needed only to choose between spellings.
    has_variants = len(set(map(_key, spellings))) < len(spellings)
    frequency = np.bincount(codes) if has_variants else np.zeros(len(spellings))
    variants: dict[str, list[str]] = {}
    for index in np.argsort(-frequency, kind="stable"):
        variants.setdefault(_key(spellings[index]), []).append(spellings[index])
    if merged := [
        " = ".join(map(repr, dict.fromkeys(names))) for names in variants.values() if len(names) > 1
    ]:
        listed = first_few(merged, separator="; ")
        grid.notes.append(f"Group names that differ only in case or spacing were merged: {listed}.")
    if grid.guessed_encoding and (
        unusual := next((name for name in spellings if not name.isascii()), None)
    ):
        grid.notes.append(
            f"The file does not state its encoding, and was read as {grid.guessed_encoding}. If "
            f"{unusual!r} looks wrong, name another, as in {as_written('encoding', 'cp1250')}."
        )
    names = [
        unicodedata.normalize("NFC", " ".join(variants[_key(name)][0].split())) or None
        for name in spellings
    ]
    return names, codes


def group_column(names: list[str | None], codes: np.ndarray) -> pd.Series:
    """Spell out each row's group; a blank has none."""
    choices = pa.array(names, pa.large_string())
    return pd.Series(
        pa.chunked_array(in_blocks(lambda rows: choices.take(codes[rows]), codes.size)), dtype="str"
    )


def _key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())
