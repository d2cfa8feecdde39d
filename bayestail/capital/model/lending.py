"""Default priors that pooled cells take from the whole book."""

import dataclasses
import math

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit

from bayestail._errors import InputError
from bayestail.inference.priors.prior import Prior
from bayestail.inference.problem.problem import FEWEST_EXCEEDANCES, Problem

# The exceedances that the prior of a tail fraction may hold; Jeffreys's holds the most.
_PRIOR_EXCEEDANCES = np.geomspace(0.05, 0.5, 8)


def lend_scale(problems: dict[str, Problem], borrowers: list[str]) -> dict[str, Problem]:
    """Centre the default prior of σ of the thinnest borrowers on what all cells show.

    One or two excesses say too little about their own scale, which is taken to follow the
    threshold.
    """
    units = {name: problem.threshold for name, problem in problems.items()}
    if min(units.values()) == 0:
        units = dict.fromkeys(units, 1.0)
    excesses = np.concatenate([(p.known - p.threshold) / units[n] for n, p in problems.items()])
    if np.unique(excesses).size < FEWEST_EXCEEDANCES:
        if not any(problems[name].needs_losses for name in borrowers):
            return problems
        raise InputError(
            f"Too few exceedances: all cells together have {np.unique(excesses).size} distinct "
            f"ones, and a fit needs at least {FEWEST_EXCEEDANCES}. Lower the thresholds."
        )
    lent = dict(problems)
    for name in borrowers:
        problem = problems[name]
        prior = Prior("LogNormal", mu=math.log(np.median(excesses) * units[name]), sigma=1)
        scales = {p.name for p in problem.law.parameters if p.is_amount and p.default_prior}
        if problem.exceedances.size < FEWEST_EXCEEDANCES:
            pinned = dict.fromkeys(scales - problem.stated_priors.keys(), prior)
            lent[name] = dataclasses.replace(problem, pinned_priors=pinned)
    return lent


def lend_tail_fraction(problems: dict[str, Problem]) -> dict[str, Problem]:
    """Centre the default prior of the tail fraction so that the cells' exceedances add up.

    Jeffreys's prior would add half an exceedance to every cell, and so dozens to a book of thin
    ones. This one adds a half to the whole book, and is weaker the more the cells differ.
    """
    lent = {
        n: p for n, p in problems.items() if p.has_body and "tail_fraction" not in p.stated_priors
    }
    sizes = np.array([problem.losses.size for problem in lent.values()])
    counts = np.array([problem.exceedances.size for problem in lent.values()])
    if len(lent) < 2:
        return problems

    def matching_beta(alpha: float) -> float:
        def surplus(log_odds: float) -> float:
            means = (counts + alpha) / (sizes + alpha / expit(log_odds))
            return float(sizes @ means - counts.sum() - alpha)

        # Where most losses are exceedances, even the weakest prior adds too few.
        return alpha * math.exp(-(brentq(surplus, -40, 0) if surplus(0) > 0 else 0))

    pairs = [(alpha, matching_beta(alpha)) for alpha in _PRIOR_EXCEEDANCES]
    alpha, beta = max(pairs, key=lambda pair: stats.betabinom.logpmf(counts, sizes, *pair).sum())
    prior = {"tail_fraction": Prior("Beta", alpha=float(f"{alpha:.4g}"), beta=float(f"{beta:.4g}"))}
    return problems | {
        name: dataclasses.replace(problem, pinned_priors={**problem.pinned_priors, **prior})
        for name, problem in lent.items()
    }
