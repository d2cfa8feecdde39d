"""The upper half of an unbounded SciPy law, integrated from its log density alone."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from bayestail._arguments import Floats
from bayestail._findings import Finding, warn

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The table runs over z = log1p((x − median)/spread): finely at first, for tails that end fast.
_EDGES = np.concatenate([np.arange(0, 6, 0.02), np.arange(6, 40, 0.2), np.arange(40, 300, 1.0)])
_LEAST_LOG_DENSITY = -680.0


class DensityTable:
    """Survival probabilities and partial moments above `start`, the median."""

    def __init__(self, law: Any, order: float) -> None:
        self._law, self._order = law, order
        self.start = float(law.median())
        self._spread = float(law.isf(0.25)) - self.start
        usable = self._log_density(_EDGES) > _LEAST_LOG_DENSITY
        self._edges = _EDGES[: max(np.append(usable, False).argmin(), 3)]
        self._beyond = {power: self._sums(power) for power in (0.0, order)}
        if not abs(self._beyond[0.0][0] - 0.5) < 5e-9:
            error = abs(self._beyond[0.0][0] - 0.5)
            accuracy = f"The moments of this law are accurate only to about {error:.0e}"
            warn([Finding("rough_law", f"{accuracy}: its density is rough.")])

    def _value(self, z: Any) -> Floats:
        return self.start + self._spread * np.expm1(z)

    def _log_density(self, z: Any) -> Floats:
        with np.errstate(all="ignore"):
            return self._law.logpdf(self._value(z)) + z + math.log(self._spread)

    def _integrand(self, z: Any, power: float) -> Floats:
        value = self._value(z)
        with np.errstate(all="ignore"):
            size = power * np.log(np.abs(value)) if power else 0.0
            return np.nan_to_num(
                np.sign(value) ** power * np.exp(size + self._log_density(z)), posinf=np.inf
            )

    def _panels(self, low: Any, high: Any, power: float) -> Floats:
        half = np.asarray((high - low) / 2)
        nodes = np.asarray(low)[..., None] + half[..., None] * (_NODES + 1)
        return half * (self._integrand(nodes, power) @ _WEIGHTS)

    def _sums(self, power: float) -> Floats:
        """Integrate from each edge upwards. Past the last, the tail is taken to be a pure power."""
        ends = self._edges[[-min(8, self._edges.size), -1]]
        heights = power * np.log(np.abs(self._value(ends))) + self._log_density(ends)
        decay = float(-np.diff(heights)[0] / np.diff(ends)[0])
        rest = math.exp(heights[1]) / decay if decay > 1e-9 else math.inf
        panels = self._panels(self._edges[:-1], self._edges[1:], power)
        return np.append(panels, rest)[::-1].cumsum()[::-1]

    def _above(self, z: Any, power: float) -> Floats:
        following = np.minimum(np.searchsorted(self._edges, z), self._edges.size - 1)
        within = self._beyond[power][following] + self._panels(z, self._edges[following], power)
        is_reached = (z <= self._edges[-1]) | np.isinf(self._beyond[power][-1])
        return np.where(is_reached, np.where(np.isnan(within), np.inf, within), 0.0)

    def _position(self, value: float) -> float:
        return math.log1p((value - self.start) / self._spread)

    def sf(self, value: float) -> float:
        """Compute P(X > value)."""
        return float(self._above(self._position(value), 0.0))

    def isf(self, share: float) -> float:
        """Invert `sf`."""
        panel = int(np.searchsorted(-self._beyond[0.0], -share))
        if not 0 < panel < self._edges.size:
            return float(self._value(self._edges[min(panel, self._edges.size - 1)]))
        ends = self._edges[panel - 1 : panel + 1]
        z = brentq(lambda z: self._above(z, 0.0) / share - 1, *ends, xtol=1e-15)
        return float(self._value(z))

    def moment_above(self, value: float) -> float:
        """Compute E[Xᵖ; X > value]."""
        return float(self._above(self._position(value), self._order))

    def weighted_moment(self, n: int) -> float:
        """Compute E[Xᵖ·F(X)ⁿ; X > median]."""
        last = min(int(np.searchsorted(-self._beyond[0.0], -1e-14 / (n + 1))), self._edges.size - 1)
        if math.isinf(rest := float(self._beyond[self._order][last])):
            return rest
        # F(x)ⁿ climbs much faster than the density falls, so each panel is split.
        edges = np.interp(np.arange(4 * last + 1) / 4, np.arange(self._edges.size), self._edges)
        half = np.diff(edges) / 2
        z = edges[:-1, None] + half[:, None] * (_NODES + 1)
        weighted = self._integrand(z, self._order) * np.exp(n * np.log1p(-self._above(z, 0.0)))
        return float(half @ weighted @ _WEIGHTS) + rest
