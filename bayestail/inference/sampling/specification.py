"""A model as a form, which a compilation fixes, and numbers, which can change without one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail.inference.priors.prior import SampledPrior
from bayestail.inference.priors.restricted import RestrictedPrior
from bayestail.inference.problem.joint import JointProblem
from bayestail.inference.problem.problem import Problem
from bayestail.inference.problem.ranges import move_inside, range_of, rough_estimate, to_unbounded
from bayestail.inference.problem.terms import Term, Terms
from bayestail.tails.law import TailLaw


@dataclass(frozen=True)
class PriorForm:
    """Everything about a prior but its numbers. A user's own object has no form but itself."""

    name: str
    distribution: str | SampledPrior
    is_log: bool
    has_upper: bool

    @classmethod
    def of(cls, name: str, prior: RestrictedPrior) -> "PriorForm":
        """Describe a prior."""
        stated = prior.prior
        distribution = stated if isinstance(stated, SampledPrior) else stated.distribution
        return cls(name, distribution, prior.parameter.is_log, math.isfinite(prior.upper))


@dataclass(frozen=True)
class Specification:
    """All that the PyMC model is built from, apart from the terms of the likelihood.

    `start` is on the unbounded scale. In a joint model, numbers by cell are arrays.
    """

    law: type[TailLaw]
    priors: tuple[PriorForm, ...]
    numbers: dict[str, Floats]
    start: dict[str, Any]
    hyperpriors: tuple[PriorForm, ...] = ()

    def form(self, terms: Terms) -> tuple[Any, ...]:
        """Give what two models must have in common to share a compilation."""
        shapes = tuple(values.shape for values in self.numbers.values())
        return self.law, self.priors, self.hyperpriors, shapes, tuple(t.formula for t in terms)

    def arrays(self, terms: Terms) -> dict[str, Floats]:
        """Pack the numbers into few arrays: nutpie's compile time grows with their count."""
        packed = np.concatenate([values.ravel() for values in self.numbers.values()])
        return {"numbers": packed} | {t.formula: np.stack([t.weights, *t.arguments]) for t in terms}


def _prior_numbers(name: str, prior: RestrictedPrior, start: Any) -> dict[str, Floats]:
    numbers = {"lower": prior.lower}
    if not isinstance(prior.prior, SampledPrior):
        numbers |= {"start": start, "log_mass": math.log(prior.mass)}
        numbers |= {"upper": prior.upper} if math.isfinite(prior.upper) else {}
        numbers |= {f"prior_{key}": value for key, value in prior.prior.parameters.items()}
    return {f"{name}_{key}": np.array(value, float) for key, value in numbers.items()}


def specify(problem: Problem) -> Specification:
    """Specify the model of one sample."""
    powers = {"prior_power": problem.prior_power, "likelihood_power": problem.likelihood_power}
    scalars = problem.constants | {"largest": problem.reached} | powers
    numbers = {name: np.array(value, float) for name, value in scalars.items()}
    start = move_inside(problem, rough_estimate(problem))
    for name, prior in problem.priors.items():
        numbers |= _prior_numbers(name, prior, start[name])
    forms = tuple(PriorForm.of(name, prior) for name, prior in problem.priors.items())
    unbounded = {n: to_unbounded(x, *range_of(problem, n, start)) for n, x in start.items()}
    return Specification(problem.law, forms, numbers, unbounded)


def specify_jointly(joint: JointProblem) -> Specification:
    """Specify the model of several cells."""
    cells = [specify(problem) for problem in joint.problems]
    if any(isinstance(form.distribution, SampledPrior) for cell in cells for form in cell.priors):
        raise InputError(
            "Pooled cells, and cells that share an uncertain H, need priors given as text or as "
            "Prior."
        )
    if len({cell.priors for cell in cells}) > 1:
        raise InputError(
            "Pooled cells need upper bounds of one kind: all amounts, or all priors of the same "
            "distribution. Change them, or pass pooling=False."
        )
    top = cells[joint.top]
    numbers = {name: np.array([cell.numbers[name] for cell in cells]) for name in top.numbers}
    start: dict[str, Any] = {name: np.array([c.start[name] for c in cells]) for name in top.start}
    # A cell with no exceedance has no limit of support, and its formula must not divide by zero.
    numbers["largest"] = np.maximum(numbers["largest"], numbers["threshold"] * (1 + 1e-9) + 1e-100)
    shared = ("prior_power", "upper_bound") if joint.shares_bound else ("prior_power",)
    numbers |= {name: value for name, value in top.numbers.items() if name.startswith(shared)}
    start |= {name: value for name, value in top.start.items() if name in shared}
    if not joint.hyperpriors:
        return Specification(top.law, top.priors, numbers, start)
    for name, prior in joint.hyperpriors.items():
        numbers |= _prior_numbers(name, prior, prior.median)
        start[name] = to_unbounded(prior.median, prior.lower, prior.upper)
    shape = joint.shape.name
    numbers[f"{shape}_lower"] = np.full(len(cells), joint.shape.floor)
    # About what each cell knows of its shape: one exceedance of a Pareto law has 1/(1 + ξ)².
    counts = np.array([problem.exceedances.size for problem in joint.problems])
    typical = np.average(numbers[f"{shape}_start"], weights=counts)
    numbers[f"{shape}_start"] = (counts * numbers[f"{shape}_start"] + 30 * typical) / (counts + 30)
    numbers[f"{shape}_information"] = counts / (1 + np.abs(numbers[f"{shape}_start"])) ** 2
    start[f"{shape}_offset"] = np.zeros(len(cells))
    pooled = replace(top.priors[-1], distribution="Normal", has_upper=False)
    hyperpriors = tuple(PriorForm.of(name, prior) for name, prior in joint.hyperpriors.items())
    return Specification(top.law, (*top.priors[:-1], pooled), numbers, start, hyperpriors)


def side_by_side(cells: Sequence[Terms], thresholds: Floats) -> Terms:
    """Join the cells' terms as (point, cell), padding with the threshold at no weight."""
    joined = []
    for formula in sorted({term.formula for terms in cells for term in terms}):
        own = {i: t for i, terms in enumerate(cells) for t in terms if t.formula == formula}
        weights = np.zeros((max(term.points.size for term in own.values()), len(cells)))
        points = weights + thresholds
        widths = weights + max(term.arguments[-1].max() for term in own.values())
        for cell, term in own.items():
            for joint, values in zip(
                (weights, points, widths), (term.weights, *term.arguments), strict=False
            ):
                joint[: values.size, cell] = values
        has_widths = any(term.widths is not None for term in own.values())
        joined.append(Term(formula, points, weights, widths=widths if has_widths else None))
    return joined
