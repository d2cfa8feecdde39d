"""From the Fourier transforms of the rates of losses to that of the year's total."""

import math

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.compiling import compiled

# Below this dispersion the logarithm would lose its digits, and the count is as good as Poisson.
_LEAST_DISPERSION = 1e-9
# Within a radius of 1/16, nine terms of exp(z) − 1 reach full precision.
_HALVINGS, _SERIES = 4, tuple(1 / math.factorial(n) for n in range(9, 0, -1))


def compound(total: np.ndarray, mixed: np.ndarray, dispersions: Floats) -> None:
    """Make `total` that of the year, and each `mixed` count's that of its rest of the year.

    NumPy's real functions are several times quicker than its complex ones.
    """
    log_length, angle = total.real.copy(), total.imag.copy()
    for own, dispersion in zip(mixed, dispersions, strict=True):
        square, slope, scale = _invert(own, dispersion, log_length, angle)
        log_length -= np.log(square, out=square) * (scale / 2)
        angle -= np.arctan(slope, out=slope) * scale
    _exponentiate(log_length, angle, total)
    mixed *= total


@compiled
def _invert(
    own: np.ndarray, dispersions: Floats, real: Floats, imag: Floats
) -> tuple[Floats, Floats, Floats]:
    """Replace a transform by 1/z, z = 1 − d·transform; give |z|², Im z/Re z, and 1/d.

    Where d is next to nothing, the transform is added to `real` and `imag` as a Poisson's is.
    """
    square, slope, scale = np.empty(own.shape), np.empty(own.shape), np.zeros((len(own), 1))
    for draw, dispersion in enumerate(dispersions):
        row, squares, slopes = own[draw], square[draw], slope[draw]
        if dispersion < _LEAST_DISPERSION:
            real[draw] += row.real
            imag[draw] += row.imag
        else:
            scale[draw] = 1 / dispersion
        for k in range(row.size):
            x, y = 1 - dispersion * row[k].real, -dispersion * row[k].imag
            squares[k], slopes[k] = x * x + y * y, y / x
            inverse = 1 / squares[k]
            row[k] = complex(x * inverse, -y * inverse)
    return square, slope, scale


@compiled
def _exponentiate(real: Floats, imag: Floats, out: np.ndarray) -> None:
    """Put exp(real + i·imag) in `out` by scaling and squaring, and use up the two parts.

    Unlike exp and tan, that takes vector instructions on any processor. Squaring exp(z) − 1 keeps
    the digits of a small z.
    """
    for draw in range(len(out)):
        x, y, radius = real[draw], imag[draw], 1.0
        for k in range(x.size):
            radius = max(radius, abs(x[k]) + abs(y[k]))
        halvings = math.frexp(radius)[1] + _HALVINGS
        scale = math.ldexp(1.0, -halvings)
        for k in range(x.size):
            a, b, u, v = x[k] * scale, y[k] * scale, 0.0, 0.0
            for coefficient in _SERIES:
                u, v = (u + coefficient) * a - v * b, (u + coefficient) * b + v * a
            x[k], y[k] = u, v
        for _ in range(halvings):
            for k in range(x.size):
                u, v = x[k], y[k]
                x[k], y[k] = u * (2 + u) - v * v, 2 * v * (1 + u)
        for k in range(x.size):
            out[draw, k] = complex(1 + x[k], y[k])
