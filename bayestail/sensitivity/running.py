"""The entry point for a sensitivity study."""

import dataclasses
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayestail._checks import Seed, as_levels, as_seed
from bayestail._errors import InputError, unknown_choice, warn
from bayestail.capital.aggregation import as_annual_levels
from bayestail.capital.result import Capital
from bayestail.inference.problem import as_upper_bound
from bayestail.inference.result import Fit
from bayestail.inference.settings import Settings
from bayestail.inference.storage import header
from bayestail.inference.threshold import resolve_threshold
from bayestail.sensitivity import perturbations, scenarios
from bayestail.sensitivity.execution import execute
from bayestail.sensitivity.layout import AVERAGED
from bayestail.sensitivity.result import Sensitivity
from bayestail.sensitivity.scenarios import BASELINE, Scenario
from bayestail.sensitivity.subjects import (
    CapitalSubject,
    FitSubject,
    Laws,
    Refit,
    Subject,
    as_refit,
    label,
)
from bayestail.tails.families import law_of

PARTS = ("priors", "power_scaling", "upper_bound", "threshold", "family", "data", "fragility")
_ANNUAL_DRAWS = 250


def fingerprint(result: Fit | Capital) -> str:
    """Identify a result by its draws, so that a study is never reported with another one."""
    return hashlib.sha256(np.ascontiguousarray(result._posterior["value_at_risk"])).hexdigest()


def _subject_of(result: Fit | Capital, settings: Settings) -> tuple[Subject, Refit | None, Laws]:
    """Give the subject, its fitted baseline if it has one, and the baseline's laws."""
    if isinstance(result, Fit):
        base = Refit({"": result}, result.warnings)
        return FitSubject({"": result._problem}, settings, {"": result.threshold}), base, base.laws
    plan, fitted = None, None
    if result._stated:
        cells = result._stated.cells()
        laws: Laws = {name: cell.severity for name, cell in cells.items()}
    else:
        plan, estimates = result._fitted()
        cells, fitted = estimates.cells(), as_refit(plan, estimates)
        laws = fitted.laws
    subject = CapitalSubject(
        {name: cell.problem for name, cell in plan.cells.items()} if plan else {},
        settings,
        {name: float(np.max(law.tail.threshold)) for name, law in laws.items()},
        plan=plan,
        counts={name: (cell.rate, cell.dispersion) for name, cell in cells.items()},
        dependence=result._dependence,
    )
    return subject, fitted, laws


def _distinctly_named(listed: Iterable[Scenario]) -> list[Scenario]:
    seen: Counter[str] = Counter([BASELINE, AVERAGED, perturbations.PRIOR_PREDICTIVE])
    named = []
    for scenario in listed:
        seen[scenario.name] += 1
        count = seen[scenario.name]
        named.append(
            scenario
            if count == 1
            else dataclasses.replace(scenario, name=f"{scenario.name} ({count})")
        )
    return named


def check_alternatives(**given: Any) -> None:
    """Check the arguments of `sensitivity_study` as far as that needs no result."""
    checks: dict[str, Callable[[Any], Any]] = {
        "upper_bounds": as_upper_bound,
        "thresholds": lambda threshold: resolve_threshold(threshold, np.ones(1)),
        "families": law_of,
        "parts": _check_part,
    }
    for name, check in checks.items():
        if (values := given.get(name)) is not None:
            if isinstance(values, str | Mapping) or not isinstance(values, Collection):
                raise InputError(f"{name} must be a list. Put square brackets around it.")
            for value in values:
                check(value)
    if given.get("priors") is not None:
        list(scenarios.prior_scenarios({}, given["priors"]))
    if given.get("levels") is not None:
        as_levels(given["levels"])


def _check_part(part: str) -> None:
    if part not in PARTS:
        raise unknown_choice("part of a sensitivity study", part, PARTS)


