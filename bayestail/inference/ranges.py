"""Where each parameter may lie, and where a sampler should start."""

import math
from typing import Any

import numpy as np

from bayestail.inference.problem import Problem
from bayestail.tails.law import TailLaw


def support_wall(
    xp: Any, law: type[TailLaw], name: str, values: dict[str, Any], largest: Any, xi_upper: Any
) -> Any:
    """Give the value of a parameter below which the largest loss is impossible, if any.

    For ξ < 0 the tail ends at an excess of −σ/ξ. A sampler that keeps ξ above that wall never
    hits it. σ has a wall only if the prior leaves ξ no room otherwise. `values` holds the
    constants and the parameters sampled before this one; `xi_upper` is the upper end of ξ's
    prior if that is negative, and otherwise None.
    """
    if name == "upper_bound" or law.xi_floor >= 0:
        return -math.inf
    known = {"xi": None, "sigma": None} | values
    widest = law.formulas_of(xp, **{key: known[key] for key in law.parameter_names}).excess(largest)
    if name == "xi":
        return -values["sigma"] / widest
    return -math.inf if xi_upper is None else -xi_upper * widest


def range_of(problem: Problem, name: str, values: dict[str, Any]) -> tuple[Any, float]:
    """Give the lowest and highest value of a parameter, given those sampled before it."""
    prior, xi = problem.priors[name], problem.priors["xi"]
    xi_upper = xi.upper if xi.upper < 0 else None
    with np.errstate(divide="ignore"):
        largest = np.float64(problem.largest)
        wall = support_wall(np, problem.law, name, problem.constants | values, largest, xi_upper)
    return np.maximum(prior.lower, wall), prior.upper


def move_inside(problem: Problem, wanted: dict[str, Any]) -> dict[str, Any]:
    """Move values that are out of range to a point a little inside it."""
    values: dict[str, Any] = {}
    for name in problem.priors:
        lower, upper = range_of(problem, name, values)
        step = 0.1 * np.minimum(
            upper - lower, 1.0 if name == "xi" else np.maximum(lower, wanted[name])
        )
        values[name] = np.where(
            wanted[name] <= lower,
            lower + step,
            np.where(wanted[name] >= upper, upper - step, wanted[name]),
        )
    return values


def rough_estimate(problem: Problem) -> dict[str, float]:
    """Match the median and the upper quartile of the excesses; H stays at its prior median."""
    if problem.exceedances.size < 2:
        return {name: prior.median for name, prior in problem.priors.items()}
    median = problem.median_excess
    rank = 3 * problem.exceedances.size // 4
    quartile = np.partition(problem.exceedances, rank)[rank] - problem.threshold
    xi = min(max(math.log2(max(quartile / median - 1, 1)), 0.05), 5)
    guess = {"xi": xi, "sigma": median * xi / (2**xi - 1)}
    return {name: guess.get(name) or prior.median for name, prior in problem.priors.items()}


def to_unbounded(value: Any, lower: Any, upper: Any) -> Any:
    """Map a range to the real line as PyMC's interval transform does."""
    return np.log(value - lower) - np.log(np.where(np.isfinite(upper), upper - value, 1.0))
