"""The entry point for a sensitivity study."""

import contextlib
import dataclasses
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayestail._checks import Floats, Seed, as_levels, as_seed, child_seed
from bayestail._errors import InputError, unknown_choice, warn
from bayestail._tasks import run_tasks
from bayestail.capital.aggregation import as_annual_levels
from bayestail.capital.result import Capital
from bayestail.inference.problem import as_upper_bound
from bayestail.inference.result import Fit
from bayestail.inference.settings import Settings
from bayestail.inference.storage import header
from bayestail.inference.threshold import resolve_threshold
from bayestail.sensitivity import perturbations, scenarios
from bayestail.sensitivity.layout import AVERAGED, study_groups
from bayestail.sensitivity.outcomes import (
    Outcome,
    assess,
    resampled,
    run_scenario,
    run_without_refit,
)
from bayestail.sensitivity.power_scaling import PowerScaling
from bayestail.sensitivity.result import Sensitivity
from bayestail.sensitivity.scenarios import BASELINE, Scenario
from bayestail.sensitivity.subjects import (
    CapitalSubject,
    FitSubject,
    Laws,
    Refit,
    Subject,
    as_refit,
    changed_problems,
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


def _validation_thresholds(subject: Subject, listed: Iterable[Scenario]) -> dict[str, float]:
    """Find each cell's highest threshold among the scenarios that can run; empty if none can."""
    runnable = []
    for scenario in listed:
        if scenario.topic == "threshold":
            with contextlib.suppress(InputError):
                subject.check(problems := changed_problems(subject.problems, scenario.changes))
                runnable.append(problems)
    return {
        cell: max(p[cell].threshold for p in [subject.problems, *runnable])
        for cell in subject.problems
        if runnable
    }


def _average_over_thresholds(outcomes: Sequence[Outcome]) -> Outcome:
    """Weigh each threshold by exp(its score), and mix their draws."""
    scored = [outcome for outcome in outcomes if "validation_score" in outcome.facts]
    weights = softmax([outcome.facts["validation_score"] for outcome in scored])
    for outcome, weight in zip(scored, weights, strict=True):
        outcome.facts["validation_weight"] = weight
    pooled = {
        name: np.concatenate([outcome.measures[name] for outcome in scored])
        for name in scored[0].measures
    }
    sizes = np.array([outcome.size for outcome in scored])
    # Within each threshold the draws are taken at even steps, which keeps them distinct.
    measures = resampled(pooled, (weights / sizes).repeat(sizes), sizes.min())
    scenario = Scenario("threshold", AVERAGED, {}, "weighted by cross-validation")
    return Outcome(
        scenario, measures, min(outcome.efficiency for outcome in scored), {"method": "averaging"}
    )


def _compare_scores(baseline: Outcome, outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        if outcome.scores is not None and baseline.scores is not None:
            gaps, weights = outcome.scores[0] - baseline.scores[0], baseline.scores[1]
            error = np.sqrt(weights @ (gaps - np.average(gaps, weights=weights)) ** 2)
            outcome.facts |= {"elpd_diff": weights @ gaps, "elpd_diff_se": error}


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
    tree = _run(subject, base, laws, _distinctly_named(listed), wanted, executor, progressbar)
    top = label("value_at_risk" if is_annual else "expected_shortfall", max(chosen_levels))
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


def _run(
    subject: Subject,
    base: Refit | None,
    laws: Laws,
    listed: list[Scenario],
    wanted: Sequence[str],
    executor: Any,
    progressbar: bool,
) -> xr.DataTree:
    def run(function: Any, tasks: Sequence[Scenario], title: str) -> list[Outcome]:
        return run_tasks(function, tasks, executor, title if progressbar and tasks else None)

    unfitted, start = partial(run_without_refit, subject, laws), Scenario(BASELINE, BASELINE, {})
    sensitivities: dict[str, list[float]] = {}
    if base is None:
        outcomes = run(unfitted, [start, *listed], "Scenarios")
    else:
        validation = _validation_thresholds(subject, listed)
        baseline = assess(
            subject, start, base, validation, score_points=any(s.topic == "family" for s in listed)
        )
        scaled = []
        if "power_scaling" in wanted:
            scaling = PowerScaling(subject, base)
            scaled, sensitivities = list(scaling.outcomes(baseline)), scaling.sensitivities()
        doubtful = [outcome for outcome in scaled if not outcome.measures]
        refits = run(
            partial(run_scenario, subject, validation),
            listed + [o.scenario for o in doubtful],
            "Scenarios",
        )
        for attempt, refit in zip(doubtful, refits[len(listed) :], strict=True):
            refit.facts |= attempt.facts
        outcomes = [baseline, *refits, *(outcome for outcome in scaled if outcome.measures)]
        _compare_scores(baseline, refits)
        if validation:
            outcomes.append(_average_over_thresholds(outcomes))
        if "priors" in wanted:
            shared = bool(base.joint and np.ndim(base.joint.parameters.get("upper_bound", 0)) == 2)
            outcomes.append(
                unfitted(
                    perturbations.prior_predictive(
                        base, child_seed(subject.settings.random_seed, 7), shared_bound=shared
                    )
                )
            )
    fragility: tuple[list[str], dict[str, Floats]] | None = None
    if "fragility" in wanted:
        fragility = perturbations.convexity(
            outcomes[0], run(unfitted, list(perturbations.shifts(laws)), "Fragility")
        )
    return study_groups(outcomes, subject.settings.chains if base else 1, sensitivities, fragility)
