"""The alternatives that a study tries, and their defaults."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayestail._errors import InputError, unknown_choice
from bayestail._formatting import counted, format_amount
from bayestail.inference.checks.threshold_choice import candidate_counts, candidate_thresholds
from bayestail.inference.priors.judgement import once_in, period_of, unit_of
from bayestail.inference.priors.parsing import as_prior
from bayestail.inference.priors.prior import Prior
from bayestail.inference.problem.describing import as_upper_bound, threshold_in
from bayestail.inference.problem.problem import BOUND_MARGIN, Problem
from bayestail.inference.problem.threshold import Threshold, is_automatic
from bayestail.sensitivity.subjects import Laws, Problems, Subject
from bayestail.tails.families import FAMILIES, known_parameters, law_of
from bayestail.tails.law import TailLaw, shape_of

BASELINE = "baseline"
# The families that `rivals_of` chooses from.
RIVALS = ("dual", "lognormal", "gpd")
_REMOTE = 1e9
_BOUND_FACTORS = (0.01, 0.1, 0.3, 3, 10, 100)


@dataclass(frozen=True)
class Scenario:
    """Changes, by cell, to the arguments of the fit. `setting` places it on its topic's curve.

    A scenario that changes more than the fits can `rebuild` the subject. One that `is_optional`
    was not asked for by name, so it is no fault if it does not apply to this book.
    """

    topic: str
    name: str
    changes: Mapping[str, Mapping[str, Any]]
    description: str = ""
    setting: float = np.nan
    threshold: str = ""
    rebuild: Callable[[Any], Subject] | None = None
    refits: bool = True
    is_optional: bool = False

    def subject_from(self, subject: Subject) -> Subject:
        """Give the subject that this scenario runs on."""
        return self.rebuild(subject) if self.rebuild else subject


def _everywhere(cells: Mapping[str, Any], **change: Any) -> dict[str, dict[str, Any]]:
    return dict.fromkeys(cells, change)


def _default_priors(problem: Problem) -> dict[str, dict[str, Prior]]:
    """Move and rescale the prior of the shape, in steps that follow its own width."""
    shape = shape_of(problem.law).name
    centre, spread = problem.priors[shape].centre_and_spread
    step = min(spread, 0.75) * (-1 if shape_of(problem.law).lightens else 1)
    shapes = {
        "lighter tail": (centre - step, spread / 2),
        "heavier tail": (centre + step, spread / 2),
        "wider": (centre, 3 * spread),
        "narrower": (centre, spread / 3),
    }
    return {
        name: {shape: Prior("Normal", mu=round(mu, 2), sigma=float(f"{sigma:.2g}"))}
        for name, (mu, sigma) in shapes.items()
    }


def with_priors(topic: str, name: str, priors: Mapping[str, Mapping[str, Any]]) -> Scenario:
    """Make the scenario that has these priors in each cell."""
    texts = [
        "; ".join(f"{key} ~ {prior:.3g}" for key, prior in own.items()) for own in priors.values()
    ]
    description = max(texts, key=texts.count, default="")
    description += ", and likewise where a cell has its own" * (len(set(texts)) > 1)
    return Scenario(
        topic, name, {cell: {"priors": own} for cell, own in priors.items()}, description
    )


def prior_scenarios(
    problems: Problems, priors: Mapping[str, Mapping[str, Any]] | None
) -> Iterator[Scenario]:
    """Refit under each named set of priors."""
    if priors is None:
        by_cell = {cell: _default_priors(problem) for cell, problem in problems.items()}
        for name in next(iter(by_cell.values())):
            yield with_priors("prior", name, {cell: own[name] for cell, own in by_cell.items()})
        return
    if not isinstance(priors, Mapping) or not all(
        isinstance(given, Mapping) for given in priors.values()
    ):
        raise InputError(
            "Name each alternative, as in priors={'wide': {'xi': 'Normal(mu=0.5, sigma=2)'}}."
        )
    known = (*known_parameters(), "tail_fraction")
    for name, given in priors.items():
        for parameter in given.keys() - set(known):
            raise unknown_choice(f"parameter in the priors {name!r}", parameter, known)
        parsed = {parameter: as_prior(prior, parameter) for parameter, prior in given.items()}
        yield with_priors("prior", str(name), dict.fromkeys(problems, parsed))


def judgement_scenarios(problems: Problems) -> Iterator[Scenario]:
    """Leave out each judgement in turn, and make them all half as sure."""
    judged = {cell: problem.judgements for cell, problem in problems.items() if problem.judgements}
    for cell, own in judged.items():
        for index, each in enumerate(own):
            name = (
                "without the judgement at "
                f"{format_amount(each.amount)}{f' in {cell}' * (len(problems) > 1)}"
            )
            rest = {"judgements": own[:index] + own[index + 1 :]}
            yield Scenario(
                "judgements", name, {cell: rest}, once_in(period_of(each), unit_of(each))
            )
    if judged:
        wider = {
            cell: {"judgements": tuple(replace(each, factor=each.factor**2) for each in own)}
            for cell, own in judged.items()
        }
        yield Scenario("judgements", "wider judgements", wider, "each factor squared")
    seen = {cell: own for cell, own in judged.items() if problems[cell].losses.size}
    if sum(map(len, seen.values())) > 1:
        where = "" if len(seen) == len(judged) else "in the cells that have losses"
        yield Scenario("judgements", "without judgements", _everywhere(seen, judgements=()), where)


def typical_bounds(laws: Laws) -> dict[str, float]:
    """Give each cell's H, or its posterior median."""
    return {cell: float(np.median(law.tail.upper_bound)) for cell, law in laws.items()}


