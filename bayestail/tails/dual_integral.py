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
def _series(alpha: float, x: float) -> float:
    """Sum E_α(x) = x^(α−1)·Γ(1−α) − Σ (−x)ᵏ/(k!·(k+1−α)), for x < 1.

    Near a whole α, the gamma function and one term of the sum have poles that cancel.
    Those two are combined by hand.
    """
    pole = int(alpha + 0.5) - 1
    gap = alpha - 1 - pole
    total, power, pole_power = 0.0, 1.0, 0.0
    for k in range(_MOST_TERMS):
        if k == pole:
            pole_power = power
        else:
            total -= power / (k + 1 - alpha)
        power *= -x / (k + 1)
        if k >= pole and abs(power) < 1e-18:
            break
    if pole < 0:
        total += x ** (alpha - 1) * math.gamma(1 - alpha)
    else:
        if abs(gap) < 0.1:
            slope = 0.0
            for coefficient in _LOG_GAMMA_SERIES[::-1]:
                slope = slope * gap + coefficient
        else:
            slope = math.lgamma(1 - gap) / gap
        slope += math.log(x)
        for j in range(1, pole + 1):
            slope -= math.log1p(gap / j) / gap if gap != 0 else 1 / j
        total -= pole_power * (math.expm1(gap * slope) / gap if gap != 0 else slope)
    return x * math.exp(x) * total


@compiled
def _integrals(shapes: Floats, scales: Floats) -> Floats:
    result = np.empty(shapes.size)
    for i in range(shapes.size):
        xi, s = shapes[i], scales[i]
        if s > 1e30:
            result[i] = 1.0
        elif not s > 0:
            result[i] = s
        elif xi < _FRACTION_BELOW_XI or s >= xi:
            result[i] = _continued_fraction(xi, s)
        else:
            result[i] = _series(1 / xi, s / xi)
    return result


def dual_integral(xi: Floats, scale: Floats) -> Floats:
    """Compute I(ξ, s), broadcasting."""
    xi, scale = np.broadcast_arrays(xi, scale)
    return _integrals(xi.flatten(), scale.flatten()).reshape(xi.shape)
