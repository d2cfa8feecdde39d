"""Raising the prior or the likelihood to a power, by reweighting where that is reliable."""

from collections.abc import Iterator

import numpy as np

from bayestail._checks import Floats
from bayestail.inference.compression import CompressedSample
from bayestail.inference.cross_validation import HIGHEST_PARETO_K, smoothed_weights
from bayestail.inference.priors import Prior
from bayestail.inference.restricted import RestrictedPrior
from bayestail.inference.result import Fit
from bayestail.sensitivity.outcomes import Outcome, resampled
from bayestail.sensitivity.scenarios import Scenario
from bayestail.sensitivity.subjects import Refit, Subject, label

POWERS = (0.5, 2.0)
# ArviZ's threshold and its powers for the local sensitivity.
SENSITIVE_FROM, _NEARBY = 0.05, (0.99, 1.01)
_LEAST_EFFICIENCY = 0.2


def _on_log_scale(name: str, log_density: Floats, values: Floats) -> Floats:
    """Take σ and H on the log scale, where a power leaves a flat prior flat."""
    return np.ravel(log_density if name in ("xi", "xi_mean") else log_density + np.log(values))


def _log_prior(subject: Subject, base: Refit) -> Floats:
    terms = []
    for fit in base.fits.values():
        for name, prior in fit._problem.priors.items():
            values = fit._posterior[name]
            # What a joint model shares has no density of its own in the cell, and counts once.
            density = (
                prior.logpdf(values)
                if isinstance(prior.prior, Prior)
                else fit._draws.log_prior.get(name)
            )
            if density is not None:
                terms.append(_on_log_scale(name, density, values))
    plan = getattr(subject, "plan", None)
    if base.joint and plan and plan.is_pooled:
        tops = {
            "xi_mean": next(iter(plan.problems.values())).priors["xi"],
            "xi_spread": RestrictedPrior(plan.xi_spread, 0.0),
        }
        draws = base.joint.parameters
        terms += [
            _on_log_scale(name, prior.logpdf(draws[name]), draws[name])
            for name, prior in tops.items()
        ]
    return np.sum(terms, axis=0)


def _log_likelihood(fit: Fit) -> Floats:
    draws = {name: values.ravel() for name, values in fit._draws.parameters.items()}
    for rule in CompressedSample.refinements(fit._problem):
        if rule.is_faithful(draws):
            break
    return rule.log_likelihood(draws)


class PowerScaling:
    """The log prior and log-likelihood of the baseline's severities, and what follows from them."""

    def __init__(self, subject: Subject, base: Refit) -> None:
        self._base = base
        likelihood = np.sum([_log_likelihood(fit) for fit in base.fits.values()], axis=0)
        self._components = {"prior": _log_prior(subject, base), "likelihood": likelihood}

    def _weights(self, component: str, power: float) -> tuple[Floats, float]:
        log_weights, k = smoothed_weights((power - 1) * self._components[component])
        return np.exp(log_weights), k

    def outcomes(self, baseline: Outcome) -> Iterator[Outcome]:
        """Reweight for each power. An outcome with no measures has to be refitted."""
        for component in self._components:
            for power in POWERS:
                weights, k = self._weights(component, power)
                changes = {cell: {f"{component}_power": power} for cell in self._base.fits}
                description = f"counts {'half' if power < 1 else 'twice'} as much"
                scenario = Scenario(
                    component, f"{component} to the power {power:g}", changes, description
                )
                efficiency = 1 / float(weights @ weights) / weights.size
                if k <= HIGHEST_PARETO_K and efficiency >= _LEAST_EFFICIENCY:
                    measures = resampled(baseline.measures, weights, weights.size)
                    yield Outcome(
                        scenario,
                        measures,
                        efficiency * baseline.efficiency,
                        {"method": "reweighting", "pareto_k": k},
                    )
                else:
                    yield Outcome(scenario, facts={"pareto_k": k})

    def sensitivities(self) -> dict[str, list[float]]:
        """Give ArviZ's sensitivity of each parameter to the prior and to the likelihood."""
        from arviz_stats.base import array_stats

        pairs = [
            [self._weights(component, power)[0][None] for power in _NEARBY]
            for component in self._components
        ]
        found = {}
        for cell, fit in self._base.fits.items():
            for name in reversed(fit._problem.priors):
                values = fit._posterior[name].reshape(1, -1)
                scaled = values if name == "xi" else np.log(values)
                found[label(name, cell)] = [
                    float(array_stats.power_scale_sense(scaled, *pair, *_NEARBY)) for pair in pairs
                ]
        return found