def bound_setting(bounds: Mapping[str, float]) -> float:
    """Place the cells' bounds on one axis."""
    values = list(bounds.values())
    return values[0] if len(set(values)) == 1 else float(np.exp(np.log(values).mean()))


def _within(
    plausible: Sequence[float], current: Mapping[str, float], highest: float
) -> list[float]:
    """Give the factors that take H across its plausible range."""
    (low, high), own = plausible, bound_setting(current)
    stated = f"The plausible range of H, {format_amount(low)} to {format_amount(high)},"
    if len(set(current.values())) > 1:
        raise InputError(f"{stated} needs one H for all cells. Leave it out, or give them one.")
    if not low <= own <= high:
        raise InputError(f"{stated} does not hold H itself, {format_amount(own)}. Widen it.")
    if low <= BOUND_MARGIN * highest:
        raise InputError(
            f"{stated} must start over 1% above the largest loss or judged amount, "
            f"{format_amount(highest)}. Raise its start."
        )
    inner = [float(f"{x:.2g}") for x in np.geomspace(low, high, 5)[1:-1]]
    bounds = {low, high, *(x for x in inner if low < x < high and abs(x / own - 1) > 0.1)}
    return [bound / own for bound in bounds - {own}]


def bound_scenarios(
    problems: Problems,
    laws: Laws,
    upper_bounds: Sequence[Any] | None,
    plausible: Sequence[float] | None,
    *,
    switch: bool,
) -> Iterator[Scenario]:
    """Sweep H, over the `plausible` range if there is one. `switch` makes a fixed H uncertain."""
    current = typical_bounds(laws)
    if upper_bounds is not None:
        for bound in map(as_upper_bound, upper_bounds):
            amount = bound if isinstance(bound, float) else np.nan
            name = f"H ~ {bound:.3g}" if np.isnan(amount) else f"H = {format_amount(amount)}"
            changes = _everywhere(laws, upper_bound=bound)
            yield Scenario("upper_bound", name, changes, setting=amount)
    if np.isinf(bound_setting(current)):
        return
    is_shared = len(set(current.values())) == 1
    is_uncertain = any(np.ptp(law.tail.upper_bound) for law in laws.values())
    highest = {cell: float(np.max(law.tail.threshold)) for cell, law in laws.items()}
    highest |= {cell: problem.highest for cell, problem in problems.items()}
    factors = list(_BOUND_FACTORS) if upper_bounds is None else []
    if plausible:
        factors = _within(plausible, current, max(highest.values()))
    factors += [1] if is_uncertain else []
    for factor in sorted(factors):
        bounds = {cell: factor * bound for cell, bound in current.items()}
        if all(bounds[cell] > BOUND_MARGIN * highest[cell] for cell in bounds) or factor == 1:
            setting = bound_setting(bounds)
            name = f"H = {format_amount(setting)}" if is_shared else f"H × {factor:g}"
            description = (
                "fixed at its posterior median"
                if factor == 1
                else f"{factor:.3g} times the baseline"
            )
            moved = {cell: {"upper_bound": bound} for cell, bound in bounds.items()}
            yield Scenario("upper_bound", name, moved, description, setting)
    if switch and problems and not is_uncertain:
        changes = {c: {"upper_bound": Prior.between(h / 3, 3 * h)} for c, h in current.items()}
        description = "90% sure to be within a factor of 3"
        if plausible:
            changes = _everywhere(
                current, upper_bound=Prior("LogUniform", lower=plausible[0], upper=plausible[1])
            )
            description = "anywhere in its plausible range"
        yield Scenario("upper_bound", "H uncertain", changes, description)


