"""The dual law of Cirillo and Taleb, which approaches the bound smoothly."""

from typing import Any

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.pareto import ParetoFormulas, ParetoLaw


class DualTransform:
    """A logarithm that sends the bound to infinity, and all but keeps losses far below it."""

    xp: Any
    threshold: Any
    upper_bound: Any

    def log_jacobian(self, loss: Any) -> Any:
        """Give the log of the derivative of `excess`."""
        return self.xp.log(self.upper_bound / (self.upper_bound - loss))

    def excess(self, loss: Any) -> Any:
        """Map a loss to its excess on the unbounded scale."""
        # This is −H·log1p(−(y−u)/(H−u)), in the form that stays accurate next to H.
        return self.upper_bound * self.xp.log1p((loss - self.threshold) / (self.upper_bound - loss))

    def loss(self, excess: Any) -> Any:
        """Invert `excess`."""
        span = self.upper_bound - self.threshold
        return self.threshold - span * self.xp.expm1(-excess / self.upper_bound)


class DualFormulas(DualTransform, ParetoFormulas):
    """The image of the transform is generalized Pareto."""


class DualGPD(ParetoLaw):
    """P(Y > y) = G(w), with w = −H·log1p(−(y − u)/(H − u)).

    Far below H this is the generalized Pareto law, yet every moment is finite.

    Examples
    --------
    >>> law = DualGPD(xi=1.19, sigma=774, threshold=400.28, upper_bound=1e8)
    >>> print(f"{law.mean():.1f}, {law.expected_shortfall(0.99, tail_fraction=42 / 423):.1f}")
    21828.6, 200388.8
    """

    family = "dual"
    formulas_of = DualFormulas

    def _mean_excess_at(self, hazard: Floats) -> Floats:
        return self._quantile_and_mean_excess_at(hazard)[1]

    def _quantile_and_mean_excess_at(self, hazard: Floats) -> tuple[Floats, Floats]:
        # Imported here because loading numba takes longer than everything else in this package.
        from bayestail.tails.dual_integral import shares_of_span

        reached, beyond = shares_of_span(self.xi, self.sigma / self.upper_bound, hazard)
        span = self.upper_bound - self.threshold
        return np.minimum(self.threshold + span * reached, self.upper_bound), span * beyond
