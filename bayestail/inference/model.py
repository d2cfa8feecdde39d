"""The PyMC model. Every number enters as data, so that one compilation serves many fits."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayestail._checks import Floats
from bayestail._errors import InputError
from bayestail.distributions.laws import DISTRIBUTIONS
from bayestail.inference.prior_kinds import KINDS
from bayestail.inference.prior_objects import create_variable
from bayestail.inference.priors import SampledPrior
from bayestail.inference.problem import Problem
from bayestail.inference.ranges import move_inside, rough_estimate, support_wall
from bayestail.inference.restricted import RestrictedPrior
from bayestail.tails.law import TailLaw


@dataclass(frozen=True)
class PriorShape:
    """What a compiled model fixes about a prior: everything but its numbers."""

    distribution: str
    has_upper: bool
    is_negative: bool

    @classmethod
    def of(cls, prior: RestrictedPrior) -> "PriorShape | SampledPrior":
        """Describe a prior. A user's own object has no shape apart from itself."""
        if isinstance(prior.prior, SampledPrior):
            return prior.prior
        return cls(prior.prior.distribution, math.isfinite(prior.upper), prior.upper < 0)


@dataclass(frozen=True)
class ModelShape:
    """What a compiled model fixes."""

    law: type[TailLaw]
    priors: tuple[tuple[str, PriorShape | SampledPrior], ...]
    has_censoring: bool

    @classmethod
    def of(cls, problem: Problem) -> "ModelShape":
        """Describe a problem."""
        priors = tuple((name, PriorShape.of(prior)) for name, prior in problem.priors.items())
        return cls(problem.law, priors, bool(problem.is_limit.any()))


def prior_data(name: str, prior: RestrictedPrior, start: Any) -> dict[str, Any]:
    """List the numbers of one prior under the names they have in the model."""
    if isinstance(prior.prior, SampledPrior):
        return {f"{name}_floor": prior.lower}
    numbers = {"start": start, "floor": prior.lower, "log_mass": math.log(prior.mass)}
    if math.isfinite(prior.upper):
        numbers["ceiling"] = prior.upper
    numbers |= {f"prior_{key}": value for key, value in prior.prior.parameters.items()}
    return {f"{name}_{key}": value for key, value in numbers.items()}


def model_numbers(problem: Problem) -> dict[str, Floats]:
    """List every number of the model by name, apart from the exceedances."""
    data = problem.constants | {"largest": problem.largest, "prior_power": problem.prior_power}
    start = move_inside(problem, rough_estimate(problem))
    for name, prior in problem.priors.items():
        data |= prior_data(name, prior, start[name])
    return {name: np.asarray(value, dtype=float) for name, value in data.items()}


def _stated_distribution(distribution: str, *parameters: Any) -> Any:
    if distribution == "LogUniform":
        return pm.CustomDist.dist(
            *parameters,
            dist=lambda low, high, size: pt.exp(
                pm.Uniform.dist(pt.log(low), pt.log(high), size=size)
            ),
        )
    named = dict(zip(KINDS[distribution].parameters, parameters, strict=True))
    return getattr(pm, distribution).dist(**named)


def restricted_variable(name: str, shape: PriorShape, data: dict[str, Any], wall: Any) -> Any:
    """Add a parameter that is sampled above the wall.

    The wall is an input that only the transform reads, so the prior is not renormalised by it.
    """
    floor = data[f"{name}_floor"]
    stated = partial(_stated_distribution, shape.distribution)

    def forward(*inputs: Any) -> Any:
        _, _, _, floor, _, _, *parameters, size = inputs
        return pm.Truncated.dist(stated(*parameters), lower=floor, size=size)

    def logp(value: Any, *inputs: Any) -> Any:
        _, _, _, floor, log_mass, power, *parameters = inputs
        density = power * (pm.logp(stated(*parameters), value) - log_mass)
        if name not in ("xi", "xi_mean"):
            density += (power - 1) * pt.log(value)
        return pt.where(value >= floor, density, -math.inf)

    def bounds(size: Any, lowest: Any, ceiling: Any, *rest: Any) -> tuple[Any, Any]:
        return lowest, ceiling if shape.has_upper else None

    return pm.CustomDist(
        name,
        floor if isinstance(wall, float) else pt.maximum(floor, wall),
        data.get(f"{name}_ceiling", math.inf),
        data[f"{name}_start"],
        floor,
        data[f"{name}_log_mass"],
        data.get(f"{name}_power", data["prior_power"]),
        *(data[f"{name}_prior_{key}"] for key in KINDS[shape.distribution].parameters),
        dist=forward,
        logp=logp,
        support_point=lambda rv, size, lowest, ceiling, start, *rest: start,
        default_transform=Interval(bounds_fn=bounds),
        class_name=f"Restricted{shape.distribution}",
    )