def threshold_scenarios(
    problems: Problems, thresholds: Sequence[Threshold] | None
) -> Iterator[Scenario]:
    """Move the threshold: through amounts for one sample, and through percentiles for cells."""
    is_default = thresholds is None
    if thresholds is None and "" in problems:
        own = problems[""]
        thresholds = [u for u in candidate_thresholds(own.book) if u != own.threshold]
    elif thresholds is None:
        size = sum(problem.losses.size for problem in problems.values())
        shares = (count / size for count in candidate_counts(size, len(problems)))
        rounded = (float(f"{100 * share:.2g}") for share in shares)
        thresholds = list(dict.fromkeys(f"{100 - percent:.10g}%" for percent in rounded))
    for threshold in thresholds:
        if is_automatic(threshold):
            raise InputError(
                "The study recommends a threshold itself. List only amounts and percentiles."
            )
        amounts = {
            cell: threshold_in(problem.book, threshold) for cell, problem in problems.items()
        }
        is_above = (
            amounts[cell] > x for cell, each in problems.items() for x in each.judged_amounts
        )
        if is_default and any(is_above):
            continue
        count = sum(int((each.book.lows > amounts[cell]).sum()) for cell, each in problems.items())
        shown = threshold if isinstance(threshold, str) else format_amount(max(amounts.values()))
        name = f"threshold {shown}"
        changes = {cell: {"threshold": amount} for cell, amount in amounts.items()}
        description = counted(count, "exceedance")
        yield Scenario("threshold", name, changes, description, count, str(threshold))


def rivals_of(law: type[TailLaw]) -> list[str]:
    """List the families that every report sets against this one."""
    return (
        ["dual", "gpd"] if law.family == "lognormal" else [x for x in RIVALS[1:] if x != law.family]
    )


def family_scenarios(
    problems: Problems, laws: Laws, families: Sequence[str] | None, *, only_rivals: bool = False
) -> Iterator[Scenario]:
    """Try the other families. The truncated Pareto, a special case, only if asked."""
    current, is_default = type(next(iter(laws.values())).tail), families is None
    if families is None:
        every = [name for name, law in FAMILIES.items() if not law.derived]
        families = rivals_of(current) if only_rivals else every
    for law in (each for each in map(law_of, families) if each is not current):
        bounded = "upper_bound" in law.parameter_names
        changes, description = (
            _everywhere(laws, family=law.family),
            "" if bounded else "no upper bound",
        )
        if law.family == "lognormal" and any(x.upper_bound is None for x in problems.values()):
            remote = _REMOTE * max(problem.highest for problem in problems.values())
            changes, description = (
                _everywhere(laws, family=law.family, upper_bound=remote),
                "no bound in reach",
            )
        stated = {name for problem in problems.values() for name in problem.stated_priors}
        if lost := sorted(stated - {*law.parameter_names, "tail_fraction"}):
            description = f"{description}; without the stated prior of {' and '.join(lost)}".lstrip(
                "; "
            )
        yield Scenario("family", law.family, changes, description, is_optional=is_default)


def data_scenarios(problems: Problems) -> Iterator[Scenario]:
    """Drop the largest losses, and add a new record to the cell that holds the old one."""
    largest = {cell: np.argsort(problem.losses)[-3:] for cell, problem in problems.items()}
    tops = [(problems[cell].losses[i], cell, i) for cell, rows in largest.items() for i in rows]
    ranked = sorted(tops, reverse=True)[:3]
    for count, words in enumerate(
        ("largest loss", "2 largest", "3 largest")[: len(ranked)], start=1
    ):
        changes = {}
        for cell, problem in problems.items():
            if dropped := [i for _, owner, i in ranked[:count] if owner == cell]:
                changes[cell] = {"losses": problem.book.without(dropped)}
        yield Scenario("data", f"without the {words}", changes)
    record, cell, _ = ranked[0]
    for factor in (2, 10):
        grown = {"losses": problems[cell].book.with_loss(factor * record)}
        description = format_amount(factor * record) + (f" in {cell}" if cell else "")
        yield Scenario("data", f"a new loss of {factor} × the record", {cell: grown}, description)
