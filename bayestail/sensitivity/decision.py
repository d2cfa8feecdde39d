"""How far the prior of the shape has to move before a decision changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayestail._errors import unknown_choice
from bayestail.inference.priors.prior import Prior
from bayestail.inference.priors.restricted import RestrictedPrior
from bayestail.sensitivity.outcomes import Outcome, run_scenario
from bayestail.sensitivity.scenarios import with_priors
from bayestail.sensitivity.subjects import Subject
from bayestail.tails.law import shape_of

BREAK_EVEN = "the prior at which the decision turns"
_LOCATIONS = {
    "Normal": ("mu",),
    "StudentT": ("mu",),
    "Laplace": ("mu",),
    "Logistic": ("mu",),
    "Cauchy": ("alpha",),
    "Uniform": ("lower", "upper"),
    "TruncatedNormal": ("mu", "lower", "upper"),
}
# In standard deviations of the prior. Further out it has no mass left, or means nothing.
_STEPS = (1, 2, 3, 4, 8, 16)
_MOST_REFINEMENTS = 5
_MOST_UNDER_FLOOR = 4
# A median this near the amount is within the Monte Carlo error of most studies.
_NEAR = 0.005


@dataclass(frozen=True)
class Decision:
    """The claim that a measure is under an amount.

    The prior's centre has to move by `shift` for the median to cross it. That is NaN if it does not
    cross within `reach`, the furthest move that could be tried. `spread` is the prior's standard
    deviation, and NaN if the cells differ in it.
    """

    amount: float
    measure: str
    shift: float = math.nan
    reach: float = 0.0
    spread: float = math.nan

    def as_group(self) -> xr.Dataset:
        """Lay it out for storage."""
        return xr.Dataset(attrs=vars(self))


def _centre_and_spread(prior: RestrictedPrior) -> tuple[float, float]:
    stated = prior.prior
    if isinstance(stated, Prior) and stated.distribution == "Normal":
        return stated.parameters["mu"], stated.parameters["sigma"]
    return prior.centre_and_spread


def shifted(prior: RestrictedPrior, shift: float) -> Prior:
    """Move a prior. One that has no location gives way to the normal of its centre and width."""
    stated, (centre, spread) = prior.prior, _centre_and_spread(prior)
    # A narrow prior in one cell waits under its floor while those of the others move on.
    shift = max(shift, min(prior.parameter.floor - _MOST_UNDER_FLOOR * spread - centre, 0))
    if isinstance(stated, Prior) and (moving := _LOCATIONS.get(stated.distribution)):
        moved = {name: x + shift * (name in moving) for name, x in stated.parameters.items()}
        return Prior(stated.distribution, **moved)
    return Prior("Normal", mu=centre + shift, sigma=spread)


def break_even(
    subject: Subject, baseline: Outcome, decision: Decision
) -> tuple[Decision, list[Outcome]]:
    """Move the prior in all cells until the median crosses; also give the refit at that point."""
    if decision.measure not in baseline.measures:
        raise unknown_choice("decision_measure", decision.measure, baseline.measures)
    shape = shape_of(next(iter(subject.problems.values())).law).name
    priors = {cell: problem.priors[shape] for cell, problem in subject.problems.items()}
    spreads = [_centre_and_spread(each)[1] for each in priors.values()]
    unit, spread = float(np.median(spreads)), float(spreads[0]) if not np.ptp(spreads) else math.nan

    def gap(outcome: Outcome) -> float:
        median = np.median(outcome.measures.get(decision.measure, np.nan))
        return float(np.log(np.clip(median / decision.amount, 1e-6, 1e6)))

    def attempt(shift: float) -> Outcome:
        moved = {cell: {shape: shifted(prior, shift)} for cell, prior in priors.items()}
        return run_scenario(subject, {}, with_priors("decision", BREAK_EVEN, moved))

    # A heavier tail mostly raises a measure, but one below the bulk of the losses may fall.
    start, reach = gap(baseline), 0.0
    for direction in (1, -1) if start < 0 else (-1, 1):
        near = 0.0, start
        for step in _STEPS:
            shift = direction * step * unit
            if math.isnan(found := gap(attempt(shift))) or found == near[1]:
                break
            reach = shift if reach * direction >= 0 else reach
            if found * start <= 0:
                shift, outcome = _refined(near, (shift, found), attempt, gap)
                return replace(decision, shift=shift, reach=shift, spread=spread), [outcome]
            near = shift, found
            if direction * start > 0 and abs(found) > abs(start):
                break
        if abs(near[1]) < abs(start):
            break
    return replace(decision, reach=reach, spread=spread), []


def _refined(
    near: tuple[float, float],
    far: tuple[float, float],
    attempt: Callable[[float], Outcome],
    gap: Callable[[Outcome], float],
) -> tuple[float, Outcome]:
    """Close in by false position. Each step is a refit with noise, so few are worth taking."""
    tried = []
    for _ in range(_MOST_REFINEMENTS):
        shift = near[0] + (far[0] - near[0]) * near[1] / (near[1] - far[1] or 1)
        found = gap(outcome := attempt(shift))
        tried.append((abs(found), shift, outcome))
        if not abs(found) > _NEAR:
            break
        # Halving the end that stays keeps a curved function from holding it for ever.
        if found * near[1] > 0:
            near, far = (shift, found), (far[0], far[1] / (1 + (len(tried) > 1)))
        else:
            near, far = (near[0], near[1] / (1 + (len(tried) > 1))), (shift, found)
    return min(tried, key=lambda each: each[0])[1:]
