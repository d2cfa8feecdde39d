"""The moments hidden above a value, or above the record of n draws."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.optimize import brentq

from bayestail._arguments import Floats, as_count, as_floats, as_number, as_probabilities
from bayestail._errors import InputError
from bayestail.diagnostics.any_law import check_law, partial_moments
from bayestail.tails.law import TailLaw

_LOG_LEAST_SHARE = -600.0


def _each(function: Callable[[float], Any], values: Floats) -> Floats:
    if np.isnan(values).any():
        raise InputError("Got NaN where a number is needed. Check its source.")
    results = [function(float(value)) for value in values.ravel()]
    return np.array(results, float).reshape(values.shape)[()]


def hidden_moment(law: Any, above: ArrayLike, order: float = 1) -> Floats:
    """Compute μ_p(K) = E[Xᵖ; X > K], which is `inf` if the moment does not exist.

    `law` is a law from `bayestail.tails` or a frozen SciPy law.

    Examples
    --------
    >>> from scipy import stats
    >>> float(hidden_moment(stats.pareto(2), above=10))
    0.2
    """
    moments, values = partial_moments(law, order, draws_allowed=True), as_floats(above, "above")
    return moments.above(values) if isinstance(law, TailLaw) else _each(moments.above, values)


def expected_hidden_moment(law: Any, n: Any, order: float = 1) -> Any:
    """Compute E μ_p(K) over the record K of n draws; a Series by n if `n` is a list.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{expected_hidden_moment(stats.pareto(3), n=50):.10f}")
    0.0986782651
    """
    if np.ndim(n):
        check_law(law)
        values = [expected_hidden_moment(law, size, order) for size in n]
        return pd.Series(values, pd.Index(n, name="n"), name="hidden_moment")
    moments, size = partial_moments(law, order, draws_allowed=True), as_count(n, "n")
    expected = moments.expected(size)
    if np.any(moments.atom):
        # Nothing is hidden once the record sits on the atom, and otherwise all of the atom is.
        with np.errstate(divide="ignore"):
            log_missed = np.log1p(-moments.atom)
        counted = -np.expm1((size + 1) * log_missed) / (size + 1)
        at_bound = law.upper_bound**order * (moments.atom * np.exp(size * log_missed) - counted)
        expected = np.maximum(expected + at_bound, 0)
    return expected if np.ndim(expected) else float(expected)


def _share_of_record(n: int, probability: float) -> float:
    """Give the s with P(S(K) ≤ s) = probability, where S(K) ~ Beta(1, n)."""
    return -math.expm1(math.log1p(-probability) / n)


def _log_all_below(n: int, share: float) -> float:
    return n * math.log1p(-share) if share < 1 else -math.inf if n else 0.0


class RecordLaw:
    """The law of the largest of n independent draws.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{RecordLaw(stats.uniform(), n=9).mean():.3f}")
    0.900
    """

    def __init__(self, law: Any, n: int) -> None:
        self._law, self._moments, self.n = law, partial_moments(law, 1), as_count(n, "n")

    def cdf(self, value: ArrayLike) -> Floats:
        """Compute F(value)ⁿ."""
        values = as_floats(value, "value")
        return _each(lambda x: math.exp(_log_all_below(self.n, self._moments.sf(x))), values)

    def pdf(self, value: ArrayLike) -> Floats:
        """Compute the density; at an atom, its mass."""

        def density(x: float) -> float:
            if self._moments.atom and x == self._law.upper_bound:
                return -math.expm1(_log_all_below(self.n, self._moments.atom))
            others_below = math.exp(_log_all_below(self.n - 1, self._moments.sf(x)))
            return self.n * self._law.pdf(x) * others_below

        return _each(density, as_floats(value, "value"))

    def ppf(self, probability: ArrayLike) -> Floats:
        """Invert `cdf`."""
        shares = as_probabilities(probability, "probability")
        return _each(lambda p: self._moments.isf(-math.expm1(math.log(p) / self.n)), shares)

    def mean(self) -> float:
        """Compute the expected record, which is `inf` if the law has no mean."""
        return float(self.n * self._moments.expected(self.n - 1))


class HiddenMomentLaw:
    """The law of μ_p(K) = E[Xᵖ; X > K], where K is the record of n independent draws.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{HiddenMomentLaw(stats.pareto(3), n=50).ppf(0.5):.4f}")
    0.0862
    """

    def __init__(self, law: Any, n: int, order: float = 1) -> None:
        self._law, self._moments = law, partial_moments(law, order)
        self.n, self.order = as_count(n, "n"), float(order)
        # For an odd order, μ grows with the share above K only while K is positive.
        self._turn = float(self._moments.sf(0.0)) if self.order % 2 == 1 else 1.0
        if _log_all_below(self.n, self._turn) < -40:
            self._turn = 1.0
        self._last = _share_of_record(self.n, 1 - 1e-16) if self._turn == 1 else 1.0

    def _root(self, moment: float, low: float, high: float) -> tuple[float, bool]:
        """Find the share between two ends at which μ is `moment`, or else the nearer end."""

        def gap(log_share: float) -> float:
            return float(self._moments.of_share(math.exp(log_share))) - moment

        ends = math.log(low) if low else _LOG_LEAST_SHARE, math.log(high)
        gaps = gap(ends[0]), gap(ends[1])
        if gaps[0] * math.copysign(1, gaps[1]) >= 0:
            return low if abs(gaps[0]) <= abs(gaps[1]) else high, False
        return math.exp(brentq(gap, *ends, xtol=1e-14, maxiter=300)), True

    def _branches(self, moment: float) -> list[tuple[float, bool]]:
        ends = float(self._moments.atom), min(self._turn, self._last)
        rising = self._root(moment, *ends) if self._turn else (0.0, False)
        return [rising] if self._turn == 1 else [rising, self._root(moment, self._turn, 1.0)]

    def cdf(self, moment: ArrayLike) -> Floats:
        """Compute P(μ_p(K) ≤ moment)."""

        def below(value: float) -> float:
            if (value < 0 and self._turn == 1) or math.isinf(self._moments.of_share(0.25)):
                return 0.0
            (rising, _), *falling = self._branches(value)
            return -math.expm1(_log_all_below(self.n, rising)) + sum(
                math.exp(_log_all_below(self.n, s)) for s, _ in falling
            )

        return _each(below, as_floats(moment, "moment"))

    def pdf(self, moment: ArrayLike) -> Floats:
        """Compute the density."""

        def density(value: float) -> float:
            shares = [share for share, found in self._branches(value) if found]
            slopes = {share: abs(self._moments.isf(share)) ** self.order for share in shares}
            return sum(self.n * math.exp(_log_all_below(self.n - 1, s)) / slopes[s] for s in shares)

        return _each(density, as_floats(moment, "moment"))

    def ppf(self, probability: ArrayLike) -> Floats:
        """Invert `cdf`."""

        def quantile(p: float) -> float:
            share = _share_of_record(self.n, p)
            if share <= self._moments.atom:
                return 0.0
            if self._turn == 1 or math.isinf(self._moments.of_share(0.25)):
                return self._moments.of_share(share)
            lowest = min(0.0, self._moments.of_share(1 - p ** (1 / self.n) / 2))
            ends = lowest, self._moments.of_share(self._turn) if self._turn else 0.0
            return brentq(lambda value: self.cdf(value) - p, *ends, xtol=1e-300, rtol=1e-11)

        return _each(quantile, as_probabilities(probability, "probability"))

    def mean(self) -> float:
        """Compute the expected hidden moment."""
        return expected_hidden_moment(self._law, self.n, self.order)


def _slack(alpha: float, order: float, scale: float) -> float:
    if (
        as_number(alpha, "alpha") <= 0
        or as_number(scale, "scale") <= 0
        or as_number(order, "order") < 0
    ):
        raise InputError("alpha and scale must be positive, and order must not be negative.")
    return 1 - order / alpha


def taleb_expected_hidden_moment(alpha: float, n: int, order: float = 1, scale: float = 1) -> float:
    """Compute Lᵖ·n^(p/α−1)·Γ(1 − p/α), Taleb's large-n form for a Pareto tail of scale L."""
    slack = _slack(alpha, order, scale)
    return scale**order * as_count(n, "n") ** -slack * math.gamma(slack) if slack > 0 else math.inf


def taleb_hidden_moment_law(alpha: float, n: int, order: float = 1, scale: float = 1) -> Any:
    """Give Taleb's large-n law of the hidden moment of a Pareto tail, as a frozen SciPy law.

    It is a Weibull; for order 0, the exponential with mean 1/n.
    """
    if (slack := _slack(alpha, order, scale)) <= 0:
        raise InputError(
            f"The moment of order {order:g} is infinite for alpha = {alpha:g}, so it has no law. "
            "Lower the order."
        )
    return stats.weibull_min(1 / slack, scale=scale**order * as_count(n, "n") ** -slack / slack)
