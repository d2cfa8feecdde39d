"""Running the scenarios of a study, and combining those that belong together."""

import contextlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayestail._arguments import Floats, child_seed
from bayestail._errors import InputError
from bayestail._tasks import run_tasks
from bayestail.inference.checks.cross_validation import HIGHEST_PARETO_K
from bayestail.inference.options import Settings
from bayestail.sensitivity import perturbations
from bayestail.sensitivity.decision import Decision, break_even
from bayestail.sensitivity.layout import AVERAGED, study_groups
from bayestail.sensitivity.outcomes import (
    Outcome,
    assess,
    resampled,
    run_scenario,
    run_without_refit,
)
from bayestail.sensitivity.power_scaling import PowerScaling
from bayestail.sensitivity.scenarios import BASELINE, Scenario
from bayestail.sensitivity.subjects import CapitalSubject, Laws, Refit, Subject, changed_problems

_PRIOR_STREAM = 7


def _validation_thresholds(subject: Subject, listed: Iterable[Scenario]) -> dict[str, float]:
    """Find each cell's highest threshold among the scenarios that can run; empty if none can."""
    runnable = []
    for scenario in listed:
        if scenario.topic == "threshold":
            with contextlib.suppress(InputError):
                subject.check(problems := changed_problems(subject.problems, scenario.changes))
                runnable.append(problems)
    tried = [subject.problems, *runnable]
    return {cell: max(each[cell].threshold for each in tried) for cell in tried[0] if runnable}


def _average_over_thresholds(outcomes: Sequence[Outcome]) -> Outcome:
    """Weigh each threshold by exp(its score), and mix their draws."""
    scored = [outcome for outcome in outcomes if "validation_score" in outcome.facts]
    weights = softmax([outcome.facts["validation_score"] for outcome in scored])
    for outcome, weight in zip(scored, weights, strict=True):
        outcome.facts["validation_weight"] = weight
    names = scored[0].measures
    pooled = {name: np.concatenate([each.measures[name] for each in scored]) for name in names}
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


def _thinned(laws: Laws, settings: Settings) -> Laws:
    """Keep as many draws as a refit has. The first ones still go with those of the counts."""
    count = settings.chains * settings.draws
    return {cell: law.mapped(lambda values: values.ravel()[:count]) for cell, law in laws.items()}


def _run(subject: Subject, laws: Laws, validation: dict[str, float], scenario: Scenario) -> Outcome:
    if scenario.refits:
        return run_scenario(subject, validation, scenario)
    return run_without_refit(subject, laws, scenario)


def execute(
    subject: Subject,
    base: Refit | None,
    laws: Laws,
    listed: list[Scenario],
    wanted: Sequence[str],
    decision: Decision | None,
    executor: Any,
    progressbar: bool,
) -> dict[str, xr.Dataset]:
    """Run the listed scenarios, and the wanted parts that follow from them."""

    def run(function: Any, tasks: Sequence[Scenario], title: str) -> list[Outcome]:
        label = title if progressbar and tasks else None
        return run_tasks(function, tasks, executor, label, most_threads=subject.most_threads)

    unfitted = partial(run_without_refit, subject, laws)
    start = Scenario(BASELINE, BASELINE, {}, threshold=str(subject.thresholds.get("", "")))
    sensitivities: dict[str, list[float]] = {}
    if base is None:
        outcomes = run(unfitted, [start, *listed], "Scenarios")
    else:
        validation = _validation_thresholds(subject, listed)
        baseline = assess(
            subject, start, base, validation, score_points=any(s.topic == "family" for s in listed)
        )
        scaled, turning = [], list[Outcome]()
        if decision:
            decision, turning = break_even(subject, baseline, decision)
        if "power_scaling" in wanted:
            scaling = PowerScaling(base)
            # A capital study draws its rates apart from the tail fractions being reweighted.
            is_apart = isinstance(subject, CapitalSubject) and any(
                "tail_fraction" in problem.stated_priors for problem in subject.problems.values()
            )
            scaled = list(scaling.outcomes(baseline, may_reweight=not is_apart))
            sensitivities = scaling.sensitivities()
            if scaling.pareto_k > HIGHEST_PARETO_K:
                baseline.facts["codes"] += " scaling_weights"
        doubtful = [outcome for outcome in scaled if not outcome.measures]
        wanted_now = listed + [outcome.scenario for outcome in doubtful]
        task = partial(_run, subject, _thinned(laws, subject.settings), validation)
        refits = run(task, wanted_now, "Scenarios")
        for attempt, refit in zip(doubtful, refits[len(listed) :], strict=True):
            refit.facts |= attempt.facts
        outcomes = [baseline, *refits, *(outcome for outcome in scaled if outcome.measures)]
        _compare_scores(baseline, refits)
        outcomes += turning
        if validation:
            outcomes.append(_average_over_thresholds(outcomes))
        if "priors" in wanted:
            seed = child_seed(subject.settings.random_seed, _PRIOR_STREAM)
            outcomes.append(unfitted(perturbations.prior_predictive(base, seed)))
    fragility: tuple[list[str], dict[str, Floats]] | None = None
    if "fragility" in wanted:
        fragility = perturbations.convexity(
            outcomes[0], run(unfitted, list(perturbations.shifts(laws)), "Fragility")
        )
    groups = study_groups(
        outcomes, subject.settings.chains if base else 1, sensitivities, fragility
    )
    return groups | ({"decision": decision.as_group()} if decision else {})
