"""One series of yearly counts: Poisson or negative binomial, steady, trending or drifting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import exprel, gammaln, softmax

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError, unknown_choice
from bayestail.capital.model.drift import SLOPE_SPREAD, Filtered, filter_counts
from bayestail.inference.sampling.rejection import sample_by_rejection

MODELS = ("auto", "poisson", "negative-binomial")
FEWEST_YEARS = 3
# The priors: Jeffreys's for the rate, a normal for the yearly change in the log rate, and a
# half-normal for the year-to-year coefficient of variation of the rate, √dispersion.
_TREND_SPREAD, _VARIATION_SPREAD = 0.25, 0.5
_CHOOSE_BELOW = 0.05
_REPLICATES = 2000
_BLIND = 1e-5


def exposure(start: Floats | float, end: Floats | float, trend: Floats | float) -> Floats:
    """Integrate exp(trend·t) from start to end."""
    return (end - start) * np.exp(trend * start) * exprel(trend * (end - start))


@dataclass(frozen=True)
class Rate:
    """Draws of the mean count over the year after the period, its dispersion and its log trend.

    `shock` is how far a drifting log rate strays from that trend in one year more.
    """

    mean: Floats
    dispersion: Floats
    trend: Floats
    shock: Floats | float = 0.0

    def between(self, start: float, end: float) -> tuple[Floats, Floats]:
        """Give the mean and dispersion of the count between two times after the period's end."""
        mean = self.mean * exposure(start, end, self.trend) / exposure(0.0, 1.0, self.trend)
        return mean * np.exp(self.shock * math.sqrt(max(start, 0))), self.dispersion / (end - start)

    def times(self, factor: Floats | float) -> "Rate":
        """Scale the mean."""
        return replace(self, mean=factor * self.mean)


