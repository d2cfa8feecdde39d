"""A capital result as groups and attributes, and back."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayestail._formatting import json_ready
from bayestail._storage.trees import as_json, header, read_findings
from bayestail.capital.cover.layer import Layer, stated
from bayestail.capital.model.dependence import Dependence
from bayestail.capital.model.estimation import Estimates
from bayestail.capital.model.frequency import Frequency
from bayestail.capital.model.plan import CellPlan, Plan
from bayestail.capital.model.stated import StatedCells
from bayestail.capital.record import CapitalRecord
from bayestail.data.period import Period
from bayestail.inference.fit.idata import POINTWISE_GROUPS
from bayestail.inference.fit.stored import fit_nodes, read_fit, read_settings
from bayestail.inference.priors.parsing import parse_prior
from bayestail.inference.record import SAMPLE_DIMS, parameter_names

_NOT_BY_CELL = ("upper_bound", "recorded_fraction")


def _parameter_draws(estimates: Estimates) -> dict[str, Any]:
    cells = [
        {n: fit.posterior[n] for n in parameter_names(fit.problem) if n not in _NOT_BY_CELL}
        | estimates.frequencies[name].as_draws()
        for name, fit in estimates.fits.items()
    ]
    by_cell = {name: [cell[name] for cell in cells] for name in cells[0]}
    own = {name: ((*SAMPLE_DIMS, "cell"), np.stack(x, axis=-1)) for name, x in by_cell.items()}
    return own | {name: (SAMPLE_DIMS, values) for name, values in estimates.shared.items()}


def _plan_attribute(plan: Plan) -> str:
    """Write what the cells' own fits do not say about the plan."""
    choices = ("threshold", "frequency", "trend")
    cells = [
        {name: getattr(cell, name) for name in choices}
        | {"period": cell.period.as_given}
        | ({"owns_shape": True} if cell.owns_shape else {})
        for cell in plan.cells.values()
    ]
    described = {
        "period": plan.period.as_given,
        "pooling": plan.pooling,
        "xi_spread": repr(plan.spread),
        "shares_bound": plan.shares_bound,
        "cells": cells,
    }
    return json.dumps(json_ready(described))


def capital_nodes(capital: CapitalRecord) -> dict[str, xr.Dataset]:
    """Give the groups of the tree by path. Cells are numbered, as a name may hold a slash."""
    root = xr.Dataset(attrs=header("capital", capital.settings, capital.findings))
    root.attrs |= {"dependence": as_json(capital.dependence), "grid_error": capital.grid_error}
    nodes = {"": root, "posterior": capital.posterior, "predictive": capital.predictive}
    if capital.layers:
        gross = capital.gross
        root.attrs["layers"] = json.dumps(list(map(stated, capital.layers)))
        facts = header("capital", gross.settings, gross.findings) | {"grid_error": gross.grid_error}
        nodes["gross"] = xr.Dataset(attrs=facts)
        nodes |= {"gross/posterior": gross.posterior, "gross/predictive": gross.predictive}
    if capital.stated:
        root.attrs["stated"] = as_json(capital.stated)
        return nodes
    root.attrs["plan"] = _plan_attribute(capital.estimates.plan)
    nodes["posterior"] = capital.posterior.assign(_parameter_draws(capital.estimates))
    for index, name in enumerate(capital.fits):
        own = fit_nodes(capital.fits[name])
        own[""].attrs["cell"] = name
        for path in (path for path in own if path not in POINTWISE_GROUPS):
            nodes[f"cells/cell_{index}/{path}".rstrip("/")] = own[path]
    return nodes


def _read_estimates(tree: xr.DataTree) -> Estimates:
    stored, posterior = json.loads(tree.attrs["plan"]), tree["posterior"].dataset
    cells, fits, frequencies = {}, {}, {}
    for index, name in enumerate(map(str, posterior["cell"].values)):
        node = tree["cells"].children[f"cell_{index}"].copy(inherit=False)
        fits[name], choices = read_fit(node), stored["cells"][index]
        problem = replace(fits[name].problem, pinned_priors={}, in_joint_model=False)
        cells[name] = CellPlan(
            problem,
            problem.book,
            period=Period.checked(choices.pop("period"), None),
            **choices,
        )
        draws = {
            str(n): x.values[..., index] for n, x in posterior.items() if x.dims[2:] == ("cell",)
        }
        frequencies[name] = Frequency.of(draws)
    period = Period.checked(stored["period"], None)
    spread = parse_prior(stored["xi_spread"])
    plan = Plan(
        cells, period, stored["pooling"], spread, stored["shares_bound"], read_settings(tree)
    )
    names = [*(plan.joint.hyperpriors if plan.joint else ()), "upper_bound"]
    shared = {name: posterior[name].values for name in names if name in posterior}
    return Estimates(fits, shared, plan.given(fits), frequencies)


def read_capital(tree: xr.DataTree) -> CapitalRecord:
    """Recover a capital result."""
    attributes = tree.attrs
    is_stated = "stated" in attributes
    source = StatedCells(**json.loads(attributes["stated"])) if is_stated else _read_estimates(tree)
    dependence = Dependence(**json.loads(attributes["dependence"]))

    def record(node: xr.DataTree, **more: Any) -> CapitalRecord:
        posterior, predictive = (node[name].to_dataset() for name in ("posterior", "predictive"))
        of_checks = float(node.attrs["grid_error"]), read_findings(node)
        return CapitalRecord(
            source, dependence, read_settings(tree), posterior, predictive, *of_checks, **more
        )

    layers = tuple(Layer(**each) for each in json.loads(attributes.get("layers", "[]")))
    gross = record(tree.children["gross"]) if layers else None
    return record(tree, stored=tree, layers=layers, before_cover=gross)
