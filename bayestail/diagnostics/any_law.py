"""Partial moments of our own laws and of frozen SciPy laws, behind one interface.

With Q the inverse survival function, the moment above the quantile Q(s) is μ(s) = ∫₀ˢ Q(t)ᵖ dt,
and its expectation over the record of n draws is ∫₀¹ Q(t)ᵖ·(1 − t)ⁿ dt.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import stats
from scipy.integrate import quad

from bayestail._arguments import Floats, as_order
from bayestail._errors import InputError
from bayestail._findings import Finding, warn
from bayestail.diagnostics import closed_forms
from bayestail.diagnostics.density_table import DensityTable
from bayestail.tails.law import TailLaw, elementwise, formulas_of
from bayestail.tails.quadrature import integrate

TOLERANCE = 1e-8


class PartialMoments(Protocol):
    """What the hidden moments of one order need of a law. `atom` is the mass on its upper end."""

    atom: Any

    def sf(self, value: float) -> Any: ...
    def isf(self, share: float) -> Any: ...
    def above(self, value: Any) -> Any: ...
    def of_share(self, share: float) -> Any: ...
    def expected(self, n: int) -> Any: ...


def check_law(law: Any, *, draws_allowed: bool = False) -> Any:
    """Refuse what is not one continuous law."""
    if isinstance(law, TailLaw):
        if law.shape and not draws_allowed:
            raise InputError("This needs a law with single numbers as parameters. Pick one draw.")
    elif not isinstance(getattr(law, "dist", None), stats.rv_continuous):
        raise InputError(
            "Give a law from bayestail.tails or a frozen continuous SciPy law, such as "
            "stats.pareto(2)."
        )
    elif np.ndim(law.support()[0]) or np.isnan(law.support()[0]):
        raise InputError("The SciPy law needs valid single numbers as parameters. Check them.")
    return law


def partial_moments(law: Any, order: float, *, draws_allowed: bool = False) -> PartialMoments:
    """Prepare a law for its partial moments of one order."""
    power = as_order(order)
    if isinstance(check_law(law, draws_allowed=draws_allowed), TailLaw):
        return OwnLaw(law, power)
    if not power.is_integer() and law.support()[0] < 0:
        raise InputError("This law takes negative values, so only moments of whole order exist.")
    return ScipyLaw(law, power)


class OwnLaw:
    """A law of `bayestail.tails`, whose parameters may be arrays."""

    def __init__(self, law: TailLaw, order: float) -> None:
        self._law, self._order = law, order
        self.sf, self.isf = law.sf, law.isf
        self.atom = law.pdf(law.upper_bound) if law.atom_at_bound else 0.0

    def above(self, value: Any) -> Floats:
        return self._law.moment(self._order, above=value)

    def of_share(self, share: float) -> Floats:
        return self._law._moment_from(np.array(-math.log(share)), self._order)

    @elementwise
    def expected(self, n: int) -> Floats:
        law, formulas = self._law, formulas_of(self._law)
        centre = math.log(n + 1)

        def integrand(hazard: Floats) -> Floats:
            log_weight = n * np.log1p(-np.exp(-hazard)) if n else 0.0
            return formulas.quantile(hazard) ** self._order * np.exp(log_weight - hazard)

        # The weight (1 − t)ⁿ climbs from nothing to 1 around the hazard log n.
        end, knee = centre + 30, law._knee()
        bitten = knee + 4 / np.maximum(formulas.tail_power, 1)
        edges = np.broadcast_arrays(0, centre - 4, centre, centre + 4, knee, bitten, end)
        panels = pairwise(np.sort(np.clip(edges, 0, end), axis=0))
        rest = law._moment_from(np.array(end), self._order)
        within = sum(integrate(integrand, *panel) for panel in panels)
        return np.where(np.isinf(rest), np.inf, rest + within)


def _over_logs(
    function: Callable[[float], float], lowest: float, highest: float, scale: float
) -> float:
    """Integrate over shares, in their logarithm, with break points around `scale`."""
    if highest <= lowest:
        return 0.0
    ends = math.log(lowest), math.log(highest)
    around = (math.log(scale) + step for step in (-20, -8, -3, 0, 2, 4))
    points = [x for x in around if ends[0] < x < ends[1]] or None
    options = {"points": points, "epsabs": 0, "epsrel": 1e-10, "limit": 300, "full_output": True}
    total, error, *_ = quad(lambda x: function(math.exp(x)) * math.exp(x), *ends, **options)
    if not error <= TOLERANCE * abs(total):
        accuracy = f"A moment of this law is accurate only to about {error / abs(total):.0e}"
        warn([Finding("rough_law", f"{accuracy}: its quantile function is rough.")])
    return total


class ScipyLaw:
    """A frozen SciPy law.

    Far out in an endless tail many of SciPy's quantile functions fail, so that part is
    integrated from the density.
    """

    atom = 0.0

    def __init__(self, law: Any, order: float) -> None:
        self._law, self._order = law, order
        self._table = DensityTable(law, order) if math.isinf(law.support()[1]) else None

    def sf(self, value: float) -> float:
        if self._table and value > self._table.start:
            return self._table.sf(value)
        return float(self._law.sf(value))

    def isf(self, share: float) -> float:
        return (
            self._table.isf(share) if self._table and share < 0.5 else float(self._law.isf(share))
        )

    def above(self, value: Any) -> float:
        if (known := closed_forms.moment_above(self._law, value, self._order)) is not None:
            return known
        if self._table and value > self._table.start:
            return self._table.moment_above(value)
        return self._integral(float(self._law.sf(value)), float(self._law.cdf(value)), 0)

    def of_share(self, share: float) -> float:
        return self.above(self.isf(share)) if self._table else self._integral(share, 1 - share, 0)

    def expected(self, n: int) -> float:
        known = closed_forms.expected_hidden_moment(self._law, n, self._order)
        return self._integral(1.0, 0.0, n) if known is None else known

    def _integral(self, share: float, complement: float, n: int) -> float:
        """Integrate Q(t)ᵖ·(1 − t)ⁿ up to `share`, each half of the law from its own end."""
        law, order = self._law, self._order
        if self._table:
            upper = self._table.weighted_moment(n)
        else:
            top = min(share, 0.5, 800 / (n + 1))
            upper = _over_logs(
                lambda t: float(law.isf(t)) ** order * math.exp(n * math.log1p(-t)),
                1e-25 * top,
                top,
                min(top, 1 / (n + 1)),
            )
        if share <= 0.5 or math.isinf(upper) or n > 1100:
            return upper

        def lower_half(below: float) -> float:
            return float(np.float64(law.ppf(below)) ** order * below**n)

        lowest = max(complement, 1e-60 ** (1 / (n + 1)))
        with np.errstate(all="ignore"):
            edge, inner = lowest * lower_half(lowest), 2 * lowest * lower_half(2 * lowest)
            if (
                complement == 0
                and math.isinf(law.support()[0])
                and n < 50
                and not abs(edge) < abs(inner) * (1 - 1e-9)
            ):
                return math.copysign(math.inf, edge)
            return upper + _over_logs(lower_half, lowest, 0.5, 0.5)
