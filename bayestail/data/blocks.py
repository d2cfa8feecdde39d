"""Arrow's and NumPy's kernels use one core, so the slowest steps run on two blocks at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayestail._arguments import Floats
from bayestail._tasks import blocks

_BLOCK = 2**17


def in_blocks[T](function: Callable[[slice], T], size: int) -> list[T]:
    """Apply a function to consecutive blocks of rows, in order."""
    if size <= _BLOCK:
        return [function(slice(size))]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, blocks(size, _BLOCK)))


def totals_by(codes: np.ndarray, count: int, amounts: Floats | None = None) -> Floats:
    """Add up the amounts, or count the rows, under each of `count` codes."""

    def of_block(rows: slice) -> np.ndarray:
        return np.bincount(codes[rows], None if amounts is None else amounts[rows], count)

    return np.sum(in_blocks(of_block, codes.size), axis=0)
