"""The generalized Pareto law stopped at the bound: the absorbing barrier."""

from typing import Any

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.pareto import ParetoFormulas, ParetoLaw, pareto_excess


class CappedFormulas(ParetoFormulas):
    """Losses that would pass the bound land on it."""

    def admits(self, loss: Any) -> Any:
        return loss <= self.upper_bound

    def logpdf(self, loss: Any) -> Any:
        return self.xp.where(loss < self.upper_bound, super().logpdf(loss), self.log_reach(loss))


class CappedGPD(ParetoLaw):
    """P(Y > y) = G(y − u) below H, with an atom of mass G(H − u) at H.

    Examples
    --------
    >>> print(f"{CappedGPD(xi=1.25, sigma=125, threshold=100, upper_bound=1e8).mean():.2f}")
    7524.47
    """

    family = "capped"
    atom_at_bound = True
    formulas_of = CappedFormulas

    def _mean_excess_at(self, hazard: Floats) -> Floats:
        room = self._formulas.pareto_hazard(self.upper_bound) - hazard
        excess = self.sigma * np.exp(self.xi * hazard) * pareto_excess(np, room, self.xi - 1)
        return np.where(room > 0, excess, 0.0)
