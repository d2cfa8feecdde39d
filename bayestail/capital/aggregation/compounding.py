"""From the Fourier transforms of the rates of losses to that of the year's total."""

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.compiling import compiled

# Below this dispersion the logarithm would lose its digits, and the count is as good as Poisson.
_LEAST_DISPERSION = 1e-9


def compound(total: np.ndarray, mixed: np.ndarray, dispersions: Floats) -> None:
    """Make `total` that of the year, and each `mixed` count's that of its rest of the year.

    NumPy's real functions use vector instructions, and are several times quicker than its complex.
    """
    log_length, angle = total.real.copy(), total.imag.copy()
    for own, dispersion in zip(mixed, dispersions, strict=True):
        square, slope, scale = _invert(own, dispersion, log_length, angle)
        log_length -= np.log(square, out=square) * (scale / 2)
        angle -= np.arctan(slope, out=slope) * scale
    # Denormal numbers are slow, and one tangent is quicker than a sine and a cosine.
    length = np.exp(np.maximum(log_length, -100, out=log_length), out=log_length)
    _from_polar(length, np.tan(angle / 2), total)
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
def _from_polar(lengths: Floats, tangents: Floats, out: np.ndarray) -> None:
    for draw in range(len(out)):
        for k in range(out.shape[1]):
            t = tangents[draw, k]
            factor = lengths[draw, k] / (1 + t * t)
            out[draw, k] = complex(factor * (1 - t * t), factor * 2 * t)
