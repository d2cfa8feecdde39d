"""Raising the prior or the likelihood to a power, by reweighting where that is reliable."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayestail._arguments import Floats
from bayestail.inference.bands import label
from bayestail.inference.checks.cross_validation import HIGHEST_PARETO_K, smoothed_weights
from bayestail.inference.priors.judgement import period_of, spread_of
from bayestail.inference.priors.prior import Prior
from bayestail.inference.problem.compression import exact_log_likelihood, until_faithful
from bayestail.inference.problem.terms import log_likelihood, of_losses
from bayestail.inference.record import FitRecord
from bayestail.sensitivity.outcomes import Outcome, resampled
from bayestail.sensitivity.scenarios import Scenario
from bayestail.sensitivity.subjects import Refit

POWERS = (0.5, 2.0)
# ArviZ's threshold and its powers for the local sensitivity.
SENSITIVE_FROM, _NEARBY = 0.05, (0.99, 1.01)
_LEAST_EFFICIENCY = 0.2


def _log_prior(base: Refit) -> Floats:
    """Add up the priors, each on its own scale, where a power leaves a flat prior flat."""
    priors: list[Any] = [(p, base.shared[name], None) for name, p in base.hyperpriors.items()]
    for fit in base.fits.values():
        for name, own in fit.problem.priors.items():
            priors.append((own, fit.posterior[name], fit.draws.log_prior.get(name)))
    terms = []
    for prior, values, recorded in priors:
        density = prior.logpdf(values) if isinstance(prior.prior, Prior) else recorded
        # What a joint model shares has no density of its own in the cell, and counts once.
        if density is not None:
            terms.append(np.ravel(density + prior.parameter.log_jacobian(values, np)))
    return np.sum(terms, axis=0)


def _log_likelihood(fit: FitRecord) -> Floats:
    problem = fit.problem
    draws = {name: values.ravel() for name, values in fit.draws.parameters.items()}
    terms = until_faithful([problem], lambda rules: rules[0], lambda *_: draws)
    total = np.zeros(fit.law.tail_fraction.size)
    for index, each in enumerate(problem.judgements):
        assert fit.judged
        gaps = fit.judged.combined[..., index].ravel() + np.log(period_of(each))
        total -= (gaps / spread_of(each)) ** 2 / 2
    if not terms:
        return total + exact_log_likelihood(problem, problem.terms, draws)
    return total + log_likelihood(of_losses(terms), problem.formulas(**draws))


class PowerScaling:
    """The log prior and log-likelihood of the baseline's severities, and what follows from them."""

    def __init__(self, base: Refit) -> None:
        self._base = base
        likelihood = np.sum([_log_likelihood(fit) for fit in base.fits.values()], axis=0)
        self._components = {"prior": _log_prior(base), "likelihood": likelihood}
        for fit in (fit for fit in base.fits.values() if fit.problem.has_body):
            fraction = fit.recorded_fraction.ravel().clip(1e-300, 1 - 1e-16)
            for name, (above, below) in fit.problem.tail_fraction_counts.items():
                self._components[name] += above * np.log(fraction) + below * np.log1p(-fraction)

    def _weights(self, component: str, power: float) -> tuple[Floats, float]:
        log_weights, k = smoothed_weights((power - 1) * self._components[component])
        return np.exp(log_weights), k

    def outcomes(self, baseline: Outcome, *, may_reweight: bool) -> Iterator[Outcome]:
        """Reweight for each power. An outcome with no measures has to be refitted."""
        for component in self._components:
            for power in POWERS:
                weights, k = self._weights(component, power)
                changes = {cell: {f"{component}_power": power} for cell in self._base.fits}
                description = f"counts {'half' if power < 1 else 'twice'} as much"
                name = f"{component} to the power {power:g}"
                scenario = Scenario(component, name, changes, description)
                efficiency = 1 / float(weights @ weights) / weights.size
                if may_reweight and k <= HIGHEST_PARETO_K and efficiency >= _LEAST_EFFICIENCY:
                    measures = resampled(baseline.measures, weights, weights.size)
                    facts = {"method": "reweighting", "pareto_k": k}
                    yield Outcome(scenario, measures, efficiency * baseline.efficiency, facts)
                else:
                    yield Outcome(scenario, facts={"pareto_k": k})

    @property
    def pareto_k(self) -> float:
        """The worst diagnostic of the weights on which the sensitivities rest."""
        return max(self._weights(each, power)[1] for each in self._components for power in _NEARBY)

    def sensitivities(self) -> dict[str, list[float]]:
        """Give ArviZ's sensitivity of each parameter to the prior and to the likelihood."""
        from arviz_stats.base import array_stats

        pairs = [[self._weights(c, power)[0][None] for power in _NEARBY] for c in self._components]
        found = {}
        for cell, fit in self._base.fits.items():
            for name in fit.problem.priors_in_force:
                values = fit.posterior[name].reshape(1, -1)
                prior = fit.problem.priors.get(name)
                scaled = prior.parameter.on_own_scale(values, np) if prior else values
                found[label(name, cell)] = [
                    float(array_stats.power_scale_sense(scaled, *pair, *_NEARBY)) for pair in pairs
                ]
        return found
