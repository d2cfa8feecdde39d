"""Arrow's kernels use one core, so the slowest steps of reading run on two blocks at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from bayestail._tasks import blocks

_BLOCK = 2**18


def in_blocks[T](function: Callable[[slice], T], size: int) -> list[T]:
    """Apply a function to consecutive blocks of rows, in order."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, blocks(size, _BLOCK)))
