"""Leave-one-out scores, computed on compressed samples so that they are cheap at any size."""

from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp

from bayestail._checks import Floats, Mask
from bayestail.inference.compression import compress
from bayestail.inference.problem import Problem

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


def _log_densities(
    problem: Problem, posterior: Mapping[str, Floats], chosen: Mask
) -> tuple[Floats, Floats]:
    """Compress some exceedances; give each point's log-likelihood by draw, and its weight."""
    formulas = problem.formulas(**{name: posterior[name].ravel() for name in problem.priors})
    rows, weights = [], []
    for formula, kind in (
        (formulas.logpdf, ~problem.is_limit),
        (formulas.log_reach, problem.is_limit),
    ):
        losses, counts = compress(problem.exceedances[chosen & kind], problem.threshold, _RULE_SIZE)
        with np.errstate(all="ignore"):
            rows.append(formula(losses[:, None]))
        weights.append(counts)
    return np.vstack(rows), np.concatenate(weights)


def _left_out(fitted: Floats, predicted: Floats) -> float:
    """Average exp(predicted) over the posterior without the log-likelihood `fitted`."""
    return float(logsumexp(smoothed_weights(-fitted)[0] + predicted))


def pointwise_scores(problem: Problem, posterior: Mapping[str, Floats]) -> Floats:
    """Give the LOO score of each representative exceedance, and its weight, as two rows."""
    densities, weights = _log_densities(
        problem, posterior, np.ones(problem.exceedances.size, dtype=bool)
    )
    return np.array([[_left_out(row, row) for row in densities], weights])


def validation_score(problem: Problem, posterior: Mapping[str, Floats], validation: float) -> float:
    """Score a fit on what happens above a validation threshold at or above its own.

    Every loss counts: one above it by its density, any other by the probability of staying
    below. So fits with different thresholds are scored on the same events, as in Northrop,
    Attalides and Jonathan (2017).
    """
    log_fraction = np.log(fraction := posterior["tail_fraction"].ravel())
    formulas = problem.formulas(**{name: posterior[name].ravel() for name in problem.priors})
    high = problem.exceedances > validation
    with np.errstate(all="ignore"):
        log_below = np.log1p(-fraction * np.exp(formulas.logsf(validation)))
    score = (
        problem.body.size * _left_out(np.log1p(-fraction), log_below) if problem.body.size else 0.0
    )
    for chosen, is_high in ((high, True), (~high, False)):
        for density, weight in zip(*_log_densities(problem, posterior, chosen), strict=True):
            fitted = density + log_fraction
            score += weight * _left_out(fitted, fitted if is_high else log_below)
    return score
