"""How many losses a year brings: Poisson or negative binomial, with or without a trend."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import exprel, gammaln, softmax

from bayestail._arguments import Floats
from bayestail._errors import InputError, unknown_choice
from bayestail._findings import Finding, judged
from bayestail.inference.sampling.rejection import sample_by_rejection

MODELS = ("auto", "poisson", "negative-binomial")
FEWEST_YEARS = 3
# The priors: Jeffreys's for the rate, a normal for the yearly change in the log rate, and a
# half-normal for the year-to-year coefficient of variation of the rate, √dispersion.
_TREND_SPREAD, _VARIATION_SPREAD = 0.25, 0.5
_CHOOSE_BELOW, _WARN_BELOW = 0.05, 0.01
_REPLICATES = 2000


def exposure(start: Floats | float, end: Floats | float, trend: Floats | float) -> Floats:
    """Integrate exp(trend·t) from start to end."""
    return (end - start) * np.exp(trend * start) * exprel(trend * (end - start))


@dataclass(frozen=True)
class Frequency:
    """Draws of the rate over the year after the period, its dispersion and its log trend."""

    rate: Floats
    dispersion: Floats
    trend: Floats

    def between(self, start: float, end: float) -> tuple[Floats, Floats]:
        """Give the mean and dispersion of the count between two times after the period's end."""
        mean = self.rate * exposure(start, end, self.trend) / exposure(0.0, 1.0, self.trend)
        return mean, self.dispersion / (end - start)


