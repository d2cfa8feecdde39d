"""Samples as the diagnostics need them."""

from typing import Any

import numpy as np
import pandas as pd

from bayestail._arguments import Floats, as_losses
from bayestail._errors import InputError

MOST_ROWS = 600


def amounts(losses: Any, at_least: int = 2, *, signed: bool = False) -> Floats:
    """Take the amounts of a sample or of a table of losses; `signed` allows negative ones."""
    column = losses["loss"] if isinstance(losses, pd.DataFrame) and "loss" in losses else losses
    values = as_losses(column, signed=signed)
    if values.size < at_least:
        raise InputError(f"This needs at least {at_least} losses, but got {values.size}. Add more.")
    return values


def has_dates(losses: Any) -> bool:
    """Tell whether the losses come with dates."""
    return isinstance(losses, pd.DataFrame) and "date" in losses


def in_time_order(losses: Any, *, signed: bool = False) -> Floats:
    """Sort a table by date; a plain sample is taken to be in order already.

    Losses of the same date are shuffled, always alike, because files often list them by size.
    """
    values = amounts(losses, signed=signed)
    if not has_dates(losses):
        return values
    if losses["date"].dtype.kind not in "Miu" or losses["date"].hasnans:
        raise InputError(
            "Some dates are missing or are not dates. Correct them, or pass the losses without "
            "dates."
        )
    shuffle = np.argsort(values, kind="stable")[np.random.default_rng(0).permutation(values.size)]
    return values[shuffle[np.argsort(losses["date"].values[shuffle], kind="stable")]]


def spread_out(count: int, most: int = MOST_ROWS) -> Any:
    """Choose positions from 0 to count − 1: all of the first few, then ever sparser."""
    if count <= most:
        return np.arange(count)
    return np.unique(np.geomspace(1, count, most).round().astype(int)) - 1


def along_path(values: Floats) -> Any:
    """Choose positions along a path, with those just before and at its largest jumps."""
    jumps = np.argpartition(values, -min(values.size, 50))[-50:]
    even = np.linspace(0, values.size - 1, MOST_ROWS // 2).astype(int)
    return np.unique(
        np.concatenate([spread_out(values.size), even, jumps, np.maximum(jumps - 1, 0)])
    )
