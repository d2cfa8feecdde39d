"""A capital result as a tree of groups, and back."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayestail._formatting import json_ready
from bayestail.capital.dependence import Dependence
from bayestail.capital.estimation import Estimates
from bayestail.capital.frequency import Frequency
from bayestail.capital.period import Period
from bayestail.capital.plan import CellPlan, Plan
from bayestail.inference.fit_format import read_settings
from bayestail.inference.groups import SAMPLE_DIMS
from bayestail.inference.priors import parse_prior
from bayestail.inference.result import Fit
from bayestail.inference.settings import Draws, Settings
from bayestail.inference.storage import header

_BY_CELL = (*SAMPLE_DIMS, "cell")
_SHARED = ("xi_mean", "xi_spread", "upper_bound")


def capital_attributes(
    settings: Settings, dependence: Dependence, grid_error: float, warnings: Sequence[str]
) -> dict[str, Any]:
    """Describe any capital result in values that netCDF can hold."""
    return header("capital") | {
        "random_seed": settings.random_seed,
        "settings": json.dumps(dataclasses.asdict(settings)),
        "dependence": json.dumps(dataclasses.asdict(dependence)),
        "grid_error": grid_error,
        "warnings": json.dumps(list(warnings)),
    }


def read_dependence(tree: xr.DataTree) -> Dependence:
    """Recover the dependence between the cells."""
    return Dependence(**json.loads(tree.attrs["dependence"]))


def parameter_draws(estimates: Estimates) -> dict[str, Any]:
    """Gather the cells' parameters as variables of the posterior."""
    fits, frequencies = list(estimates.fits.values()), list(estimates.frequencies.values())
    arrays = {
        name: [getattr(f, name) for f in frequencies] for name in ("rate", "dispersion", "trend")
    }
    arrays |= {
        name: [fit._posterior[name] for fit in fits] for name in ("xi", "sigma", "tail_fraction")
    }
    variables: dict[str, Any] = {
        name: (_BY_CELL, np.stack(draws, axis=-1)) for name, draws in arrays.items()
    }
    if estimates.joint:
        variables |= {
            n: (SAMPLE_DIMS, x) for n, x in estimates.joint.parameters.items() if x.ndim == 2
        }
    return variables


def plan_attribute(plan: Plan) -> str:
    """Write what the cells' own fits do not say about the plan."""
    period = plan.period
    cells = [
        {"threshold": c.threshold, "frequency": c.frequency, "trend": c.trend}
        for c in plan.cells.values()
    ]
    described = {
        "period": period.years if period.first is None else [str(period.first), str(period.last)],
        "pooling": plan.pooling,
        "xi_spread": repr(plan.xi_spread),
        "shares_bound": plan.shares_bound,
        "cells": cells,
    }
    return json.dumps(json_ready(described))


def cell_groups(plan: Plan, estimates: Estimates) -> dict[str, xr.DataTree]:
    """Give each cell's fit with its dates. Cells are numbered, as a name may hold a slash."""
    groups = {}
    for index, (name, cell) in enumerate(plan.cells.items()):
        groups[f"cell_{index}"] = tree = estimates.fits[name]._stored()
        tree.attrs = tree.attrs | {"cell": name}
        if cell.days is not None:
            tree["constant_data/days_since_1970"] = xr.DataArray(
                cell.days.astype(int), dims="observation"
            )
    return groups


def read_plan(tree: xr.DataTree) -> tuple[Plan, Estimates]:
    """Recover the plan and the estimates."""
    stored, posterior = json.loads(tree.attrs["plan"]), tree["posterior"].dataset
    cells, fits, frequencies = {}, {}, {}
    for index, name in enumerate(map(str, posterior["cell"].values)):
        node = tree["cells"].children[f"cell_{index}"].copy(inherit=False)
        days = node["constant_data"].dataset.get("days_since_1970")
        fits[name] = Fit._restore(node)
        problem = dataclasses.replace(fits[name]._problem, pinned_priors={})
        cells[name] = CellPlan(
            problem, None if days is None else days.values.astype("M8[D]"), **stored["cells"][index]
        )
        frequencies[name] = Frequency(
            *(posterior[n].values[..., index].copy() for n in ("rate", "dispersion", "trend"))
        )
    period = Period.checked(stored["period"], None)
    spread = parse_prior(stored["xi_spread"])
    plan = Plan(
        cells,
        period,
        stored["pooling"],
        spread,
        stored["shares_bound"],
        read_dependence(tree),
        read_settings(tree),
    )
    joint = None
    if plan.is_pooled or plan.has_joint_bound:
        draws = [fit._draws for fit in fits.values()]
        own = {
            n: np.stack([cell.parameters[n] for cell in draws], axis=-1)
            for n in draws[0].parameters
        }
        joint = Draws(
            own | {n: posterior[n].values for n in _SHARED if n in posterior}, draws[0].statistics
        )
    return plan, Estimates(fits, frequencies, joint)
