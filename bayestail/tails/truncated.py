"""The generalized Pareto law, conditioned on staying below the bound."""

import math
from typing import Any, ClassVar

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.formulas import log_complement
from bayestail.tails.pareto import ParetoFormulas, ParetoLaw, pareto_excess, pareto_hazard

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class TruncatedFormulas(ParetoFormulas):
    """The mass beyond the bound is spread over the losses below it."""

    def admits(self, loss: Any) -> Any:
        return loss <= self.upper_bound

    def log_mass(self) -> Any:
        return log_complement(self.xp, self.pareto_hazard(self.upper_bound))

    def hazard(self, loss: Any) -> Any:
        xp = self.xp
        so_far = self.pareto_hazard(loss)
        reachable = so_far < math.inf
        so_far = xp.where(reachable, so_far, 0.0)
        cdf = -xp.expm1(-so_far) * xp.exp(-self.log_mass())
        # Near the bound, the hazard that is left comes from H − y, which does not cancel.
        scale = xp.where(reachable, self.sigma + self.xi * self.excess(loss), 1.0)
        left = pareto_hazard(xp, (self.upper_bound - loss) / scale, self.xi)
        low = cdf < 0.5
        near_bound = so_far - log_complement(xp, left) + self.log_mass()
        hazard = xp.where(low, -xp.log1p(-xp.where(low, cdf, 0.0)), near_bound)
        return xp.where(reachable, hazard, math.inf)

    def _log_reach_at(self, hazards: Any) -> Any:
        left = self.pareto_hazard(self.upper_bound) - hazards
        return self.xp.log(-self.xp.expm1(-left)) - hazards - self.log_mass()

    def untruncated_hazard(self, hazard: Any) -> Any:
        """Give the hazard that the same quantile has before truncation."""
        xp = self.xp
        cdf = -xp.expm1(-hazard) * xp.exp(self.log_mass())
        low = cdf < 0.5
        survival = xp.exp(-self.pareto_hazard(self.upper_bound)) + xp.exp(self.log_mass() - hazard)
        return xp.where(low, -xp.log1p(-xp.where(low, cdf, 0.0)), -xp.log(survival))

    def quantile(self, hazard: Any) -> Any:
        return super().quantile(self.untruncated_hazard(hazard))


class TruncatedGPD(ParetoLaw):
    """P(Y > y) = (G(y − u) − G(H − u)) / (1 − G(H − u)): the density ends in a cliff at H.

    Examples
    --------
    >>> print(f"{TruncatedGPD(xi=1.25, sigma=125, threshold=100, upper_bound=1e8).mean():.2f}")
    5939.67
    """

    family = "truncated"
    formulas_of: ClassVar[type[TruncatedFormulas]] = TruncatedFormulas
    _formulas: TruncatedFormulas

    def _mean_excess_at(self, hazard: Floats) -> Floats:
        formulas, xi = self._formulas, self.xi
        whole = formulas.pareto_hazard(self.upper_bound)
        room = np.logaddexp(0, whole + formulas.log_mass() - hazard)
        # ∫₀^room expm1(ξt)/ξ · exp(−t) dt. The closed form cancels over a short range.
        cut_off = np.where(room < 700, np.exp(-room) * pareto_excess(np, room, xi), 0.0)
        integral = np.asarray(pareto_excess(np, room, xi - 1) - cut_off)
        short = room * (1 + np.abs(xi)) < 0.05
        if short.any():
            ends, shapes = room[short][:, None], np.broadcast_to(xi, room.shape)[short][:, None]
            points = ends * (_NODES + 1) / 2
            values = pareto_excess(np, points, shapes) * np.exp(-points)
            integral[short] = (values * ends / 2) @ _WEIGHTS
        scale = self.sigma * np.exp(xi * formulas.untruncated_hazard(hazard))
        return np.where(room == 0, 0.0, scale * integral / -np.expm1(-room))
