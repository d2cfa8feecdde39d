"""I(ξ, s) = ∫₀^∞ exp(−t)·(1 + ξt/s)^(−1/ξ) dt, on which the dual's mean and ES rest.

For ξ > 0 this is x·eˣ·E_α(x), with α = 1/ξ and x = s/ξ. SciPy has E_α for whole α only.
"""

import math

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


@compiled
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
        exponent = gap * slope
        grown = math.expm1(exponent) if abs(exponent) < 0.5 else math.exp(exponent) - 1
        total -= pole_power * (grown / gap if gap != 0 else slope)
    return x * total / decay


@compiled
def _integrals(shapes: Floats, scales: Floats) -> Floats:
    """Take a column of scales for each shape."""
    result = np.empty(scales.shape)
    for i, xi in enumerate(shapes):
        gamma_part = _gamma_part(1 / xi) if xi >= _FRACTION_BELOW_XI else math.nan
        for row, s in enumerate(scales[:, i]):
            if s > 1e30:
                result[row, i] = 1.0
            elif not s > 0:
                result[row, i] = s
            elif xi < _FRACTION_BELOW_XI or s >= xi:
                result[row, i] = _continued_fraction(xi, s)
            else:
                result[row, i] = _series(1 / xi, s / xi, gamma_part)
    return result


def dual_integral(xi: Floats, scale: Floats) -> Floats:
    """Compute I(ξ, s), broadcasting."""
    shape = np.broadcast_shapes(np.shape(xi), np.shape(scale))
    leading = len(shape) - np.ndim(xi)
    shapes = np.broadcast_to(xi, shape[leading:]).flatten()
    rows = math.prod(shape[:leading])
    scales = np.broadcast_to(scale, shape).flatten().reshape(rows, shapes.size)
    return _integrals(shapes, scales).reshape(shape)
