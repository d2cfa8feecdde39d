"""A fixed double-exponential rule, so that one pass integrates for every draw."""

from collections.abc import Callable

import numpy as np

from bayestail._arguments import Floats
from bayestail._tasks import blocks

# A step of 1/32 resolves a feature a ten-thousandth of the interval wide at either end.
_STEPS = np.arange(-104, 105) / 32
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 32 * np.cosh(_STEPS) / (2 * np.cosh(np.pi / 2 * np.sinh(_STEPS))) ** 2
_VALUES_AT_ONCE = 2**18


def integrate(function: Callable[[Floats], Floats], start: Floats, end: Floats) -> Floats:
    """Integrate between arrays of limits, which have the full shape of the result."""
    width = end - start
    total = np.zeros(width.shape)
    if not (width > 0).any():
        return total
    for nodes in blocks(_NODES.size, _VALUES_AT_ONCE // max(1, width.size)):
        values = function(start + np.multiply.outer(_NODES[nodes], width))
        total += np.tensordot(_WEIGHTS[nodes], values, axes=1)
    return np.where(width > 0, total * width, 0.0)
