"""Reasons to distrust a fit, in plain words."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.stats import ks_2samp

from bayestail._checks import Floats
from bayestail._formatting import counted, format_amount, format_level, format_share
from bayestail.inference import direct
from bayestail.inference.intervals import convergence
from bayestail.inference.problem import BOUND_MARGIN, Problem
from bayestail.inference.restricted import RestrictedPrior
from bayestail.inference.settings import Draws, Settings
from bayestail.inference.threshold import ENOUGH_EXCEEDANCES

_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400
_LEAST_BOUND_SHIFT = 0.2


def sampling_cautions(draws: Draws) -> Iterator[str]:
    """Check that the chains explored the posterior."""
    if "diverging" in draws.statistics:
        if divergences := int(draws.statistics["diverging"].sum()):
            yield (
                f"The sampler had {counted(divergences, 'divergence')}, so it may have missed part "
                "of the posterior. Try sampler='direct', or narrower priors."
            )
        figures = {name: convergence(values) for name, values in draws.parameters.items()}
        sizes = {
            name: np.nan_to_num(min(f["ess_bulk"], f["ess_tail"])) for name, f in figures.items()
        }
        r_hats = {name: np.nan_to_num(f["r_hat"]) for name, f in figures.items()}
        if r_hats[worst := max(r_hats, key=r_hats.__getitem__)] > _HIGHEST_R_HAT:
            yield (
                f"The chains disagree about {worst} (R-hat {r_hats[worst]:.3f}, above "
                f"{_HIGHEST_R_HAT}), so the bands are unreliable. Raise draws and tune."
            )
    else:
        sizes = {name: values.size for name, values in draws.parameters.items()}
    if sizes[worst := min(sizes, key=sizes.__getitem__)] < _LEAST_ESS:
        yield (
            f"The effective sample size (ESS) of {worst} is {sizes[worst]:.0f}, below "
            f"{_LEAST_ESS}, so the ends of the bands are noisy. Raise draws."
        )


def second_opinion(problem: Problem, settings: Settings, draws: Draws) -> Iterator[str]:
    """Check NUTS against the direct sampler where H is uncertain.

    That posterior can have a second mode at the largest loss, which R-hat may not reveal.
    """
    if settings.sampler != "nuts" or "upper_bound" not in draws.parameters:
        return
    try:
        independent = direct.sample(
            problem, Settings(draws=4000, chains=1, random_seed=settings.random_seed)
        )
    except direct.UnservedError:
        return
    bounds = draws.parameters["upper_bound"]
    gap = ks_2samp(
        bounds.ravel(), independent.parameters["upper_bound"][0], method="asymp"
    ).statistic
    # Kolmogorov's statistic exceeds 2.5 by chance less than once in 100,000 times.
    if gap > 2.5 * np.sqrt(1 / convergence(bounds)["ess_bulk"] + 1 / 4000):
        yield (
            "NUTS and the direct sampler disagree about the upper bound H, so the chains have "
            "probably missed a mode. Use sampler='direct'."
        )


def distance_from_prior(prior: RestrictedPrior, draws: Floats) -> float:
    """Measure the largest gap between the prior and the posterior CDF: 0 if they coincide."""
    shares = prior.cdf(np.sort(draws, axis=None))
    return float(np.abs(shares - (np.arange(shares.size) + 0.5) / shares.size).max())


def _pressed_limit(name: str, prior: RestrictedPrior, draws: Floats) -> float | None:
    """Find a limit of the prior against which the data push the posterior."""
    ordered = np.sort(draws, axis=None)
    low, middle, high = ordered[[ordered.size // 20, ordered.size // 2, -1 - ordered.size // 20]]
    for limit, edge in ((prior.lower, low), (prior.upper, high)):
        if np.isinf(limit) or (name != "xi" and limit == 0):
            continue
        at_limit, at_edge, at_middle = (
            np.log([limit, edge, middle]) if name != "xi" else (limit, edge, middle)
        )
        # The ratio is 0.1 or less if the density does not fall towards the limit, and 0.25 for a
        # normal that is two standard deviations clear of it.
        if abs(at_edge - at_limit) <= 0.15 * abs(at_middle - at_limit):
            below = float(prior.cdf(edge))
            if (below if limit == prior.lower else 1 - below) < 0.025:
                return limit
    return None


def model_cautions(problem: Problem, posterior: Mapping[str, Floats]) -> Iterator[str]:
    """Check that the data, rather than the assumptions, carry the result."""
    yield from problem.provenance.get("warnings", ())
    count = problem.exceedances.size
    if count < ENOUGH_EXCEEDANCES:
        yield (
            f"With only {counted(count, 'exceedance')}, the result leans on the priors. "
            "Try other priors, or a lower threshold."
        )
    yield from shape_cautions(problem, posterior)
    yield from bound_cautions(problem, posterior)


def shape_cautions(problem: Problem, posterior: Mapping[str, Floats]) -> Iterator[str]:
    """Look for signs that the family or a prior does not suit the losses."""
    if 0.5 <= problem.threshold < 1 and problem.losses.min() > 10:
        yield (
            f"The threshold {problem.threshold:g} is an amount, and far below every loss. For a "
            f"percentile, write '{format_level(problem.threshold)}'."
        )
    repeats = int((problem.exceedances[~problem.is_limit] == problem.largest).sum())
    if repeats >= 3:
        yield (
            f"{repeats:,} losses equal the largest, {format_amount(problem.largest)}. If that is a "
            "policy or reporting limit, mark them as censored, or the tail will look too light."
        )
    for name, prior in problem.priors.items():
        if (limit := _pressed_limit(name, prior, posterior[name])) is not None:
            remedy = "Widen the prior."
            if limit == prior.floor:
                remedy = (
                    "The losses seem to stop sooner than this model allows: try another family."
                )
            yield (
                f"The posterior of {name} is pressed against a limit of its prior, "
                f"{format_amount(limit)}, which then decides the result. {remedy}"
            )


def bound_cautions(problem: Problem, posterior: Mapping[str, Floats]) -> Iterator[str]:
    """Say what the upper bound, or the lack of one, does to the result."""
    if prior := problem.priors.get("upper_bound"):
        if prior.mass < 0.99:
            yield (
                f"{format_share(1 - prior.mass)} of the prior of the upper bound H was cut off, "
                f"because H must be at least {format_amount(prior.floor)}, 1% above the largest "
                "loss. Check that what is left is what you believe."
            )
        if (shift := distance_from_prior(prior, posterior["upper_bound"])) < _LEAST_BOUND_SHIFT:
            yield (
                "The data say little about the upper bound H: its posterior moved only "
                f"{format_share(shift)} from its prior. Whatever depends on H, above all the "
                "shadow mean and ES, reflects that prior, so be ready to justify it."
            )
    elif bound := problem.constants.get("upper_bound"):
        if bound < BOUND_MARGIN * problem.largest and not problem.law.atom_at_bound:
            yield (
                "The upper bound H is within 1% of the largest loss, so the fit all but rules "
                "out a new record. H should be the largest loss that is possible, not the "
                "largest seen."
            )
    else:
        if problem.upper_bound is not None:
            yield f"The {problem.law.family} family has no bound, so upper_bound was not used."
        if share := float(np.isinf(posterior["shadow_mean"]).mean()):
            yield (
                f"The mean and ES are infinite in {format_share(share)} of the draws, those with "
                "xi ≥ 1. For finite figures, give an upper bound and a family that has one."
            )
