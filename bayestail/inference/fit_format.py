"""The problem and the settings of a fit as attributes of its tree, and back."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from bayestail.inference.priors import Prior, SampledPrior, parse_prior
from bayestail.inference.problem import Problem
from bayestail.inference.settings import Settings
from bayestail.inference.storage import header
from bayestail.tails.families import law_of


def priors_used(problem: Problem) -> dict[str, Prior | SampledPrior]:
    """List the priors in force, defaults included."""
    priors = {name: problem.priors[name].prior for name in reversed(problem.priors)}
    if problem.tail_fraction_posterior:
        priors["tail_fraction"] = problem.tail_fraction_prior
    return priors


def fit_attributes(
    problem: Problem, settings: Settings, warnings: tuple[str, ...]
) -> dict[str, Any]:
    """Describe a fit in values that netCDF can hold."""
    stated, used = dict(problem.stated_priors), priors_used(problem)
    attributes = header("fit") | {"family": problem.law.family, "threshold": problem.threshold}
    if isinstance(problem.upper_bound, float):
        attributes["upper_bound"] = problem.upper_bound
    elif problem.upper_bound is not None and problem.is_bounded:
        stated["upper_bound"] = problem.upper_bound
    return attributes | {
        "n_losses": problem.losses.size,
        "n_exceedances": problem.exceedances.size,
        "n_ties": int((problem.losses == problem.threshold).sum()),
        "priors": json.dumps({name: repr(prior) for name, prior in used.items()}),
        "sampled_priors": json.dumps(
            [name for name, prior in used.items() if isinstance(prior, SampledPrior)]
        ),
        "stated_priors": json.dumps(
            {
                name: repr(prior) if isinstance(prior, Prior) else None
                for name, prior in stated.items()
            }
        ),
        "source": json.dumps(problem.provenance),
        "random_seed": settings.random_seed,
        "settings": json.dumps(dataclasses.asdict(settings)),
        "warnings": json.dumps(warnings),
    }


def read_settings(tree: xr.DataTree) -> Settings:
    """Recover the settings of any result."""
    return Settings.checked(**json.loads(tree.attrs["settings"]))


def read_problem(tree: xr.DataTree) -> Problem:
    """Recover the problem of a fit, with the priors that were in force when it was made."""
    attributes, sampled = tree.attrs, json.loads(tree.attrs["sampled_priors"])
    used = {
        name: SampledPrior(text, tree["constant_data"].dataset[f"{name}_prior_draws"].values)
        if name in sampled
        else parse_prior(text)
        for name, text in json.loads(attributes["priors"]).items()
    }
    stated = {
        name: parse_prior(text) if text else used[name]
        for name, text in json.loads(attributes["stated_priors"]).items()
    }
    bound = float(attributes["upper_bound"]) if "upper_bound" in attributes else None
    uncertain_bound = stated.pop("upper_bound", None)
    losses = np.array(tree["constant_data"]["losses"].values)
    losses.flags.writeable = False
    return Problem(
        losses=losses,
        censored=tree["constant_data"].dataset["censored"].values.astype(bool),
        threshold=float(attributes["threshold"]),
        law=law_of(attributes["family"]),
        upper_bound=uncertain_bound or bound,
        stated_priors=stated,
        pinned_priors=used,
        provenance=json.loads(attributes["source"]),
    )
