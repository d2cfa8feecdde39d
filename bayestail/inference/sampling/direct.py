"""Independent draws from the posterior of the PyMC model, without PyMC."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from bayestail._arguments import Floats
from bayestail.inference.options import Settings
from bayestail.inference.priors.prior import SampledPrior
from bayestail.inference.problem.compression import compressed, until_faithful
from bayestail.inference.problem.problem import Problem
from bayestail.inference.problem.ranges import move_inside, range_of, rough_estimate, to_unbounded
from bayestail.inference.problem.terms import Terms, log_likelihood
from bayestail.inference.sampling.draws import Draws
from bayestail.inference.sampling.envelope import approximate_at_mode
from bayestail.inference.sampling.rejection import UNFAITHFUL, UnservedError, sample_by_rejection

_PROBE_SHARES = expit(np.linspace(-8, 8, 33))


@dataclass(frozen=True)
class Posterior:
    """The posterior density on an unbounded scale, from a compressed sample."""

    problem: Problem
    terms: Terms

    def _range(self, name: str, values: dict[str, Floats]) -> tuple[Any, Any]:
        """Give a parameter's range; for H, whose prior spans decades, that of its logarithm."""
        lower, upper = range_of(self.problem, name, values)
        return (np.log(lower), np.log(upper)) if name == "upper_bound" else (lower, upper)

    def constrain(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """Map points to parameters; also give the log of the Jacobian."""
        values: dict[str, Floats] = {}
        log_jacobian = np.zeros(points.shape[1])
        for name, z in zip(self.problem.priors, points, strict=True):
            lower, upper = self._range(name, values)
            if math.isinf(upper):
                value = lower + np.exp(z)
                log_jacobian += z
            else:
                value = lower + (upper - lower) * expit(z)
                log_jacobian += np.log(upper - lower) + 2 * log_expit(z) - z
            if name == "upper_bound":
                log_jacobian += value
                value = np.exp(value)
            values[name] = value
        return values, log_jacobian

    def unconstrain(self, wanted: dict[str, Floats]) -> Floats:
        """Map parameters to points, after moving them into range."""
        values = move_inside(self.problem, wanted)
        scaled = {name: np.log(x) if name == "upper_bound" else x for name, x in values.items()}
        points = np.array([to_unbounded(x, *self._range(n, values)) for n, x in scaled.items()])
        return points[:, np.isfinite(points).all(axis=0)]

    def log_density(self, points: Floats) -> Floats:
        """Compute the log posterior density of points, up to a constant."""
        values, total = self.constrain(points)
        power = self.problem.prior_power
        formulas = self.problem.formulas(**values)
        total += log_likelihood(self.terms, formulas, self.problem.likelihood_power)
        for name, prior in self.problem.priors.items():
            total += power * prior.logpdf(values[name])
            if power != 1:
                total += (power - 1) * prior.parameter.log_jacobian(values[name], np)
        return np.where(np.isfinite(total), total, -np.inf)

    def starts(self) -> Floats:
        """Combine what the data and what the priors suggest for each parameter."""
        estimate = rough_estimate(self.problem)
        choices = [(estimate[name], prior.median) for name, prior in self.problem.priors.items()]
        grids = np.meshgrid(*choices)
        return self.unconstrain({n: g.ravel() for n, g in zip(estimate, grids, strict=True)})

    def probes(self, mode: Floats) -> Floats:
        """Move each parameter in turn across its whole prior, however narrow or far off."""
        at_mode, _ = self.constrain(mode[:, None])
        count = _PROBE_SHARES.size
        wanted = {name: np.repeat(value, count * len(at_mode)) for name, value in at_mode.items()}
        for index, (name, prior) in enumerate(self.problem.priors.items()):
            wanted[name][index * count : (index + 1) * count] = prior.ppf(_PROBE_SHARES)
        return self.unconstrain(wanted)


def approximate(problem: Problem) -> tuple[dict[str, float], dict[str, float]]:
    """Give each parameter's mode, and its standard deviation by Laplace's method."""
    posterior = Posterior(problem, compressed(problem, 24))
    with np.errstate(all="ignore"):
        starts = posterior.starts()
        start = starts[:, posterior.log_density(starts).argmax()]
        peak = approximate_at_mode(
            posterior.log_density, start, 1.5 / math.sqrt(problem.exceedances.size)
        )
        steps = np.column_stack([np.zeros(start.size), peak.factor / 10])
        values = posterior.constrain(peak.centre[:, None] + steps)[0]
    spreads = {name: 10 * float(np.linalg.norm(x[1:] - x[0])) for name, x in values.items()}
    return {name: float(x[0]) for name, x in values.items()}, spreads


def sample(problem: Problem, settings: Settings) -> Draws:
    """Draw from the posterior of a problem."""
    for name, prior in problem.priors.items():
        if isinstance(prior.prior, SampledPrior):
            raise UnservedError.because(f"the prior of {name} has no density outside PyMC")
    shape = (settings.chains, settings.draws)
    width = 1.5 / math.sqrt(max(problem.exceedances.size, 2))

    def attempt(rules: list[Terms]) -> dict[str, Floats]:
        rng = np.random.default_rng(settings.random_seed)
        posterior = Posterior(problem, rules[0])
        with np.errstate(all="ignore"):
            density, count = posterior.log_density, math.prod(shape)
            points = sample_by_rejection(
                density, posterior.starts(), width, count, rng, posterior.probes
            )
            return posterior.constrain(points)[0]

    values = until_faithful([problem], attempt, lambda values, *_: values)
    if values is None:
        raise UnservedError.because(UNFAITHFUL)
    return Draws({name: value.reshape(shape) for name, value in values.items()})
