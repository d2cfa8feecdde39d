"""Hidden moments of the SciPy laws that have them in closed form. None means that there is none."""

import math
from typing import Any

from scipy import stats
from scipy.special import beta, betainc, exprel, gamma, ndtr, poch


def _parameters(law: Any) -> tuple[str, list[float], float, float]:
    """Give the name, the shapes, the location and the scale of a frozen law."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds
    *shapes, location, scale = (float(given[name]) for name in names)
    is_scipys = type(law.dist) is type(getattr(stats, law.dist.name, None))
    return law.dist.name if is_scipys else "", shapes, location, scale


def _normal(mean: float, spread: float, value: float, order: int) -> float:
    z = (value - mean) / spread
    density = spread * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    previous, current = 0.0, float(ndtr(-z))
    for p in range(1, order + 1):
        boundary = value ** (p - 1) * density if density else 0.0
        previous, current = current, mean * current + (p - 1) * spread**2 * previous + boundary
    return current


def _student(degrees: float, value: float, order: float) -> float:
    if order >= degrees:
        return math.inf
    shapes = (degrees - order) / 2, (order + 1) / 2
    half = degrees ** (order / 2) * beta(*shapes) / (2 * beta(degrees / 2, 0.5))
    beyond = half * betainc(*shapes, degrees / (degrees + value * value))
    return float(beyond if value >= 0 or order % 2 else 2 * half - beyond)


def _power_integral(low: float, high: float, exponent: float) -> float:
    """Integrate x^(exponent − 1) between positive limits, smoothly through an exponent of 0."""
    span = math.log(high / low)
    return float(low**exponent * span * exprel(exponent * span))


def moment_above(law: Any, value: float, order: float) -> float | None:
    """Compute E[Xᵖ; X > value]."""
    name, shapes, location, scale = _parameters(law)
    lowest, highest = map(float, law.support())
    if value >= highest:
        return 0.0
    value = max(value, lowest)
    if name == "norm":
        return _normal(location, scale, value, int(order))
    if name == "uniform":
        if value > 0:
            return _power_integral(value, highest, order + 1) / scale
        return (highest ** (order + 1) - value ** (order + 1)) / ((order + 1) * scale)
    if location != 0:
        return None
    z, units = value / scale, scale**order
    match name, shapes:
        case "cauchy", []:
            return units * _student(1, z, order)
        case "t", [degrees] if math.isfinite(degrees):
            return units * _student(degrees, z, order)
        case "lognorm", [spread]:
            share = ndtr(order * spread - math.log(z) / spread) if z > 0 else 1
            return float(units * math.exp((order * spread) ** 2 / 2) * share)
        case "pareto", [alpha]:
            if order >= alpha:
                return math.inf
            return units * alpha * z ** (order - alpha) / (alpha - order)
        case "truncpareto", [alpha, bound]:
            mass = _power_integral(1, bound, -alpha)
            return units * _power_integral(z, bound, order - alpha) / mass
    return None


def expected_hidden_moment(law: Any, n: int, order: float) -> float | None:
    """Compute the expectation of the moment above the record of n draws."""
    name, shapes, location, scale = _parameters(law)
    if order == 0:
        return 1 / (n + 1)
    if name == "uniform" and location == 0:
        return scale**order / (n + order + 1)
    if name == "pareto" and location == 0:
        slack = 1 - order / shapes[0]
        return float(scale**order * gamma(slack) / poch(n + 1, slack)) if slack > 0 else math.inf
    return None
