"""A fit laid out as the groups that ArviZ expects."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from bayestail._checks import Floats, child_seed
from bayestail.inference.lazy_array import deferred
from bayestail.inference.priors import Prior, SampledPrior
from bayestail.inference.problem import Problem
from bayestail.inference.settings import Draws, Settings
from bayestail.tails.spliced import SplicedLaw

SAMPLE_DIMS = ("chain", "draw")
# These hold draws × exceedances values, so they are computed only when read.
POINTWISE_GROUPS = ("log_likelihood", "posterior_predictive")

_VALUES_AT_ONCE = 2**18
_TAIL_FRACTION_STREAM, _PRIOR_STREAM, _PREDICTIVE_STREAM = range(3)


def with_tail_fraction(
    problem: Problem, parameters: dict[str, Floats], seed: int
) -> dict[str, Floats]:
    """Add exact draws of the tail fraction, and σ where the family derives it."""
    shape = parameters["xi"].shape
    beta = problem.tail_fraction_posterior
    rng = np.random.default_rng(child_seed(seed, _TAIL_FRACTION_STREAM))
    derived = {
        "xi": parameters["xi"],
        "sigma": problem.formulas(**parameters).sigma,
        "tail_fraction": rng.beta(*beta, shape) if beta else np.ones(shape),
    }
    return derived | parameters


def law_of_draws(problem: Problem, parameters: Mapping[str, Floats]) -> SplicedLaw:
    """Give the law of any one loss in each draw."""
    tail = problem.law._from(**parameters, **problem.constants)
    return SplicedLaw(problem.body, tail, parameters["tail_fraction"])


def risk_measures(law: SplicedLaw, levels: Sequence[float] | Floats) -> dict[str, Floats]:
    """Compute the measures of each draw; VaR and ES get a last axis for the level."""
    value_at_risk, expected_shortfall = np.stack([law.risk(level) for level in levels], axis=-1)
    return {
        "shadow_mean": law.tail_mean,
        "expected_loss": law.mean(),
        "value_at_risk": value_at_risk,
        "expected_shortfall": expected_shortfall,
    }


def draw_prior(problem: Problem, shape: tuple[int, ...], seed: int, name: str) -> Floats:
    """Draw one parameter from its prior."""
    rng = np.random.default_rng(child_seed(seed, _PRIOR_STREAM, list(problem.priors).index(name)))
    return problem.priors[name].ppf(rng.random(shape))


def _log_likelihood(problem: Problem, posterior: Mapping[str, Floats]) -> Floats:
    draws = {name: posterior[name].ravel() for name in problem.priors}
    result = np.empty((posterior["xi"].size, problem.exceedances.size))
    step = max(1, _VALUES_AT_ONCE // max(1, problem.exceedances.size))
    for first in range(0, len(result), step):
        block = {name: values[first : first + step] for name, values in draws.items()}
        result[first : first + step] = problem.log_likelihood(**block)
    return result.reshape(*posterior["xi"].shape, problem.exceedances.size)


def _replicate(problem: Problem, posterior: Mapping[str, Floats], seed: int) -> Floats:
    law = law_of_draws(problem, posterior).tail._map(lambda values: values[..., None])
    shape = (*posterior["xi"].shape, problem.exceedances.size)
    return law.rvs(shape, child_seed(seed, _PREDICTIVE_STREAM))


def pointwise_groups(
    problem: Problem, posterior: Mapping[str, Floats], seed: int
) -> dict[str, xr.Dataset]:
    """Make the groups that hold a value for each draw and exceedance."""
    dims, shape = (*SAMPLE_DIMS, "exceedance"), (*posterior["xi"].shape, problem.exceedances.size)
    coords = index_coords(dict(zip(dims, shape, strict=True)))
    sources = (
        partial(_log_likelihood, problem, posterior),
        partial(_replicate, problem, posterior, seed),
    )
    return {
        group: xr.Dataset({"loss": deferred(dims, shape, source)}, coords)
        for group, source in zip(POINTWISE_GROUPS, sources, strict=True)
    }


def index_coords(sizes: Mapping[str, int]) -> xr.Coordinates:
    """Number each dimension from 0."""
    return _index_coords(tuple(sizes.items()))


@lru_cache(maxsize=16)  # building an index takes longer than a risk measure
def _index_coords(sizes: tuple[tuple[str, int], ...]) -> xr.Coordinates:
    return xr.Coordinates({name: np.arange(size) for name, size in sizes})


def fit_groups(
    problem: Problem, settings: Settings, draws: Draws, posterior: Mapping[str, Floats]
) -> dict[str, xr.Dataset]:
    """Make every group of a fit."""
    shape, seed = posterior["xi"].shape, settings.random_seed
    coords = index_coords(dict(zip(SAMPLE_DIMS, shape, strict=True)))

    def group(arrays: Mapping[str, Any]) -> xr.Dataset:
        dims = (*SAMPLE_DIMS, "level")
        return xr.Dataset({name: (dims[: x.ndim], x) for name, x in arrays.items()}, coords)

    log_prior = {
        name: prior.logpdf(posterior[name])
        for name, prior in problem.priors.items()
        if isinstance(prior.prior, Prior)
    }
    prior = {
        name: deferred(SAMPLE_DIMS, shape, partial(draw_prior, problem, shape, seed, name))
        for name in problem.priors
    }
    sampled_priors = {
        f"{name}_prior_draws": (f"{name}_prior_draw", prior.prior.draws)
        for name, prior in problem.priors.items()
        if isinstance(prior.prior, SampledPrior)
    }
    return {
        "posterior": group(posterior).assign_coords(level=list(settings.levels)),
        "sample_stats": group(draws.statistics or {"diverging": np.zeros(shape, dtype=bool)}),
        "log_prior": group(log_prior | draws.log_prior),
        "prior": xr.Dataset(prior, coords),
        "observed_data": xr.Dataset(
            {"loss": ("exceedance", problem.exceedances.copy())},
            index_coords({"exceedance": problem.exceedances.size}),
        ),
        "constant_data": xr.Dataset(
            {
                "losses": ("observation", problem.losses),
                "censored": ("observation", problem.censored),
                **sampled_priors,
            }
        ),
        **pointwise_groups(problem, posterior, seed),
    }