def _object_variable(name: str, prior: SampledPrior, floor: Any) -> Any:
    if prior.source is None:
        raise InputError(
            f"The prior of {name} ({prior.description}) is known only by its draws, because it was "
            "a Python object or part of a joint model. Give it again in `refit`."
        )
    variable = create_variable(prior.source, name)
    if variable.name != name:
        variable = pm.Deterministic(name, variable)
    pm.Potential(f"{name}_above_floor", pt.where(variable > floor, 0.0, -math.inf))
    return variable


def add_parameters(shape: ModelShape, data: dict[str, Any]) -> dict[str, Any]:
    """Add the parameters to the current model; return them with the constants."""
    values: dict[str, Any] = {
        name: data[name] for name in ("threshold", "upper_bound") if name in data
    }
    priors = dict(shape.priors)
    for name, prior in priors.items():
        if isinstance(prior, SampledPrior):
            values[name] = _object_variable(name, prior, data[f"{name}_floor"])
        else:
            xi_upper = data["xi_ceiling"] if getattr(priors["xi"], "is_negative", False) else None
            wall = support_wall(pt, shape.law, name, values, data["largest"], xi_upper)
            values[name] = restricted_variable(name, prior, data, wall)
    return values


def sampler_data(numbers: dict[str, Floats], known: Any, limits: Any) -> dict[str, Floats]:
    """Pack the numbers into one array: nutpie's compile time grows with the count of arrays."""
    packed = np.concatenate([values.ravel() for values in numbers.values()])
    return {"numbers": packed, "known": np.asarray(known), "limits": np.asarray(limits)}


def unpack(numbers: dict[str, Floats], packed: Any) -> dict[str, Any]:
    """Add the packed array to the current model and give its parts their names again."""
    array, data, position = pm.Data("numbers", packed), {}, 0
    for name, values in numbers.items():
        part = slice(position, position + values.size)
        data[name] = pt.specify_shape(array[part], values.shape) if values.ndim else array[position]
        position = part.stop
    return data


def add_compressed_likelihood(
    shape: ModelShape, values: dict[str, Any], arrays: dict[str, Floats]
) -> None:
    """Add the likelihood of weighted losses to the current model."""
    formulas = shape.law.formulas_of(
        pt, **{name: values[name] for name in shape.law.parameter_names}
    )
    terms = {"known": formulas.logpdf} | (
        {"limits": formulas.log_reach} if shape.has_censoring else {}
    )
    for name, formula in terms.items():
        sample = pm.Data(name, arrays[name])
        pm.Potential(f"{name}_likelihood", (sample[1] * formula(sample[0])).sum())


def sampler_model(shape: ModelShape, numbers: dict[str, Floats], arrays: dict[str, Floats]) -> Any:
    """Build the model that NUTS runs: `full_model` with its exceedances compressed."""
    with pm.Model(model=None, check_bounds=False) as model:
        values = add_parameters(shape, unpack(numbers, arrays["numbers"]))
        add_compressed_likelihood(shape, values, arrays)
    return model


def full_model(problem: Problem) -> Any:
    """Build the model for users, in which every exceedance is observed."""
    shape, distribution = ModelShape.of(problem), DISTRIBUTIONS[problem.law]
    # A law's own atom covers the losses that lie on its bound.
    censored = problem.is_limit & (problem.exceedances != problem.constants.get("upper_bound"))
    with pm.Model(model=None) as model:
        data = {name: pm.Data(name, value) for name, value in model_numbers(problem).items()}
        values = add_parameters(shape, data)
        parameters = {name: values[name] for name in problem.law.parameter_names}
        distribution("loss", **parameters, observed=problem.exceedances[~censored])
        if censored.any():
            limits = problem.exceedances[censored]
            pm.Censored(
                "censored_loss", distribution.dist(**parameters), None, limits, observed=limits
            )
        if problem.tail_fraction_posterior:
            # The counts are folded into the Beta: a second observed variable would confuse LOO.
            pm.Beta("tail_fraction", *problem.tail_fraction_posterior)
    return model
