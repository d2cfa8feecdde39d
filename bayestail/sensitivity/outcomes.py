"""Running one scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail._findings import messages
from bayestail.inference.checks.cross_validation import LeaveOneOut, check_scores
from bayestail.inference.convergence import convergence
from bayestail.sensitivity.scenarios import Scenario
from bayestail.sensitivity.subjects import Laws, Refit, Subject, changed_problems
from bayestail.tails.families import law_of
from bayestail.tails.law import build_law
from bayestail.tails.spliced import SplicedLaw

NOT_APPLICABLE = "not applicable"


@dataclass
class Outcome:
    """The draws of a scenario's measures, or the reason that there are none.

    `efficiency` is the effective share of the draws, and `facts` holds columns of the table of
    scenarios.
    """

    scenario: Scenario
    measures: dict[str, Floats] = field(default_factory=dict)
    efficiency: float = 1.0
    facts: dict[str, Any] = field(default_factory=dict)
    scores: Floats | None = None

    @property
    def size(self) -> int:
        """The number of draws."""
        return next((draws.size for draws in self.measures.values()), 0)

    @classmethod
    def failed(cls, scenario: Scenario, error: Exception) -> "Outcome":
        """Record why a scenario cannot run."""
        method = NOT_APPLICABLE if scenario.is_optional else "none"
        return cls(scenario, facts={"method": method, "reason": str(error)})


def with_parameter(law: SplicedLaw, family: str = "", **values: Any) -> SplicedLaw:
    """Change parameters of a law's tail without refitting."""
    if not (family or values):
        return law
    tail = build_law(law_of(family or law.tail.family), vars(law.tail) | values)
    return SplicedLaw(law.body, tail, law.tail_fraction)


def _efficiency(refit: Refit) -> float:
    by_nuts = [fit for fit in refit.fits.values() if fit.settings.sampler == "nuts"]
    chains = [draws for fit in by_nuts for draws in fit.draws.parameters.values()]
    return min([1.0, *(convergence(draws)["ess_bulk"] / draws.size for draws in chains)])


def assess(
    subject: Subject,
    scenario: Scenario,
    refit: Refit,
    validation: Mapping[str, float] | None,
    *,
    score_points: bool,
) -> Outcome:
    """Measure a refit, and score it as its topic needs."""
    fits = refit.fits
    samplers = sorted({fit.settings.sampler for fit in fits.values()})
    facts: dict[str, Any] = {"method": f"fit ({', '.join(samplers)})"}
    findings, scores = list(refit.findings), None
    scorers = {cell: LeaveOneOut(fit) for cell, fit in fits.items() if fit.n_losses}
    score_points = score_points and bool(scorers)
    if validation:
        facts["validation_score"] = sum(
            s.validation_score(validation[c]) for c, s in scorers.items()
        )
    if score_points:
        scores = np.hstack([scorer.pointwise_scores() for scorer in scorers.values()])
    if validation or score_points:
        swayed, coarse = check_scores(list(scorers.values()))
        facts["pareto_k"] = swayed.statistic
        findings += [swayed, coarse]
    facts["warnings"] = "\n".join(messages(findings))
    facts["codes"] = " ".join(sorted({each.code for each in findings if each.message}))
    return Outcome(scenario, subject.measure_refit(refit), _efficiency(refit), facts, scores)


def run_scenario(subject: Subject, validation: Mapping[str, float], scenario: Scenario) -> Outcome:
    """Refit under a scenario. Bad input ends only this scenario."""
    try:
        subject = scenario.subject_from(subject)
        problems = changed_problems(subject.problems, scenario.changes)
        marks = [
            (problems[cell].is_censored, old.is_censored) for cell, old in subject.problems.items()
        ]
        same_events = all(np.array_equal(*pair) for pair in marks)
        validated = validation if scenario.topic == "threshold" else None
        is_scored = scenario.topic == "family" and same_events
        return assess(subject, scenario, subject.refit(problems), validated, score_points=is_scored)
    except InputError as error:
        return Outcome.failed(scenario, error)


def run_without_refit(subject: Subject, laws: Laws, scenario: Scenario) -> Outcome:
    """Measure laws whose parameters a scenario sets directly."""
    try:
        subject, changes = scenario.subject_from(subject), scenario.changes
        changed = {cell: with_parameter(law, **changes.get(cell, {})) for cell, law in laws.items()}
        return Outcome(scenario, subject.measure(changed), facts={"method": "no refit"})
    except InputError as error:
        return Outcome.failed(scenario, error)


def resampled(measures: Mapping[str, Floats], weights: Floats, count: int) -> dict[str, Floats]:
    """Turn weighted draws into plain ones by systematic resampling."""
    picks = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count)
    return {name: values[picks] for name, values in measures.items()}
