"""The formulas of a law, written once for NumPy and PyTensor.

`xp` is `numpy` or `pytensor.tensor`. Both evaluate the two sides of a `where`, and a NaN on the
unused side poisons the gradient, so each side is fed only arguments that are safe for it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any


def polynomial(coefficients: list[float], x: Any) -> Any:
    """Evaluate a polynomial whose constant comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log_complement(xp: Any, hazard: Any) -> Any:
    """Compute log(1 − exp(−t)) accurately at both ends."""
    near = hazard < math.log(2)
    if_near = xp.log(-xp.expm1(-xp.where(near, hazard, 1.0)))
    return xp.where(near, if_near, xp.log1p(-xp.exp(-xp.where(near, 1.0, hazard))))


class Formulas(ABC):
    """A law at given parameters, which are its attributes.

    A family writes the three abstract steps, and overrides others where it knows better.
    The *hazard* of a loss is minus the log of the probability of reaching it.
    """

    threshold: Any
    upper_bound: Any = math.inf

    def __init__(self, xp: Any, **parameters: Any) -> None:
        self.xp = xp
        vars(self).update(parameters)

    @abstractmethod
    def hazard(self, loss: Any) -> Any:
        """Give the hazard of a loss between the threshold and the bound."""

    @abstractmethod
    def log_density(self, loss: Any) -> Any:
        """Give the log density of such a loss."""

    @abstractmethod
    def quantile(self, hazard: Any) -> Any:
        """Invert `hazard`."""

    @property
    def tail_power(self) -> Any:
        """The ξ for which the tail would fall as loss^(−1/ξ) without a bound; 0 if faster."""
        return 0.0

    @property
    def typical_excess(self) -> Any:
        """The size of an ordinary excess."""
        return self.quantile(math.log(2)) - self.threshold

    def apparent_hazard(self, loss: Any) -> Any:
        """Give the hazard that a loss would have without the bound."""
        return -self.logsf(loss)

    @classmethod
    def support_lower(
        cls, xp: Any, name: str, values: Mapping[str, Any], uppers: Mapping[str, Any], largest: Any
    ) -> Any:
        """Give the value of a parameter below which the `largest` loss is impossible, or None.

        `values` holds the constants and the parameters declared after this one, which are sampled
        before it. `uppers` holds the upper ends of those priors that have one.
        """
        return None

    def summed(self, formula: str, weights: Any, *points: Any) -> Any:
        """Sum a formula over weighted points, for a row of draws in NumPy."""
        return weights @ getattr(self, formula)(*(each[:, None] for each in points))

    def admits(self, loss: Any) -> Any:
        """Tell whether the upper bound allows this loss."""
        return loss < self.upper_bound

    def draw(self, hazard: Any) -> Any:
        """Turn an exponential draw into a loss, which rounding may not put on an open bound."""
        loss = self.quantile(hazard)
        return self.xp.where(self.admits(loss), loss, self.upper_bound * (1 - 2.0**-53))

    def _within_support(self, loss: Any) -> tuple[Any, Any]:
        inside = (loss >= self.threshold) & self.admits(loss)
        return inside, self.xp.where(inside, loss, self.threshold)

    def logpdf(self, loss: Any) -> Any:
        """Give the log density."""
        inside, safe = self._within_support(loss)
        return self.xp.where(inside, self.log_density(safe), -math.inf)

    def log_reach(self, loss: Any) -> Any:
        """Give log P(Y ≥ loss), the likelihood of a right-censored loss."""
        _, safe = self._within_support(loss)
        return self.xp.where(self.admits(loss), -self.hazard(safe), -math.inf)

    def log_recorded(self, limit: Any) -> Any:
        """Give the log of the chance that a loss reaches its reporting limit."""
        return self.log_reach(limit)

    def log_between(self, low: Any, width: Any) -> Any:
        """Give log P(low ≤ Y < low + width), the likelihood of a rounded loss."""
        xp = self.xp
        from_low, from_high = self.log_reach(low), self.log_reach(low + width)
        is_closed = (from_high > -math.inf) & (from_high < from_low)
        gap = xp.where(is_closed, from_low, 1.0) - xp.where(is_closed, from_high, 0.0)
        otherwise = xp.where(from_high > -math.inf, -math.inf, 0.0)
        return from_low + xp.where(is_closed, log_complement(xp, gap), otherwise)

    def logsf(self, loss: Any) -> Any:
        """Give log P(Y > loss)."""
        below = loss < self.upper_bound
        safe = self.xp.where(below, loss, self.threshold)
        return self.xp.where(below, self.log_reach(safe), -math.inf)

    def logcdf(self, loss: Any) -> Any:
        """Give log P(Y ≤ loss)."""
        hazard = -self.logsf(loss)
        positive = hazard > 0
        safe = self.xp.where(positive, hazard, 1.0)
        return self.xp.where(positive, log_complement(self.xp, safe), -math.inf)
