"""The outcomes of a study as groups of arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayestail._arguments import Floats
from bayestail._tasks import blocks, run_tasks
from bayestail.inference.fit.idata import index_coords
from bayestail.inference.record import SAMPLE_DIMS
from bayestail.sensitivity.outcomes import Outcome

AVERAGED = "averaged over thresholds"
_OF_PRIORS = ("prior", "likelihood", "prior_predictive")
_TOPICS = (
    "baseline",
    *_OF_PRIORS,
    "decision",
    "judgements",
    "upper_bound",
    "threshold",
    "family",
    "data",
    "frequency",
    "dependence",
    "period",
    "index",
)
_VALUES_IN_A_TASK = 2**20
_TEXTS = ("method", "reason", "warnings", "codes")
_NUMBERS = ("pareto_k", "validation_score", "validation_weight", "elpd_diff", "elpd_diff_se")


def _fill(values: Floats, outcomes: Sequence[Outcome], names: Sequence[str]) -> None:
    for row, outcome in zip(values, outcomes, strict=True):
        # Another family may lack a measure, such as this one's shape.
        for place, name in zip(row, names, strict=True):
            draws = outcome.measures.get(name, np.array([np.nan]))
            is_whole = draws.size == place.size
            place[:] = draws.reshape(place.shape) if is_whole else np.resize(draws, place.shape)


def study_groups(
    outcomes: Sequence[Outcome],
    chains: int,
    sensitivities: Mapping[str, list[float]],
    fragility: tuple[list[str], dict[str, Floats]] | None,
) -> dict[str, xr.Dataset]:
    """Lay out a study. A scenario that could not run has NaN for its draws.

    One with fewer draws than the others repeats them, and its `efficiency` allows for that.
    """
    outcomes = sorted(outcomes, key=lambda outcome: _TOPICS.index(outcome.scenario.topic))
    names = list(outcomes[0].measures)
    sizes = {"chain": chains, "draw": max(outcome.size for outcome in outcomes) // chains}
    values = np.empty((len(outcomes), len(names), *sizes.values()))
    parts = list(blocks(len(outcomes), _VALUES_IN_A_TASK // values[0].size))
    run_tasks(lambda own: _fill(values[own], outcomes[own], names), parts)
    scenario = {"scenario": [outcome.scenario.name for outcome in outcomes]}
    described = ("topic", "description", "setting", "threshold")
    columns = {name: [getattr(each.scenario, name) for each in outcomes] for name in described}
    columns["efficiency"] = [o.efficiency * o.size / values[0, 0].size or 1.0 for o in outcomes]
    for facts, absent in ((_TEXTS, ""), (_NUMBERS, np.nan)):
        columns |= {name: [each.facts.get(name, absent) for each in outcomes] for name in facts}
    dims = ("scenario", "measure", *SAMPLE_DIMS)
    posterior = xr.Dataset({"value": (dims, values)}, index_coords(sizes))
    table = xr.Dataset({name: ("scenario", column) for name, column in columns.items()}, scenario)
    posterior = posterior.assign_coords(scenario | {"measure": names})
    groups = {"posterior": posterior, "scenarios": table}
    if sensitivities:
        groups["power_scaling"] = xr.Dataset(
            {"sensitivity": (("parameter", "component"), list(sensitivities.values()))},
            {"parameter": list(sensitivities), "component": ["prior", "likelihood"]},
        )
    if fragility:
        measures, by_parameter = fragility
        convexity = np.stack([x.T.reshape(-1, *sizes.values()) for x in by_parameter.values()])
        groups["fragility"] = xr.Dataset(
            {"convexity": (("parameter", "measure", *SAMPLE_DIMS), convexity)}, index_coords(sizes)
        ).assign_coords(parameter=list(by_parameter), measure=measures)
    return groups
