"""Where each parameter may lie, and where a sampler should start."""

import math
from typing import Any

import numpy as np

from bayestail.inference.problem.problem import Problem


def range_of(problem: Problem, name: str, values: dict[str, Any]) -> tuple[Any, float]:
    """Give the lower and upper end of a parameter's range, given those sampled before it.

    A sampler that keeps to this range never meets a likelihood of zero.
    """
    prior = problem.priors[name]
    uppers = {key: each.upper for key, each in problem.priors.items() if math.isfinite(each.upper)}
    with np.errstate(divide="ignore", invalid="ignore"):
        support = problem.law.formulas_of.support_lower(
            np, name, problem.constants | values, uppers, np.float64(problem.reached)
        )
    return prior.lower if support is None else np.maximum(prior.lower, support), prior.upper


def move_inside(problem: Problem, wanted: dict[str, Any]) -> dict[str, Any]:
    """Move values that are out of range to a point a little inside it."""
    values: dict[str, Any] = {}
    for name, prior in problem.priors.items():
        lower, upper = range_of(problem, name, values)
        unit = np.maximum(lower, wanted[name]) if prior.parameter.is_log else 1.0
        step = 0.1 * np.minimum(upper - lower, unit)
        inside = np.where(wanted[name] >= upper, upper - step, wanted[name])
        values[name] = np.where(wanted[name] <= lower, lower + step, inside)
    return values


def rough_estimate(problem: Problem) -> dict[str, float]:
    """Take each parameter's own guess from the excesses, or else the median of its prior."""
    has_spread = problem.exceedances.size >= 2
    estimate = {}
    for name, prior in problem.priors.items():
        start = prior.parameter.start
        estimate[name] = start(problem.excesses) if start and has_spread else prior.median
    return estimate


def to_unbounded(value: Any, lower: Any, upper: Any) -> Any:
    """Map a range to the real line as PyMC's interval transform does."""
    return np.log(value - lower) - np.log(np.where(np.isfinite(upper), upper - value, 1.0))