@dataclass(frozen=True)
class YearlyCounts:
    """The counts of losses between `edges`, and the model chosen for them."""

    counts: Floats
    edges: Floats
    model: str
    has_trend: bool

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise unknown_choice("frequency", self.model, MODELS)
        if (
            self.has_trend or self.model == "negative-binomial"
        ) and self.counts.size < FEWEST_YEARS:
            raise InputError(
                f"A trend or a negative binomial needs dated losses over at least {FEWEST_YEARS} "
                "calendar years. Use the Poisson frequency without a trend."
            )

    @property
    def _centred(self) -> Floats:
        return self.edges - (self.edges[0] + self.edges[-1]) / 2

    @property
    def _testable(self) -> bool:
        return bool(self.counts.size >= FEWEST_YEARS and self.counts.sum() >= 5)

    @property
    def _times(self) -> Floats:
        return (self._centred[1:] + self._centred[:-1]) / 2

    def _expected(self, trend: float) -> Floats:
        return self.counts.sum() * softmax(np.log(np.diff(self.edges)) + trend * self._times)

    @cached_property
    def _best_trend(self) -> float:
        def score(trend: float) -> float:
            surplus = self.counts - self._expected(trend)
            return float(surplus @ self._times - trend / _TREND_SPREAD**2)

        reach = _TREND_SPREAD**2 * (self.counts.sum() + 1) * np.ptp(self.edges)
        return float(brentq(score, -reach, reach, maxiter=500))

    @staticmethod
    def _pearson(counts: Floats, expected: Floats) -> Floats:
        return ((counts - expected) ** 2 / np.maximum(expected, 1e-12)).sum(axis=-1)

    @cached_property
    def dispersion_p_value(self) -> float:
        """The chance that Poisson counts vary as much; simulated, as counts may be tiny."""
        if not self._testable:
            return math.nan
        expected = self._expected(self._best_trend if self.has_trend else 0.0)
        total = int(self.counts.sum())
        replicates = (
            np.random.default_rng(0).multinomial(total, expected / total, _REPLICATES).astype(float)
        )
        simulated = self._pearson(replicates, expected)
        observed = self._pearson(self.counts, expected)
        if (
            self.has_trend
        ):  # not refitted in the replicates, where it would take a degree of freedom
            simulated *= (self.counts.size - 2) / (self.counts.size - 1)
        larger, as_large = (simulated > observed + 1e-9).sum(), (simulated >= observed - 1e-9).sum()
        return float((larger + as_large + 1) / (2 * _REPLICATES + 2))

    @cached_property
    def trend_p_value(self) -> float:
        """The chance of so strong a drift without a trend, allowing for overdispersion."""
        if not self._testable:
            return math.nan
        level, times, degrees = self._expected(0.0), self._times, self.counts.size - 2
        variance = level @ (times - level @ times / level.sum()) ** 2
        scatter = float(self._pearson(self.counts, self._expected(self._best_trend)))
        inflation = max(scatter / degrees, 1)
        score = abs((self.counts - level) @ times) / math.sqrt(variance * inflation)
        return float(2 * stats.t.sf(score, degrees))

    @property
    def is_overdispersed(self) -> bool:
        """Whether the model is negative binomial."""
        if self.model == "auto":
            return self.dispersion_p_value < _CHOOSE_BELOW
        return self.model == "negative-binomial"

    def __str__(self) -> str:
        return ("negative binomial" if self.is_overdispersed else "Poisson") + (
            " with a trend" if self.has_trend else ""
        )

    def findings(self) -> Iterator[Finding]:
        """Say where the counts contradict the model."""
        yield judged(
            "overdispersion",
            not self.is_overdispersed and self.dispersion_p_value < _WARN_BELOW,
            "The yearly counts vary more than a Poisson allows, so bad years are understated. "
            "Use frequency='negative-binomial'.",
        )
        yield judged(
            "regular_counts",
            self.dispersion_p_value > 1 - _WARN_BELOW / 2,
            "The yearly counts are more regular than the model allows. Check how losses were "
            "selected.",
        )
        # Understating capital is the costly error, so a rise is reported on weaker evidence.
        rising = self._best_trend > 0
        yield judged(
            "count_drift",
            not self.has_trend and self.trend_p_value < (_CHOOSE_BELOW if rising else _WARN_BELOW),
            f"The yearly counts {'rise' if rising else 'fall'} over time, but the model has no "
            f"trend, so next year's count is probably {'under' if rising else 'over'}stated. "
            "Use trend=True, or a shorter period.",
        )

    def _unpack(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        none = np.zeros(points.shape[1])
        trend = points[1] if self.has_trend else none
        return np.exp(points[0]), trend, np.exp(points[-1]) if self.is_overdispersed else none

    def _log_posterior(self, points: Floats) -> Floats:
        rate, trend, variation = self._unpack(points)
        counts, edges = self.counts[:, None], self._centred[:, None]
        mean = rate * exposure(edges[:-1], edges[1:], trend)
        total = points[0] / 2 - (trend / _TREND_SPREAD) ** 2 / 2 + self.counts @ np.log(mean)
        if self.is_overdispersed:
            # A part year has a part of the shape, as in a gamma process, so that parts add up.
            shape = np.diff(edges, axis=0) / np.maximum(variation**2, 1e-8)
            terms = gammaln(counts + shape) - gammaln(shape) - counts * np.log(shape)
            total += (terms - (counts + shape) * np.log1p(mean / shape)).sum(axis=0)
            total += points[-1] - (variation / _VARIATION_SPREAD) ** 2 / 2
        else:
            total -= mean.sum(axis=0)
        return np.where(np.isfinite(total), total, -np.inf)

    def sample(self, shape: tuple[int, ...], seed: int) -> Frequency:
        """Draw independently from the posterior."""
        rng, years, total = np.random.default_rng(seed), np.ptp(self.edges), self.counts.sum() + 0.5
        if not (self.has_trend or self.is_overdispersed):
            return Frequency(rng.gamma(total, 1 / years, shape), np.zeros(shape), np.zeros(shape))
        is_sampled = [True, self.has_trend, self.is_overdispersed]
        start = np.array([[math.log(total / years)], [0.0], [-1.0]])[is_sampled]
        with np.errstate(all="ignore"):
            width = 1 / (years + 5)
            points = sample_by_rejection(self._log_posterior, start, width, math.prod(shape), rng)
        rate, trend, variation = (values.reshape(shape) for values in self._unpack(points))
        return Frequency(rate * exposure(years / 2, years / 2 + 1, trend), variation**2, trend)
