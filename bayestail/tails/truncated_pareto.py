"""The Pareto law, conditioned on staying below the bound."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayestail._arguments import as_floats
from bayestail._errors import InputError
from bayestail.tails.parameters import UPPER_BOUND
from bayestail.tails.pareto import SIGMA, XI
from bayestail.tails.truncated import TruncatedFormulas, TruncatedGPD


class TruncatedParetoFormulas(TruncatedFormulas):
    """The scale follows from the shape: σ = ξu."""

    def __init__(self, xp: Any, xi: Any, threshold: Any, upper_bound: Any) -> None:
        super().__init__(xp, xi=xi, threshold=threshold, upper_bound=upper_bound)
        self.sigma = xi * threshold


class TruncatedPareto(TruncatedGPD):
    """P(Y > y) = ((y/u)^(−α) − (H/u)^(−α)) / (1 − (H/u)^(−α)), with α = 1/ξ.

    Examples
    --------
    >>> print(f"{TruncatedPareto(xi=1.25, threshold=100, upper_bound=1e8).mean():.2f}")
    5939.67
    """

    family = "truncated-pareto"
    parameters = (replace(XI, floor=0.0), UPPER_BOUND)
    derived = (SIGMA,)
    formulas_of = TruncatedParetoFormulas

    def __init__(self, xi: ArrayLike, threshold: ArrayLike, upper_bound: ArrayLike) -> None:
        if np.any(as_floats(xi, "xi") <= 0) or np.any(as_floats(threshold, "threshold") <= 0):
            raise InputError(
                "The truncated Pareto needs a positive xi and a positive threshold. "
                "Raise them, or use the family 'truncated' (TruncatedGPD)."
            )
        self._set(xi=xi, threshold=threshold, upper_bound=upper_bound)
