"""Kernels compiled by numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(
    function: Callable[..., Any], *, reorders_sums: bool = False, inlined: bool = False
) -> Any:
    """Compile on first use, and keep the result on disk if there is a place for it."""
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True}
    options |= {"fastmath": {"reassoc"}} if reorders_sums else {}
    options |= {"inline": "always"} if inlined else {}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)
