"""Independent draws from the posterior of the PyMC model, without PyMC."""

import math
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from bayestail._checks import Floats
from bayestail.inference.compression import CompressedSample
from bayestail.inference.priors import SampledPrior
from bayestail.inference.problem import Problem
from bayestail.inference.ranges import move_inside, range_of, rough_estimate, to_unbounded
from bayestail.inference.rejection import UnservedError, sample_by_rejection
from bayestail.inference.settings import Draws, Settings

_PROBE_SHARES = expit(np.linspace(-8, 8, 33))


class _Posterior:
    """The posterior density on an unbounded scale, from a compressed sample."""

    def __init__(self, problem: Problem, compressed: CompressedSample) -> None:
        self.problem, self._compressed = problem, compressed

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
        points = np.array(
            [
                to_unbounded(
                    np.log(value) if name == "upper_bound" else value, *self._range(name, values)
                )
                for name, value in values.items()
            ]
        )
        return points[:, np.isfinite(points).all(axis=0)]

    def log_density(self, points: Floats) -> Floats:
        """Compute the log posterior density of points, up to a constant."""
        values, total = self.constrain(points)
        power = self.problem.prior_power
        total += self._compressed.log_likelihood(values)
        for name, prior in self.problem.priors.items():
            total += power * prior.logpdf(values[name])
            if power != 1 and name != "xi":
                total += (power - 1) * np.log(values[name])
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


def sample(problem: Problem, settings: Settings) -> Draws:
    """Draw from the posterior of a problem."""
    for name, prior in problem.priors.items():
        if isinstance(prior.prior, SampledPrior):
            raise UnservedError.because(f"the prior of {name} has no density outside PyMC")
    shape, width = (settings.chains, settings.draws), 1.5 / math.sqrt(problem.exceedances.size)
    for compressed in CompressedSample.refinements(problem):
        rng = np.random.default_rng(settings.random_seed)
        posterior = _Posterior(problem, compressed)
        with np.errstate(all="ignore"):
            points = sample_by_rejection(
                posterior.log_density,
                posterior.starts(),
                width,
                math.prod(shape),
                rng,
                posterior.probes,
            )
            values, _ = posterior.constrain(points)
        if compressed.is_faithful(values):
            return Draws({name: value.reshape(shape) for name, value in values.items()})
    raise UnservedError.because("its fast likelihood does not match the exact one")
