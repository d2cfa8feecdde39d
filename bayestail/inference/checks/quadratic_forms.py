"""The law of a weighted sum of squared standard normals, which several test statistics follow."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from bayestail._arguments import Floats


def chance_above(weights: Floats, value: float) -> float:
    """Compute P(Σ weight·Z² > value) by the saddlepoint method of Kuonen (1999).

    It is good to a few percent of the chance, however small that is.
    """
    if weights.max() <= 1e-12:
        return 0.0
    if weights.min() >= -1e-12 and value <= 1e-9:
        return 1.0

    def slope(t: float) -> float:
        return float((weights / (1 - 2 * t * weights)).sum()) - value

    ends = (1 - 1e-12) / (2 * np.array([min(weights.min(), -1e-12), weights.max()]))
    if slope(ends[1]) <= 0:
        return 0.0
    t = brentq(slope, *ends, maxiter=300)
    cumulant = -np.log1p(-2 * t * weights).sum() / 2
    w = math.copysign(math.sqrt(max(2 * (t * value - cumulant), 0)), t)
    v = t * math.sqrt(2 * ((weights / (1 - 2 * t * weights)) ** 2).sum())
    if abs(w) < 1e-3:  # at the mean the two cancel, and only the skew is left
        return float(ndtr(-8 * (weights**3).sum() / (6 * (2 * weights @ weights) ** 1.5)))
    return float(ndtr(-w - math.log(v / w) / w))
