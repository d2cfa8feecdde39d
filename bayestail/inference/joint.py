"""One PyMC model for several cells, which share H, pool ξ, or both."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.dist_math import normal_lccdf
from scipy.special import ndtr, ndtri

from bayestail._checks import Floats, child_seed
from bayestail._errors import InputError
from bayestail.inference import model, nuts
from bayestail.inference.compression import CompressedSample
from bayestail.inference.model import ModelShape, PriorShape
from bayestail.inference.priors import Prior, SampledPrior
from bayestail.inference.problem import Problem
from bayestail.inference.ranges import to_unbounded
from bayestail.inference.restricted import RestrictedPrior
from bayestail.inference.settings import Draws, Settings

_POOLED_XI = PriorShape("Normal", has_upper=False, is_negative=False)
# A draw is cheap to sample and dear to aggregate, so only one in this many is kept.
_THINNING = 4


def _thinned(draws: Draws, names: list[str]) -> Draws:
    statistics = {name: values[:, ::_THINNING].copy() for name, values in draws.statistics.items()}
    diverging = draws.statistics["diverging"]
    statistics["diverging"] = diverging.reshape(len(diverging), -1, _THINNING).any(axis=-1)
    return Draws(
        {name: draws.parameters[name][:, ::_THINNING].copy() for name in names}, statistics
    )


def _common_shape(problems: Sequence[Problem]) -> ModelShape:
    shapes = [ModelShape.of(problem) for problem in problems]
    if any(isinstance(prior, SampledPrior) for shape in shapes for _, prior in shape.priors):
        raise InputError(
            "Pooled cells, and cells that share an uncertain H, need priors given as text or as "
            "Prior."
        )
    if len({shape.priors for shape in shapes}) > 1:
        raise InputError(
            "Pooled cells need upper bounds of one kind: all amounts, or all priors of the same "
            "distribution. Change them, or pass pooling=False."
        )
    return dataclasses.replace(
        shapes[0], has_censoring=any(shape.has_censoring for shape in shapes)
    )


def _side_by_side(samples: list[tuple[Floats, Floats]], thresholds: Floats) -> Floats:
    """Stack weighted samples as (2, loss, cell), padding with the threshold at no weight."""
    stacked = np.zeros((2, max(losses.size for losses, _ in samples), len(samples)))
    stacked[0] = thresholds
    for cell, sample in enumerate(samples):
        stacked[:, : sample[0].size, cell] = sample
    return stacked


def _numbers_and_start(
    problems: Sequence[Problem], hyperpriors: dict[str, RestrictedPrior], share_bound: bool
) -> tuple[dict[str, Floats], dict[str, Any]]:
    each = [model.model_numbers(problem) for problem in problems]
    starts = [nuts.unbounded_start(*pair) for pair in zip(problems, each, strict=True)]
    numbers = {name: np.array([cell[name] for cell in each]) for name in each[0]}
    start: dict[str, Any] = {name: np.array([cell[name] for cell in starts]) for name in starts[0]}
    # A cell with no exceedance has no wall, and its formula must not divide by zero.
    numbers["largest"] = np.maximum(numbers["largest"], numbers["threshold"] * (1 + 1e-9) + 1e-100)
    numbers["prior_power"] = each[0]["prior_power"]
    if share_bound:
        top = int(numbers["largest"].argmax())
        numbers |= {
            name: value for name, value in each[top].items() if name.startswith("upper_bound")
        }
        start["upper_bound"] = starts[top]["upper_bound"]
    for name, prior in hyperpriors.items():
        numbers |= {
            k: np.array(v, float) for k, v in model.prior_data(name, prior, prior.median).items()
        }
        start[name] = to_unbounded(prior.median, prior.lower, prior.upper)
    if hyperpriors:
        numbers["xi_floor"] = np.full(len(problems), problems[0].law.xi_floor)
        start["xi"] = np.zeros(len(problems))
    return numbers, start


def sample(
    problems: Sequence[Problem],
    spread: Prior | None,
    share_bound: bool,
    settings: Settings,
    progressbar: bool,
) -> Draws:
    """Draw from the joint posterior. A cell's own parameters have the cell as last axis.

    With a prior for the `spread`, ξ is pooled: each cell's is Normal(xi_mean, xi_spread) cut at
    the floor, and the stated prior of ξ goes to xi_mean.
    """
    shape = _common_shape(problems)
    hyperpriors = (
        {"xi_mean": problems[0].priors["xi"], "xi_spread": RestrictedPrior(spread, 0.0)}
        if spread
        else {}
    )
    hypershapes: dict[str, Any] = {
        name: PriorShape.of(prior) for name, prior in hyperpriors.items()
    }
    if spread:
        shape = dataclasses.replace(
            shape, priors=tuple((dict(shape.priors) | {"xi": _POOLED_XI}).items())
        )
    numbers, start = _numbers_and_start(problems, hyperpriors, share_bound)

    def attempt(samples: Sequence[CompressedSample]) -> Draws:
        known = _side_by_side([sample.known for sample in samples], numbers["threshold"])
        limits = _side_by_side([sample.limits for sample in samples], numbers["threshold"])
        arrays = model.sampler_data(numbers, known, limits)

        def build() -> Any:
            with pm.Model(model=None, check_bounds=False) as joint:
                data = model.unpack(numbers, arrays["numbers"])
                if spread:
                    centre, width = (
                        model.restricted_variable(*item, data, -math.inf)
                        for item in hypershapes.items()
                    )
                    mass = normal_lccdf(centre, width, shape.law.xi_floor)
                    data |= {"xi_prior_mu": centre, "xi_prior_sigma": width, "xi_log_mass": mass}
                    data["xi_power"] = 1.0  # power-scaling acts on the top of the hierarchy
                model.add_compressed_likelihood(shape, model.add_parameters(shape, data), arrays)
            return joint

        key = (shape, len(problems), share_bound, tuple(hypershapes.items()))
        longer = dataclasses.replace(settings, draws=_THINNING * settings.draws)
        return _thinned(
            nuts.run(nuts.compiled_for(key, build, arrays, start), longer, progressbar), list(start)
        )

    for samples in zip(*map(CompressedSample.refinements, problems), strict=False):
        draws = attempt(samples)
        if all(
            s.is_faithful(cell_draws(draws, problems, i).parameters) for i, s in enumerate(samples)
        ):
            return draws
    return attempt([CompressedSample(problem, problem.exceedances.size) for problem in problems])


def cell_draws(draws: Draws, problems: Sequence[Problem], cell: int) -> Draws:
    """Pick out the draws of one cell."""
    own = {name: draws.parameters[name] for name in problems[cell].priors}
    return Draws(
        {name: x[..., cell].copy() if x.ndim == 3 else x for name, x in own.items()},
        draws.statistics,
    )


def as_member(
    problems: Sequence[Problem], cell: int, spread: Prior | None, share_bound: bool, seed: int
) -> Problem:
    """Pin on a cell's problem the marginal priors that the joint model implies."""
    problem, pinned = problems[cell], dict(problems[cell].pinned_priors)
    uniform = np.random.default_rng(child_seed(seed, 9)).random((3, 4000))
    if spread:
        centre, width = (
            problem.priors["xi"].ppf(uniform[0]),
            RestrictedPrior(spread, 0.0).ppf(uniform[1]),
        )
        xi = centre - width * ndtri(uniform[2] * ndtr((centre - problem.law.xi_floor) / width))
        pinned["xi"] = SampledPrior(f"pooled around {problem.priors['xi'].prior:.3g}", xi)
    if share_bound and (top := max(problems, key=lambda other: other.largest)) is not problem:
        bound = top.priors["upper_bound"]
        pinned["upper_bound"] = SampledPrior(f"shared {bound.prior:.4g}", bound.ppf(uniform[0]))
    return dataclasses.replace(problem, pinned_priors=pinned)
