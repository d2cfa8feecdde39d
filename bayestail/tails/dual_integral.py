"""I(ξ, s) = ∫₀^∞ exp(−t)·(1 + ξt/s)^(−1/ξ) dt, on which the dual's mean and ES rest.

For ξ > 0 this is x·eˣ·E_α(x), with α = 1/ξ and x = s/ξ. SciPy has E_α for whole α only.
"""

import math
from functools import partial

import numpy as np
from scipy.special import zeta

from bayestail._arguments import Floats
from bayestail.tails.compiling import compiled

_TOLERANCE = 2e-16
_MOST_TERMS = 2000
# From α = 20 on, the continued fraction needs under 50 terms however small x is.
_FRACTION_BELOW_XI = 0.05
# log Γ(1 − ε)/ε = γ + Σ ζ(k)·ε^(k−1)/k. Sixteen terms reach full precision for |ε| < 0.1.
_LOG_GAMMA_SERIES = np.array([np.euler_gamma] + [zeta(k) / k for k in range(2, 17)])


@partial(compiled, inlined=True)
def _expm1(x: float) -> float:
    """Give exp(x) − 1 to full precision. The C library's own takes three times as long as exp."""
    if abs(x) > 0.25:
        return math.exp(x) - 1
    if abs(x) < 1e-3:
        return x + x * x * (1 / 2 + x * (1 / 6) + x * x * (1 / 24 + x * (1 / 120)))
    return math.expm1(x)


@compiled
def _continued_fraction(xi: float, s: float) -> float:
    """Evaluate the incomplete gamma function's fraction, upper for ξ ≥ 0 and lower for ξ < 0.

    Both are multiplied through by ξ, so that they meet in s/(1 + s) at ξ = 0.
    """
    step = 2 * xi if xi >= 0 else -xi
    denominator = 1 + s + max(-xi, 0.0)
    ratio = 1 / denominator
    change = total = ratio
    for term in range(1, _MOST_TERMS):
        numerator = -term * xi * (1 + (term - 1) * xi) if xi >= 0 else term * xi * s
        denominator += step
        following = 1 / (denominator + numerator * ratio)
        change *= -numerator * ratio * following
        ratio = following
        total += change
        if abs(change) <= _TOLERANCE * total:
            return s * total
    return math.nan


@compiled
def _gamma_part(alpha: float) -> float:
    """Give the part of `_series` that costs most, and does not depend on x."""
    pole = int(alpha + 0.5) - 1
    gap = alpha - 1 - pole
    if pole < 0:
        return math.gamma(1 - alpha)
    if abs(gap) < 0.1:
        slope = 0.0
        for coefficient in _LOG_GAMMA_SERIES[::-1]:
            slope = slope * gap + coefficient
    else:
        slope = math.lgamma(1 - gap) / gap
    for j in range(1, pole + 1):
        slope -= math.log1p(gap / j) / gap if gap != 0 else 1 / j
    return slope


@partial(compiled, inlined=True)
def _series(alpha: float, x: float, gamma_part: float) -> float:
    """Sum E_α(x) = x^(α−1)·Γ(1−α) − Σ (−x)ᵏ/(k!·(k+1−α)), for x < 1.

    Near a whole α, the gamma function and one term of the sum have poles that cancel.
    Those two are combined by hand.
    """
    pole = int(alpha + 0.5) - 1
    gap = alpha - 1 - pole
    total, power, pole_power, decay = 0.0, 1.0, 0.0, 0.0
    for k in range(_MOST_TERMS):
        if k == pole:
            pole_power = power
        else:
            total -= power / (k + 1 - alpha)
        decay += power  # the series of exp(−x)
        power *= -x / (k + 1)
        if k >= pole and abs(power) < 1e-18:
            break
    if pole < 0:
        total += x ** (alpha - 1) * gamma_part
    else:
        slope = gamma_part + math.log(x)
        total -= pole_power * (_expm1(gap * slope) / gap if gap != 0 else slope)
    return x * total / decay


@partial(compiled, inlined=True)
def _integral(xi: float, s: float, gamma_part: float) -> float:
    if s > 1e30:
        return 1.0
    if not s > 0:
        return s
    if xi < _FRACTION_BELOW_XI or s >= xi:
        return _continued_fraction(xi, s)
    return _series(1 / xi, s / xi, gamma_part)


@compiled
def _at_hazards(shapes: Floats, scales: Floats, hazards: Floats) -> tuple[Floats, Floats]:
    """Take a column of hazards for each shape and scale.

    Short loops let the processor work on several draws at once.
    """
    reached, beyond = np.empty(hazards.shape), np.empty(hazards.shape)
    gamma_parts, excesses, grown = (
        np.zeros(shapes.size),
        np.empty(shapes.size),
        np.empty(shapes.size),
    )
    for i in range(shapes.size):
        if shapes[i] >= _FRACTION_BELOW_XI:
            gamma_parts[i] = _gamma_part(1 / shapes[i])
    for row in range(len(hazards)):
        for i in range(shapes.size):
            xi, hazard = shapes[i], hazards[row, i]
            x = xi * hazard if xi else 0.0
            growth = _expm1(x)
            excesses[i] = scales[i] * (hazard if abs(x) < _TOLERANCE else growth / xi)
            # Adding 1 spares an exponential, wherever it loses no digits.
            grown[i] = scales[i] * (1 + growth if x > -0.5 else math.exp(x))
        for i in range(shapes.size):
            reached[row, i] = share = -_expm1(-excesses[i])
            beyond[row, i] = 1 - share if excesses[i] < 0.5 else math.exp(-excesses[i])
        for i in range(shapes.size):
            beyond[row, i] *= _integral(shapes[i], grown[i], gamma_parts[i])
    return reached, beyond


def shares_of_span(xi: Floats, scale: Floats, hazard: Floats) -> tuple[Floats, Floats]:
    """Give the quantile's excess and the mean excess beyond it, as shares of H − u.

    `scale` is σ/H. At a hazard of 0, the second is I(ξ, scale).
    """
    shape = np.broadcast_shapes(np.shape(xi), np.shape(scale), np.shape(hazard))
    leading = len(shape) - max(np.ndim(xi), np.ndim(scale))
    shapes, scales = (np.broadcast_to(x, shape[leading:]).flatten() for x in (xi, scale))
    rows = math.prod(shape[:leading])
    hazards = np.broadcast_to(hazard, shape).flatten().reshape(rows, shapes.size)
    reached, beyond = _at_hazards(shapes, scales, hazards)
    return reached.reshape(shape), beyond.reshape(shape)