def sensitivity_study(
    result: Fit | Capital,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    upper_bounds: Sequence[Any] | None = None,
    thresholds: Sequence[float | str] | None = None,
    families: Sequence[str] | None = None,
    *,
    parts: Sequence[str] = PARTS,
    levels: Sequence[float] | None = None,
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Sensitivity:
    """Measure how far each assumption moves the risk measures or the allocated capital.

    Parameters
    ----------
    result
        A fit or a capital result.
    priors, upper_bounds, thresholds, families
        The alternatives to try, in every cell; what is left out gets a sensible set. `priors`
        names sets of priors, as in ``{"wide": {"xi": "Normal(mu=0.5, sigma=2)"}}``.
    parts
        The parts of the study to run, by default all: "priors", "power_scaling", "upper_bound",
        "threshold", "family", "data" and "fragility".
    levels
        By default all the levels of a fit, and the highest of a capital result.
    draws, random_seed
        Of the refits; by default those of the result, but at most 250 draws a chain for capital.
    executor
        A `concurrent.futures` executor or a Dask client. It does not change the result.

    Examples
    --------
    >>> import bayestail as bt
    >>> losses = bt.load_example("health-breaches")["loss"]
    >>> fit = bt.fit(losses, 10_000, 3.2e8, sampler="direct", random_seed=1)
    >>> study = bt.sensitivity_study(fit, upper_bounds=[1e8, 1e9], parts=["data"])
    >>> study.ranking().index[0]
    'upper_bound'
    """
    if not isinstance(result, Fit | Capital):
        raise InputError(
            "sensitivity_study needs the result of bayestail.fit or bayestail.allocate_capital."
        )
    if isinstance(result, Fit) and result._problem.is_part_of_joint_model:
        raise InputError(
            "This fit is one cell of a joint model, and refitting it alone would drop what it "
            "shares with the others. Study the capital result instead."
        )
    check_alternatives(
        priors=priors,
        upper_bounds=upper_bounds,
        thresholds=thresholds,
        families=families,
        parts=parts,
    )
    wanted, is_annual = list(parts), isinstance(result, Capital)
    alternatives = {
        "priors": priors,
        "upper_bound": upper_bounds,
        "threshold": thresholds,
        "family": families,
    }
    wanted += [part for part, given in alternatives.items() if given is not None]
    own = result._settings
    if is_annual:
        chosen_levels = as_annual_levels([max(own.levels)] if levels is None else levels)
    else:
        chosen_levels = tuple(as_levels(own.levels if levels is None else levels))
    seed = own.random_seed if random_seed is None else as_seed(random_seed)
    if draws is None:
        draws = min(own.draws, _ANNUAL_DRAWS) if is_annual else own.draws
    settings = Settings.checked(
        **dataclasses.asdict(own) | {"levels": chosen_levels, "draws": draws, "random_seed": seed}
    )
    subject, base, laws = _subject_of(result, settings)

    problems, listed = subject.problems, list[Scenario]()
    if not problems and (priors or thresholds or families):
        raise InputError(
            "Stated parameters have no priors, threshold or family to vary. Vary upper_bounds only."
        )
    if "priors" in wanted and problems:
        listed += scenarios.prior_scenarios(problems, priors)
    if "upper_bound" in wanted:
        listed += scenarios.bound_scenarios(problems, laws, upper_bounds, switch="priors" in wanted)
    if "threshold" in wanted and problems:
        listed += scenarios.threshold_scenarios(problems, thresholds)
    if "family" in wanted and problems:
        listed += scenarios.family_scenarios(problems, families)
    if "data" in wanted and problems:
        listed += scenarios.data_scenarios(problems)
    tree = execute(subject, base, laws, _distinctly_named(listed), wanted, executor, progressbar)
    top = label("expected_shortfall", max(chosen_levels))
    # Capital is set by VaR; and an infinite ES has no changes to rank.
    if is_annual or np.isinf(tree["posterior"].dataset["value"][0].sel(measure=top).median()):
        top = label("value_at_risk", max(chosen_levels))
    tree.attrs = header("sensitivity") | {
        "random_seed": seed,
        "settings": json.dumps(dataclasses.asdict(settings)),
        "headline": top,
        "subject": fingerprint(result),
        "is_annual": int(is_annual),
        "upper_bound": scenarios.bound_setting(scenarios.typical_bounds(laws)),
        "n_exceedances": sum(problem.exceedances.size for problem in problems.values()),
    }
    study = Sensitivity(tree)
    warn(study.warnings)
    return study
