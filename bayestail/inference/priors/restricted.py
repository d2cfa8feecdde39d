"""A prior cut to the range that its parameter may take."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail.inference.priors.kinds import KINDS
from bayestail.inference.priors.prior import Prior, SampledPrior
from bayestail.tails.parameters import Parameter

_LEAST_MASS = 1e-6


class RestrictedPrior:
    """The prior of one parameter, renormalised above the parameter's floor.

    Attributes
    ----------
    lower, upper
        The ends of what is left.
    mass
        The share of the stated prior that is left.
    """

    def __init__(self, prior: Prior | SampledPrior, parameter: Parameter) -> None:
        floor = parameter.floor
        if isinstance(prior, Prior) and prior.distribution == "Between":
            prior = _between(parameter, **prior.parameters)
        self.prior, self.parameter = prior, parameter
        if isinstance(prior, SampledPrior):
            self._draws = np.sort(prior.draws[prior.draws > floor])
            self.lower, self.upper = floor, math.inf
            self.mass = self._draws.size / prior.draws.size
        else:
            # Freezing a SciPy law would take longer than a whole direct fit.
            kind = KINDS[prior.distribution]
            self._values = tuple(prior.parameters.values())
            self._quick_logpdf = kind.quick_logpdf
            self._law, *self._arguments = kind.to_scipy(*self._values)
            lower, upper = self._law.support(*self._arguments)
            self.lower, self.upper = max(float(lower), floor), float(upper)
            self.mass = float(self._beyond(floor)) if floor > lower else 1.0

    def _beyond(self, value: Any) -> Floats:
        """Give the stated prior's probability above a value."""
        if self._law is norm:  # SciPy's checks take far longer
            return ndtr((self._values[0] - value) / self._values[1])
        return self._law.sf(value, *self._arguments)

    @property
    def is_empty(self) -> bool:
        """Whether so little is left that the prior contradicts the floor."""
        return self.mass < _LEAST_MASS

    @cached_property
    def median(self) -> float:
        """The median."""
        return float(self.ppf(0.5))

    @property
    def centre_and_spread(self) -> tuple[float, float]:
        """The mean and standard deviation of the normal that has much the same middle."""
        low, centre, high = self.ppf(np.array([0.16, 0.5, 0.84]))
        return centre, (high - low) / 2

    def logpdf(self, value: Any) -> Floats:
        """Compute the log density, within the range. Not for a `SampledPrior`."""
        if self._quick_logpdf:
            return self._quick_logpdf(value, *self._values) - math.log(self.mass)
        return self._law.logpdf(value, *self._arguments) - math.log(self.mass)

    def cdf(self, value: Any) -> Floats:
        """Compute the probability below a value."""
        if isinstance(self.prior, SampledPrior):
            return np.searchsorted(self._draws, value) / self._draws.size
        return np.maximum(1 - self._beyond(value) / self.mass, 0)

    def ppf(self, share: Any) -> Floats:
        """Invert `cdf`."""
        if isinstance(self.prior, SampledPrior):
            return np.quantile(self._draws, share)
        beyond = (1 - share) * self.mass
        if self.prior.distribution in ("Normal", "LogNormal"):  # SciPy's checks take far longer
            value = self._values[0] - self._values[1] * ndtri(beyond)
            with np.errstate(over="ignore"):
                value = value if self.prior.distribution == "Normal" else np.exp(value)
        else:
            value = self._law.isf(beyond, *self._arguments)
        return np.clip(value, np.nextafter(self.lower, math.inf), self.upper)


def log_normal_between(lower: float, upper: float, prob: float) -> Prior:
    """Find the log-normal with this central interval."""
    if lower <= 0:
        raise InputError("For a positive parameter, Between needs a positive lower. Raise it.")
    spread = math.log(upper / lower) / (2 * ndtri((1 + prob) / 2))
    return Prior("LogNormal", mu=(math.log(lower) + math.log(upper)) / 2, sigma=spread)


def _between(parameter: Parameter, lower: float, upper: float, prob: float) -> Prior:
    """Find the log-normal with this central interval, or the normal that has it once cut."""
    if parameter.is_log:
        return log_normal_between(lower, upper, prob)
    floor = parameter.floor
    side = (1 - prob) / 2

    def standard_ends(cut: float) -> Floats:
        return -ndtri(ndtr(-cut) * np.array([1 - side, side]))

    def mismatch(cut: float) -> float:
        low, high = standard_ends(cut)
        return (low - cut) / (high - low) - (lower - floor) / (upper - lower)

    # Beyond a cut at three standard deviations above the mean, the shape hardly changes.
    if mismatch(3) >= 0:
        raise InputError(
            f"Between(lower={lower:g}, upper={upper:g}) starts too near the floor of "
            f"{parameter.name}, {floor:g}. Raise lower, or use Uniform."
        )
    low, high = standard_ends(brentq(mismatch, -1e12, 3, xtol=1e-13, maxiter=500))
    spread = (upper - lower) / (high - low)
    return Prior("Normal", mu=lower - spread * low, sigma=spread)
