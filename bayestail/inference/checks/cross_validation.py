"""Leave-one-out scores, computed on compressed samples so that they are cheap at any size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from bayestail._arguments import Floats, Mask
from bayestail._findings import Finding, judged
from bayestail.inference.problem.compression import compress, is_faithful
from bayestail.inference.record import FitRecord

_RULE_SIZE = 30
HIGHEST_PARETO_K = 0.7
_MOST_SWAYING = 1.5


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """Give Pareto-smoothed log weights that sum to 1, and the diagnostic k, by ArviZ."""
    from arviz_stats.base import array_stats

    tail = np.sort(log_ratios)[-max(5, log_ratios.size // 100) :]
    if np.ptp(tail) < 1e-10:  # bounded weights need no smoothing, and would defeat its fit
        return log_ratios - logsumexp(log_ratios), 0.0
    with np.errstate(all="ignore"):
        weights, k = array_stats.psislw(-log_ratios)
    return weights - logsumexp(weights), float(k)


@dataclass
class LeaveOneOut:
    """Scores a fit, and keeps track of how far those scores can be trusted."""

    fit: FitRecord
    pareto_k: float = -np.inf
    swayed: float = 0.0
    is_faithful: bool = True

    def _log_densities(self, chosen: Mask) -> Iterator[tuple[Floats, float]]:
        """Compress some exceedances; give each point's log-likelihood by draw, and its weight."""
        problem, draws = self.fit.problem, self.fit.draws.parameters
        formulas = problem.formulas(**{name: x.reshape(-1, 1) for name, x in draws.items()})
        for term in (term.of(chosen[term.rows]) for term in problem.terms):
            rule = compress(term, problem.threshold, _RULE_SIZE)
            self.is_faithful &= is_faithful(problem, [rule], draws, [term])
            with np.errstate(all="ignore"):
                densities = rule.at_points(formulas)
            yield from zip(densities.T, rule.weights, strict=True)

    def _left_out(self, fitted: Floats, predicted: Floats, weight: float) -> float:
        """Average exp(predicted) over the posterior without the log-likelihood `fitted`."""
        log_weights, k = smoothed_weights(-fitted)
        self.pareto_k = max(self.pareto_k, k)
        self.swayed += weight * (k > HIGHEST_PARETO_K)
        return float(logsumexp(log_weights + predicted))

    def pointwise_scores(self) -> Floats:
        """Give the LOO score of each representative exceedance, and its weight, as two rows."""
        points = self._log_densities(np.ones(self.fit.n_exceedances, dtype=bool))
        return np.reshape([(self._left_out(row, row, n), n) for row, n in points], (-1, 2)).T

    def validation_score(self, validation: float) -> float:
        """Score the fit on what happens above a validation threshold at or above its own.

        Every loss counts: one above it by its density, any other by the probability of staying
        below. So fits with different thresholds are scored on the same events, as in Northrop,
        Attalides and Jonathan (2017).
        """
        problem = self.fit.problem
        fraction = self.fit.posterior["tail_fraction"].ravel()
        high = problem.exceedances > validation
        with np.errstate(divide="ignore"):
            log_below = np.log1p(-fraction * self.fit.law.tail.sf(validation).ravel())
        score = 0.0
        if count := problem.body.size:
            score = count * self._left_out(np.log1p(-fraction), log_below, count)
        for chosen, is_high in ((high, True), (~high, False)):
            for density, weight in self._log_densities(chosen):
                fitted = density + np.log(fraction)
                score += weight * self._left_out(fitted, fitted if is_high else log_below, weight)
        return score


def check_scores(scorers: Sequence[LeaveOneOut]) -> tuple[Finding, Finding]:
    """Say whether scores that were compared with each other are reliable."""
    k = max(scorer.pareto_k for scorer in scorers)
    # A fit's largest loss often sways it, and that one term seldom changes a ranking.
    is_swayed = any(scorer.swayed > _MOST_SWAYING for scorer in scorers)
    swayed = (
        f"Cross-validation is unreliable here, because single losses sway the fits (Pareto k up to "
        f"{k:.2f}). Do not rest a choice of threshold or family on it."
    )
    coarse = (
        "Cross-validation ran on a compressed sample whose likelihood is not quite that of the "
        "losses. Do not rest a choice of threshold or family on a small difference."
    )
    is_coarse = not all(scorer.is_faithful for scorer in scorers)
    return judged("pareto_k", is_swayed, swayed, k), judged("compression", is_coarse, coarse)
