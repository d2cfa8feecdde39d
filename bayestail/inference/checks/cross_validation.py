"""Leave-one-out scores, computed on compressed samples so that they are cheap at any size."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from bayestail._arguments import Floats, Mask
from bayestail.inference.problem.compression import compress
from bayestail.inference.record import FitRecord

_RULE_SIZE = 30
HIGHEST_PARETO_K = 0.7


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """Give Pareto-smoothed log weights that sum to 1, and the diagnostic k, by ArviZ."""
    from arviz_stats.base import array_stats

    tail = np.sort(log_ratios)[-max(5, log_ratios.size // 100) :]
    if np.ptp(tail) < 1e-10:  # bounded weights need no smoothing, and would defeat its fit
        return log_ratios - logsumexp(log_ratios), 0.0
    with np.errstate(all="ignore"):
        weights, k = array_stats.psislw(-log_ratios)
    return weights - logsumexp(weights), float(k)


def _log_densities(fit: FitRecord, chosen: Mask) -> Iterator[tuple[Floats, float]]:
    """Compress some exceedances; give each point's log-likelihood by draw, and its weight."""
    draws = {name: values.reshape(-1, 1) for name, values in fit.draws.parameters.items()}
    for term in fit.problem.terms:
        rule = compress(term.of(chosen[term.rows]), fit.problem.threshold, _RULE_SIZE)
        with np.errstate(all="ignore"):
            densities = rule.at_points(fit.problem.formulas(**draws))
        yield from zip(densities.T, rule.weights, strict=True)


def _left_out(fitted: Floats, predicted: Floats) -> float:
    """Average exp(predicted) over the posterior without the log-likelihood `fitted`."""
    return float(logsumexp(smoothed_weights(-fitted)[0] + predicted))


def pointwise_scores(fit: FitRecord) -> Floats:
    """Give the LOO score of each representative exceedance, and its weight, as two rows."""
    points = _log_densities(fit, np.ones(fit.n_exceedances, dtype=bool))
    return np.reshape([(_left_out(row, row), weight) for row, weight in points], (-1, 2)).T


def validation_score(fit: FitRecord, validation: float) -> float:
    """Score a fit on what happens above a validation threshold at or above its own.

    Every loss counts: one above it by its density, any other by the probability of staying
    below. So fits with different thresholds are scored on the same events, as in Northrop,
    Attalides and Jonathan (2017).
    """
    fraction = fit.posterior["tail_fraction"].ravel()
    high = fit.problem.exceedances > validation
    with np.errstate(divide="ignore"):
        log_below = np.log1p(-fraction * fit.law.tail.sf(validation).ravel())
    score = 0.0
    if fit.problem.has_body:
        score = fit.problem.body.size * _left_out(np.log1p(-fraction), log_below)
    for chosen, is_high in ((high, True), (~high, False)):
        for density, weight in _log_densities(fit, chosen):
            fitted = density + np.log(fraction)
            score += weight * _left_out(fitted, fitted if is_high else log_below)
    return score
