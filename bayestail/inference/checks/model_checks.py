"""Do the data, rather than the assumptions, carry the result?"""

from collections.abc import Iterator

import numpy as np

from bayestail._arguments import Floats
from bayestail._findings import Finding, judged
from bayestail._formatting import counted, format_amount, format_level, format_share
from bayestail.data.provenance import reading_findings
from bayestail.inference.priors.prior import SampledPrior
from bayestail.inference.priors.restricted import RestrictedPrior
from bayestail.inference.problem.problem import BOUND_MARGIN
from bayestail.inference.problem.threshold import ENOUGH_EXCEEDANCES
from bayestail.inference.record import FitRecord, law_of_draws

BOUND_CODES = ("bound_cut", "bound_unlearnt", "bound_near_largest", "bound_unused", "infinite_mean")
_LEAST_BOUND_SHIFT = 0.2
_LEAST_BOUND_EFFECT = 0.1


def check_sample(fit: FitRecord) -> Iterator[Finding]:
    """Look at how many exceedances there are, and for slips in the input."""
    problem = fit.problem
    yield from (*reading_findings(problem.provenance), *problem.of_threshold)
    yield judged(
        "few_exceedances",
        fit.n_exceedances < ENOUGH_EXCEEDANCES,
        f"With only {counted(fit.n_exceedances, 'exceedance')}, the result leans on the "
        f"{'judgements and ' * bool(problem.judgements)}priors. Try other priors, or a lower "
        "threshold.",
        fit.n_exceedances,
    )
    yield judged(
        "threshold_as_share",
        0.5 <= problem.threshold < 1 and problem.losses.min() > 10,
        f"The threshold {problem.threshold:g} is an amount, and far below every loss. For a "
        f"percentile, write '{format_level(problem.threshold)}'.",
    )
    # A limit is a round amount in the money of the day.
    amounts, is_known = problem.book.used.amounts[problem.split.is_exceedance], ~problem.is_censored
    largest = amounts.max(initial=0)
    repeats = int((amounts[is_known] == largest).sum())
    # Among round amounts, the largest is shared like its neighbours.
    beside = (amounts == amounts.max(where=amounts < largest, initial=0)).sum()
    yield judged(
        "unmarked_limit",
        repeats >= 3 and (beside < 2 or repeats > 3 * beside),
        f"{repeats:,} losses equal the largest, {format_amount(largest)}. If that is a "
        "policy or reporting limit, mark them as censored, or the tail will look too light.",
        repeats,
    )


def _pressed_limit(prior: RestrictedPrior, draws: Floats) -> float | None:
    """Find a limit of the prior against which the data push the posterior."""
    ordered = np.sort(draws, axis=None)
    low, middle, high = ordered[[ordered.size // 20, ordered.size // 2, -1 - ordered.size // 20]]
    for limit, edge in ((prior.lower, low), (prior.upper, high)):
        if np.isinf(limit) or (prior.parameter.is_log and limit == 0):
            continue
        at_limit, at_edge, at_middle = prior.parameter.on_own_scale([limit, edge, middle], np)
        # The ratio is 0.1 or less if the density does not fall towards the limit, and 0.25 for a
        # normal that is two standard deviations clear of it.
        if abs(at_edge - at_limit) <= 0.15 * abs(at_middle - at_limit):
            below = float(prior.cdf(edge))
            if (below if limit == prior.lower else 1 - below) < 0.025:
                return limit
    return None


def check_prior_limits(fit: FitRecord) -> Iterator[Finding]:
    """Look for a posterior that piles up against a limit of its prior."""
    pressed = []
    for name, prior in fit.problem.priors.items():
        # What the data hardly moved, they did not press.
        is_unmoved = name == "upper_bound" and (fit.upper_bound_shift or 0) < _LEAST_BOUND_SHIFT
        # No loss can press H against a floor that a judged amount sets.
        is_unmoved |= name == "upper_bound" and fit.problem.highest > fit.problem.largest
        # A thin cell's pooled shape is as wide as the others make it, down to its floor.
        is_pooled = fit.problem.in_joint_model and isinstance(prior.prior, SampledPrior)
        if (
            not (is_unmoved or (is_pooled and fit.n_exceedances < ENOUGH_EXCEEDANCES))
            and (limit := _pressed_limit(prior, fit.posterior[name])) is not None
        ):
            remedy = "Widen the prior."
            if limit == prior.parameter.floor:
                remedy = "The losses stop sooner than this model allows: try another family."
            pressed.append(
                f"The posterior of {name} is pressed against a limit of its prior, "
                f"{format_amount(limit)}, which then decides the result. {remedy}"
            )
    yield judged("prior_limit", pressed, " ".join(pressed), len(pressed))


def _effect_of_bound(fit: FitRecord) -> float:
    """Measure how far the ends of H's band move the highest ES, other things at their medians."""
    values = {name: np.full(2, np.median(draws)) for name, draws in fit.posterior.items()}
    values["upper_bound"] = np.quantile(fit.posterior["upper_bound"], [0.05, 0.95])
    low, high = law_of_draws(fit.problem, values).risk(max(fit.settings.levels))[1]
    return float(abs(high / low - 1))


def check_bound(fit: FitRecord) -> Iterator[Finding]:
    """Say what the upper bound, or the lack of one, does to the result."""
    problem = fit.problem
    if (shift := fit.upper_bound_shift) is not None:
        prior = problem.priors["upper_bound"]
        yield judged(
            "bound_cut",
            prior.mass < 0.99,
            f"{format_share(1 - prior.mass)} of the prior of the upper bound H was cut off, "
            f"because H must be at least {format_amount(prior.parameter.floor)}, 1% above the "
            f"largest {'loss' if problem.highest == problem.largest else 'judged amount'}. Check "
            "that what is left is what you believe.",
            1 - prior.mass,
        )
        yield judged(
            "bound_unlearnt",
            shift < _LEAST_BOUND_SHIFT and _effect_of_bound(fit) > _LEAST_BOUND_EFFECT,
            "The data say little about the upper bound H: its posterior moved only "
            f"{format_share(shift)} from its prior. Whatever depends on H, above all the "
            "shadow mean and ES, reflects that prior, so be ready to justify it.",
            shift,
        )
    elif bound := problem.constants.get("upper_bound"):
        yield judged(
            "bound_near_largest",
            fit.n_losses
            and bound < BOUND_MARGIN * problem.largest
            and not problem.law.atom_at_bound,
            "The upper bound H is within 1% of the largest loss, so the fit all but rules out a "
            "new record. H should be the largest loss that is possible, not the largest seen.",
            problem.largest / bound,
        )
    else:
        unused = f"The {problem.law.family} family has no bound, so upper_bound was not used."
        yield judged("bound_unused", problem.upper_bound is not None, unused)
        share = float(np.isinf(fit.posterior["shadow_mean"]).mean())
        yield judged(
            "infinite_mean",
            share,
            f"The mean and ES are infinite in {format_share(share)} of the draws, those with "
            "xi ≥ 1. For finite figures, give an upper bound and a family that has one.",
            share,
        )