@dataclass(frozen=True, eq=False)
class YearlyCounts:
    """The counts of losses between `edges`, and the model chosen for them.

    `weights` scale what each year is expected to show: its exposure, where next year's is 1, times
    the share of its losses that was recorded.
    """

    counts: Floats
    edges: Floats
    model: str
    trend: bool | str
    weights: Floats | float = 1.0

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise unknown_choice("frequency", self.model, MODELS)
        if self.counts.size < FEWEST_YEARS and (
            self.has_trend or self.model == "negative-binomial"
        ):
            raise InputError(
                f"A trend or a negative binomial needs dated losses over at least {FEWEST_YEARS} "
                "calendar years. Use the Poisson frequency without a trend."
            )

    @property
    def has_trend(self) -> bool:
        """Whether the log rate follows a straight line."""
        return self.trend is True

    @property
    def drifts(self) -> bool:
        """Whether it wanders."""
        return self.trend == "drift"

    @cached_property
    def exposures(self) -> Floats:
        """Each year's length, weighted."""
        return np.diff(self.edges) * np.maximum(self.weights, _BLIND**2)

    @property
    def is_seen(self) -> Mask:
        """The years in which such losses could be recorded."""
        weights = self.exposures / np.diff(self.edges)
        return weights > _BLIND * weights.max()

    @property
    def is_testable(self) -> bool:
        """Whether there are enough years and losses to test a model on."""
        return bool(self.is_seen.sum() >= FEWEST_YEARS and self.counts.sum() >= 5)

    @property
    def _centred(self) -> Floats:
        return self.edges - (self.edges[0] + self.edges[-1]) / 2

    @property
    def times(self) -> Floats:
        """The middle of each year, from the middle of the period."""
        return (self._centred[1:] + self._centred[:-1]) / 2

    def expected(self, trend: float) -> Floats:
        """Spread the total over the years by a trend."""
        return self.counts.sum() * softmax(np.log(self.exposures) + trend * self.times)

    @cached_property
    def best_trend(self) -> float:
        """The posterior mode of a trend."""

        def score(trend: float) -> float:
            surplus = self.counts - self.expected(trend)
            return float(surplus @ self.times - trend / _TREND_SPREAD**2)

        reach = _TREND_SPREAD**2 * (self.counts.sum() + 1) * np.ptp(self.edges)
        return float(brentq(score, -reach, reach, maxiter=500))

    @cached_property
    def fitted(self) -> Floats:
        """The counts that a steady or trending rate expects."""
        return np.maximum(self.expected(self.best_trend if self.has_trend else 0.0), 1e-12)

    @cached_property
    def filtered(self) -> Filtered:
        """The course of a drifting rate."""
        spread = 0.0 if self.model == "poisson" else _VARIATION_SPREAD
        first = int(self.is_seen.argmax())
        lengths = np.diff(self.edges)
        return filter_counts(self.counts[first:], lengths[first:], self.exposures[first:], spread)

    @property
    def residuals(self) -> Floats:
        """Each count's distance from the model, in Poisson's standard deviations or a drift's."""
        if self.drifts:
            surprises = self.filtered.surprises
            return np.pad(surprises, (self.counts.size - surprises.size, 0))
        return (self.counts - self.fitted) / np.sqrt(self.fitted)

    @property
    def degrees_of_freedom(self) -> int:
        """The years, less the parameters of the rate."""
        return int(self.is_seen.sum()) - 1 - self.has_trend

    @cached_property
    def dispersion_p_value(self) -> float:
        """The chance that Poisson counts vary as much; simulated where the counts are tiny."""
        if not self.is_testable or self.drifts:
            return math.nan
        observed, total = self.residuals @ self.residuals, int(self.counts.sum())
        if self.fitted[self.is_seen].min() >= 5:
            return float(stats.chi2.sf(observed, self.degrees_of_freedom))
        shares = self.fitted / self.fitted.sum()
        replicates = np.random.default_rng(0).multinomial(total, shares, _REPLICATES)
        simulated = ((replicates - self.fitted) ** 2 / self.fitted).sum(axis=-1)
        # A trend is not refitted in the replicates, where it would take a degree of freedom.
        simulated *= self.degrees_of_freedom / (self.is_seen.sum() - 1)
        larger, as_large = (simulated > observed + 1e-9).sum(), (simulated >= observed - 1e-9).sum()
        if not as_large:  # rarer than the replicates can show
            return min(
                1 / (2 * _REPLICATES + 2),
                float(stats.chi2.sf(observed / 2, self.degrees_of_freedom)),
            )
        return float((larger + as_large + 1) / (2 * _REPLICATES + 2))

    @property
    def is_overdispersed(self) -> bool:
        """Whether the model is negative binomial."""
        if self.model == "auto":
            return self.drifts or self.dispersion_p_value < _CHOOSE_BELOW
        return self.model == "negative-binomial"

    def _unpack(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        none = np.zeros(points.shape[1])
        trend = points[1] if self.has_trend else none
        return np.exp(points[0]), trend, np.exp(points[-1]) if self.is_overdispersed else none

    def _log_posterior(self, points: Floats) -> Floats:
        rate, trend, variation = self._unpack(points)
        counts, edges = self.counts[:, None], self._centred[:, None]
        weights = self.exposures / np.diff(self.edges)
        mean = rate * weights[:, None] * exposure(edges[:-1], edges[1:], trend)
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

    def influence(self, rate: Rate) -> Floats:
        """Give each year's say in next year's rate, by generalized least squares on log counts."""
        if not self.trend:
            influence = self.fitted / (1 + self.fitted * rate.dispersion.mean())
            return influence / influence.sum()
        ages = self.edges[-1] + 0.5 - (self.edges[1:] + self.edges[:-1]) / 2
        means = (self.counts + self.fitted) / 2 if self.drifts else self.fitted
        covariance = np.diag(1 / means + rate.dispersion.mean() / np.diff(self.edges))
        covariance += np.outer(ages, ages) * (SLOPE_SPREAD if self.drifts else _TREND_SPREAD) ** 2
        covariance += np.minimum.outer(ages, ages) * np.var(rate.shock)
        influence = np.linalg.solve(covariance, np.ones(ages.size))
        return influence / influence.sum()

    def correction(self, rate: Rate, ratios: Floats) -> Floats:
        """Give the factor on a rate if each year's weight were `ratios` times as large, by draw."""
        if not self.trend:
            return 1 / np.tensordot(self.influence(rate), ratios, 1)
        return np.exp(-np.tensordot(self.influence(rate), np.log(ratios), 1))

    def sample(self, shape: tuple[int, ...], seed: int, gap: float = 0.0) -> Rate:
        """Draw independently from the posterior, for the year that starts `gap` after the last."""
        rng = np.random.default_rng(seed)
        if self.drifts:
            ahead = (self.edges[-1] - self.edges[-2]) / 2 + gap + 0.5
            mean, dispersion, slope, volatility = self.filtered.draw(shape, ahead, rng)
            return Rate(mean, dispersion, slope, volatility * rng.standard_normal(shape))
        years, total = np.ptp(self.edges), self.counts.sum() + 0.5
        if not (self.has_trend or self.is_overdispersed):
            return Rate(
                rng.gamma(total, 1 / self.exposures.sum(), shape), np.zeros(shape), np.zeros(shape)
            )
        is_sampled = [True, self.has_trend, self.is_overdispersed]
        start = np.array([[math.log(total / self.exposures.sum())], [0.0], [-1.0]])[is_sampled]
        with np.errstate(all="ignore"):
            width = 1 / (years + 5)
            points = sample_by_rejection(self._log_posterior, start, width, math.prod(shape), rng)
        rate, trend, variation = (values.reshape(shape) for values in self._unpack(points))
        return Rate(
            rate * exposure(years / 2 + gap, years / 2 + gap + 1, trend), variation**2, trend
        )
