"""The generalized Pareto formulas, written once for NumPy and PyTensor.

`xp` is `numpy` or `pytensor.tensor`. Both evaluate the two sides of a `where`, and a NaN on the
unused side poisons the gradient, so each side is fed only arguments that are safe for it.
"""

import math
from dataclasses import dataclass
from typing import Any

# Below this the gradient of log1p(x)/x loses over three digits; six series terms lose none.
_SERIES_BELOW = 1e-3
_LOG1P_SERIES = [(-1) ** n / (n + 1) for n in range(6)]
_EXPM1_SERIES = [1 / math.factorial(n + 1) for n in range(6)]
_HUGE = 1e300


def _polynomial(coefficients: list[float], x: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def pareto_hazard(xp: Any, z: Any, xi: Any) -> Any:
    """Compute −log G(z) = log1p(ξz)/ξ at unit scale; infinite past the end of the support."""
    x = xi * z
    inside, small = x > -1, xp.abs(x) < _SERIES_BELOW
    safe = xp.where(inside & ~small, x, 1.0)
    ratio = xp.where(
        small, _polynomial(_LOG1P_SERIES, xp.where(small, x, 0.0)), xp.log1p(safe) / safe
    )
    return xp.where(inside, z * ratio, math.inf)


def pareto_excess(xp: Any, hazard: Any, xi: Any) -> Any:
    """Compute expm1(ξt)/ξ, the inverse of `pareto_hazard`."""
    finite = xp.minimum(hazard, _HUGE)
    x = xi * finite
    small = xp.abs(x) < _SERIES_BELOW
    series = finite * _polynomial(_EXPM1_SERIES, xp.where(small, x, 0.0))
    excess = xp.where(small, series, xp.expm1(x) / xp.where(small, 1.0, xi))
    return xp.where((hazard > _HUGE) & (xi >= 0), math.inf, excess)


def log_complement(xp: Any, hazard: Any) -> Any:
    """Compute log(1 − exp(−t)) accurately at both ends."""
    near = hazard < math.log(2)
    return xp.where(
        near,
        xp.log(-xp.expm1(-xp.where(near, hazard, 1.0))),
        xp.log1p(-xp.exp(-xp.where(near, 1.0, hazard))),
    )


@dataclass(frozen=True)
class Formulas:
    """The law of a loss whose transformed excess is generalized Pareto.

    As it stands this is the plain law. A family overrides the steps in which it differs.
    The *hazard* of a loss is minus the log of the probability of reaching it.
    """

    xp: Any
    xi: Any
    sigma: Any
    threshold: Any
    upper_bound: Any = math.inf

    def excess(self, loss: Any) -> Any:
        """Map a loss to the scale on which it is generalized Pareto."""
        return loss - self.threshold

    def loss(self, excess: Any) -> Any:
        """Invert `excess`."""
        return self.threshold + excess

    def log_jacobian(self, loss: Any) -> Any:
        """Give the log of the derivative of `excess`."""
        return 0.0

    def log_mass(self) -> Any:
        """Give the log of the generalized Pareto mass that the family keeps."""
        return 0.0

    def admits(self, loss: Any) -> Any:
        """Tell whether the upper bound allows this loss."""
        return loss < self.upper_bound

    def pareto_hazard(self, loss: Any) -> Any:
        """Give −log G of the loss's excess."""
        return pareto_hazard(self.xp, self.excess(loss) / self.sigma, self.xi)

    def hazard(self, loss: Any) -> Any:
        """Give the hazard of a loss between the threshold and the bound."""
        return self.pareto_hazard(loss)

    def quantile(self, hazard: Any) -> Any:
        """Invert `hazard`."""
        loss = self.loss(self.sigma * pareto_excess(self.xp, hazard, self.xi))
        return self.xp.minimum(loss, self.upper_bound)

    def _within_support(self, loss: Any) -> tuple[Any, Any]:
        inside = (loss >= self.threshold) & self.admits(loss)
        return inside, self.xp.where(inside, loss, self.threshold)

    def logpdf(self, loss: Any) -> Any:
        """Give the log density."""
        xp = self.xp
        inside, safe = self._within_support(loss)
        hazard = self.pareto_hazard(safe)
        reachable = hazard < math.inf
        density = -xp.log(self.sigma) - (1 + self.xi) * xp.where(reachable, hazard, 0.0)
        density = density + self.log_jacobian(safe) - self.log_mass()
        return xp.where(inside & reachable, density, -math.inf)

    def log_reach(self, loss: Any) -> Any:
        """Give log P(Y ≥ loss), the likelihood of a right-censored loss."""
        _, safe = self._within_support(loss)
        return self.xp.where(self.admits(loss), -self.hazard(safe), -math.inf)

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
