"""The generalized Pareto law, with no upper bound."""

import numpy as np
from numpy.typing import ArrayLike

from bayestail._arguments import Floats
from bayestail.tails.pareto import SIGMA, XI, ParetoFormulas, ParetoLaw


class GPD(ParetoLaw):
    """P(Y > y) = G(y − u) = (1 + ξ(y − u)/σ)^(−1/ξ). The mean is infinite for ξ ≥ 1.

    Examples
    --------
    >>> GPD(xi=[0.5, 1.2], sigma=10, threshold=5).mean()
    array([25., inf])
    """

    family = "gpd"
    parameters = (XI, SIGMA)
    formulas_of = ParetoFormulas

    def __init__(self, xi: ArrayLike, sigma: ArrayLike, threshold: ArrayLike = 0.0) -> None:
        self._set(xi=xi, sigma=sigma, threshold=threshold)

    def _mean_excess_at(self, hazard: Floats) -> Floats:
        return np.where(self.xi < 1, self.sigma * np.exp(self.xi * hazard) / (1 - self.xi), np.inf)
