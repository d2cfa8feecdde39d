"""From a result and the alternatives to try, to the record of a study."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bayestail._arguments import Seed
from bayestail._errors import InputError
from bayestail._findings import warn
from bayestail.capital.aggregation.figures import as_annual_levels
from bayestail.capital.record import CapitalRecord, ResultRecord, fingerprint
from bayestail.inference.bands import label
from bayestail.inference.options import Settings
from bayestail.inference.record import FitRecord
from bayestail.sensitivity import assumptions, perturbations, scenarios
from bayestail.sensitivity.decision import Decision
from bayestail.sensitivity.execution import execute
from bayestail.sensitivity.layout import AVERAGED
from bayestail.sensitivity.options import Alternatives
from bayestail.sensitivity.record import SensitivityRecord
from bayestail.sensitivity.scenarios import BASELINE, Scenario
from bayestail.sensitivity.subjects import CapitalSubject, Laws, Refit, Subject, subject_of

_ANNUAL_DRAWS = 250


def _distinctly_named(listed: Iterable[Scenario]) -> list[Scenario]:
    seen: Counter[str] = Counter([BASELINE, AVERAGED, perturbations.PRIOR_PREDICTIVE])
    named = []
    for scenario in listed:
        seen[scenario.name] += 1
        count = seen[scenario.name]
        name = scenario.name if count == 1 else f"{scenario.name} ({count})"
        named.append(dataclasses.replace(scenario, name=name))
    return named


def _listed(
    subject: Subject, base: Refit | None, laws: Laws, given: Alternatives, only_rivals: bool
) -> Iterator[Scenario]:
    wanted, problems = given.wanted, subject.problems
    if not problems and (given.priors or given.thresholds or given.families or given.decision):
        raise InputError(
            "Stated parameters have no priors, threshold or family to vary. Vary upper_bounds only."
        )
    if "priors" in wanted and problems:
        yield from scenarios.prior_scenarios(problems, given.priors)
    if "upper_bound" in wanted:
        switch = "priors" in wanted
        yield from scenarios.bound_scenarios(
            problems, laws, given.upper_bounds, given.upper_bound_range, switch=switch
        )
    if "judgements" in wanted:
        yield from scenarios.judgement_scenarios(problems)
    observed = {cell: problem for cell, problem in problems.items() if problem.losses.size}
    if "threshold" in wanted and observed:
        yield from scenarios.threshold_scenarios(observed, given.thresholds)
    if "family" in wanted:
        yield from scenarios.family_scenarios(
            problems, laws, given.families if problems else ["gpd"], only_rivals=only_rivals
        )
    if "data" in wanted and observed:
        yield from scenarios.data_scenarios(observed)
    if isinstance(subject, CapitalSubject):
        if "frequency" in wanted and base:
            yield from assumptions.frequency_scenarios(subject, base)
        if "dependence" in wanted:
            yield from assumptions.dependence_scenarios(subject, list(laws))
    if "period" in wanted:
        yield from assumptions.period_scenarios(subject)
    if "index" in wanted:
        yield from assumptions.index_scenarios(subject)


def _settings(result: ResultRecord, given: Alternatives, seed: Seed) -> Settings:
    own, is_annual = result.settings, isinstance(result, CapitalRecord)
    if is_annual:
        own = own.checked(levels=[max(own.levels)], draws=min(own.draws, _ANNUAL_DRAWS))
    changes = {"levels": given.levels, "draws": given.draws, "random_seed": seed}
    settings = own.checked(**{name: value for name, value in changes.items() if value is not None})
    if is_annual:
        as_annual_levels(settings.levels)
    return settings


def study_record(
    result: ResultRecord,
    given: Alternatives,
    seed: Seed,
    executor: Any,
    progressbar: bool,
    *,
    only_rivals: bool = False,
) -> SensitivityRecord:
    """Run a study, and raise its warnings. With `only_rivals`, they are the default families."""
    if isinstance(result, FitRecord) and result.problem.in_joint_model:
        raise InputError(
            "This fit is one cell of a joint model, and refitting it alone would drop what it "
            "shares with the others. Study the capital result instead."
        )
    settings = _settings(result, given, seed)
    subject, base, laws = subject_of(result, settings)
    listed = _distinctly_named(_listed(subject, base, laws, given, only_rivals))
    is_annual, top = isinstance(result, CapitalRecord), max(settings.levels)
    # Capital is set by VaR; and an infinite ES has no changes to rank.
    by_quantile = is_annual or np.isinf(np.median(laws[""].risk(top)[1]))
    headline = label("value_at_risk" if by_quantile else "expected_shortfall", top)
    decision = None
    if given.decision is not None:
        decision = Decision(float(given.decision), given.decision_measure or headline)
    groups = execute(subject, base, laws, listed, given.wanted, decision, executor, progressbar)
    bound = scenarios.bound_setting(scenarios.typical_bounds(laws))
    count = sum(problem.exceedances.size for problem in subject.problems.values())
    year = max((each.book.prices_of or 0 for each in subject.problems.values()), default=0)
    record = SensitivityRecord(
        groups, settings, headline, fingerprint(result), is_annual, bound, count, year or None
    )
    warn(record.findings)
    return record
