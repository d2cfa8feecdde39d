"""Scenarios that change more than a fit: the counts, the dependence, the period and the prices."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayestail._errors import InputError
from bayestail.capital.cover.layer import covers
from bayestail.capital.model.counts import FEWEST_YEARS
from bayestail.capital.model.dependence import KINDS, Dependence
from bayestail.capital.model.frequency import frequencies_by_counts
from bayestail.capital.model.plan import CellPlan, naming
from bayestail.data.period import ONE_DAY, Period, year_of
from bayestail.data.recorded.book import Book
from bayestail.data.recorded.rows import by_event, joined_rows
from bayestail.inference.problem.describing import changed, threshold_in
from bayestail.inference.problem.problem import Problem
from bayestail.inference.problem.threshold import ENOUGH_EXCEEDANCES, is_automatic
from bayestail.sensitivity.scenarios import Scenario
from bayestail.sensitivity.subjects import CapitalSubject, Refit, Subject

ONE_BOOK = "all cells as one book"
_COUNTS: dict[str, tuple[str, bool | str]] = {
    "steady Poisson counts": ("poisson", False),
    "steady negative binomial counts": ("negative-binomial", False),
    "counts with a trend": ("auto", True),
    "counts that drift": ("auto", "drift"),
}
# A longer period has blocks of years left out, and not each one.
_MOST_LEFT_OUT = 40
_MORE_INFLATION = 0.02
_TRENDS = (False, True, "drift")


def _optional(topic: str, name: str, rebuild: Callable[[Any], Subject], **more: Any) -> Scenario:
    return Scenario(topic, name, {}, rebuild=rebuild, is_optional=True, **more)


def _with_counts(
    frequency: str, trend: bool | str, base: Refit, subject: CapitalSubject
) -> Subject:
    assert subject.plan
    own = {
        n: replace(c, frequency=frequency, trend=trend) for n, c in subject.plan.observed.items()
    }
    plan = replace(subject.plan, cells=subject.plan.cells | own)
    if _judges_counts(subject):
        return subject.with_plan(plan)
    drawn = frequencies_by_counts(plan, base.fits, subject.settings.random_seed, own)
    return replace(subject, frequencies={**subject.frequencies, **drawn})


def _judges_counts(subject: CapitalSubject) -> bool:
    """Tell whether a judgement ties some cell's counts to its sizes."""
    return any(each.judgements and each.losses.size for each in subject.problems.values())


def _dated_years(subject: Subject) -> Period | None:
    """Give the period of the losses, if they have dates and span enough years."""
    books = [each.book for each in subject.problems.values() if each.losses.size]
    if not books or any(book.given.days is None for book in books):
        return None
    try:
        period = Period.spanning(book.period for book in books)
    except InputError:
        return None
    return period if period.edges.size > FEWEST_YEARS else None


def frequency_scenarios(subject: CapitalSubject, base: Refit) -> Iterator[Scenario]:
    """Count the losses of every cell by each other model."""
    if _dated_years(subject) is None:
        return
    assert subject.plan
    models = {(c.frequency, c.trend) for c in subject.plan.observed.values()}
    for name, model in _COUNTS.items():
        if models != {model}:
            rebuild = partial(_with_counts, *model, base)
            yield _optional("frequency", name, rebuild, refits=_judges_counts(subject))


def _with_dependence(dependence: Dependence, subject: CapitalSubject) -> Subject:
    return replace(subject, dependence=dependence)


def _one_book(cells: Sequence[CellPlan]) -> Book:
    """Join the cells' losses over the time in which all were observed."""
    books = [cell.book for cell in cells]
    if any(book.recording != books[0].recording for book in books):
        raise InputError("The cells were not recorded alike, so their losses make no one book.")
    if len({cell.period for cell in cells}) > 1:
        if cells[0].days is None:
            raise InputError(
                "The cells have different periods and no dates, so they make no one book."
            )
        first = max(cell.period.first for cell in cells if cell.period.first)
        last = min(cell.period.last for cell in cells if cell.period.last)
        books = [book.between(first, last) for book in books]
    return replace(books[0], given=by_event(joined_rows([book.used for book in books])))


def _as_one_book(subject: CapitalSubject) -> Subject:
    plan = subject.plan
    assert plan
    cells, layers = list(plan.observed.values()), []
    for layer in subject.layers:
        if len({covers(layer, name) for name in plan.observed}) > 1:
            raise InputError(f"The layer {layer.name!r} covers only some of the cells.")
        is_named = layer.cells and covers(layer, next(iter(plan.observed)))
        layers.append(replace(layer, cells=[*(layer.cells or ()), ONE_BOOK]) if is_named else layer)
    book, top = _one_book(cells), max(cells, key=lambda cell: cell.problem.highest)
    threshold = max(cell.problem.threshold for cell in cells)
    if (book.losses > threshold).sum() < ENOUGH_EXCEEDANCES:
        threshold = threshold_in(book, None)
    priors = top.problem.stated_priors
    common = {
        k: x for k, x in priors.items() if all(c.problem.stated_priors.get(k) == x for c in cells)
    }
    bounds = [cell.problem.upper_bound for cell in cells]
    bound = max(bounds) if all(isinstance(x, float) for x in bounds) else top.problem.upper_bound  # type: ignore[type-var]
    plain = replace(top.problem, stated_priors=common)
    problem = changed(plain, losses=book, threshold=threshold, upper_bound=bound, judgements=())
    judged = {name: cell for name, cell in plan.cells.items() if name not in plan.observed}
    models, trend = (
        {cell.frequency for cell in cells},
        max((c.trend for c in cells), key=_TRENDS.index),
    )
    counts: dict[str, Any] = {
        "frequency": models.pop() if len(models) == 1 else "auto",
        "trend": trend,
    }
    whole = {ONE_BOOK: replace(top, owns_shape=False, **counts).holding(problem)} | judged
    return replace(subject, layers=layers).with_plan(replace(plan.with_cells(whole), pooling=False))


def dependence_scenarios(subject: CapitalSubject, cells: Sequence[str]) -> Iterator[Scenario]:
    """Add up the cells in each other way, and fit them as one."""
    for kind in KINDS if len(cells) > 1 else ():
        if kind != subject.dependence.kind:
            other = Dependence(kind, scenarios=subject.dependence.scenarios).checked(cells)
            details = {"description": str(other) * (kind == "student-t"), "refits": False}
            yield _optional("dependence", kind, partial(_with_dependence, other), **details)
    if subject.plan and len(observed := subject.plan.observed.values()) > 1:
        has_events = all(cell.book.used.events is not None for cell in observed)
        parts = ["added up by event"] * has_events
        parts += ["without their judgements"] * any(cell.problem.judgements for cell in observed)
        yield _optional("dependence", ONE_BOOK, _as_one_book, description=", ".join(parts))


def _threshold(subject: Subject, name: str, book: Book) -> Any:
    """Give a cell's threshold for another book: by its rule, or else moved with its prices."""
    problem = subject.problems[name]
    if book.recording.index != problem.book.recording.index:
        factor = np.median(book.of_given.factors / problem.book.of_given.factors)
        return min([problem.threshold * float(factor), *problem.judged_amounts])
    plan = subject.plan if isinstance(subject, CapitalSubject) else None
    if plan and book.period != problem.book.period and not problem.judgements:
        return problem.threshold if is_automatic(rule := plan.cells[name].threshold) else rule
    return problem.threshold


def _with_books(change: Callable[[Book], Book | None], subject: Subject) -> Subject:
    """Change each cell's book. A cell that would be left without losses stays as it is."""
    problems: dict[str, Problem] = {}
    for name, problem in subject.problems.items():
        if problem.losses.size and (book := change(problem.book)) and book.given.amounts.size:
            with naming(name):
                threshold = _threshold(subject, name, book)
                problems[name] = changed(
                    problem, losses=book, recording=book.recording, threshold=threshold
                )
    if not problems:
        raise InputError("No losses are left.")
    return subject.with_losses(problems)


def _part(first: np.datetime64, last: np.datetime64, book: Book) -> Book | None:
    assert book.period.first is not None and book.period.last is not None
    first, last = max(first, book.period.first), min(last, book.period.last)
    return book.between(first, last) if first < last else None


def _without(years: list[int], book: Book) -> Book:
    return book.without_years(years)


def period_scenarios(subject: Subject) -> Iterator[Scenario]:
    """Fit the earlier half, the later half, and all but each calendar year."""
    if (period := _dated_years(subject)) is None:
        return
    assert period.first is not None and period.last is not None
    middle = np.datetime64(round(period.edges[[0, -1]].mean()) - 1970, "Y").astype("M8[D]")
    halves = {"earlier": (period.first, middle - ONE_DAY), "later": (middle, period.last)}
    for name, ends in halves.items():
        rebuild = partial(_with_books, partial(_part, *ends))
        books = {cell: each.book for cell, each in subject.problems.items() if each.losses.size}
        empty = [
            cell for cell, x in books.items() if not (y := _part(*ends, x)) or not y.losses.size
        ]
        text = "{} to {}".format(*ends) + f"; all years for {', '.join(empty)}" * bool(empty)
        yield _optional("period", f"the {name} half", rebuild, description=text)
    years = np.arange(year_of(period.first), year_of(period.last) + 1)
    for block in np.array_split(years, min(years.size, _MOST_LEFT_OUT)):
        name = f"without {block[0]}" + f" to {block[-1]}" * (block.size > 1)
        rebuild = partial(_with_books, partial(_without, block.tolist()))
        yield _optional("period", name, rebuild, setting=float(block[0]))


def _reindexed(more: float | None, book: Book) -> Book:
    """Add so much inflation a year, or take all of it away."""
    if (index := book.recording.index) is None:
        return book
    if more is None:
        index = 0.0
    elif isinstance(index, float):
        index += more
    else:
        years = {key: key if isinstance(key, int) else year_of(np.datetime64(key)) for key in index}
        index = {key: x * (1 + more) ** (years[key] - book.next_year) for key, x in index.items()}
    return replace(book, recording=replace(book.recording, index=index, prices_of=book.prices_of))


def index_scenarios(subject: Subject) -> Iterator[Scenario]:
    """Index the losses by more, by less, and not at all."""
    if not any(each.book.recording.index for each in subject.problems.values()):
        return
    points = f"{100 * _MORE_INFLATION:g} points a year"
    changes = {
        "no indexing": None,
        "less inflation": -_MORE_INFLATION,
        "more inflation": _MORE_INFLATION,
    }
    for name, more in changes.items():
        rebuild = partial(_with_books, partial(_reindexed, more))
        yield _optional(
            "index",
            name,
            rebuild,
            description=f"by {points}; " * bool(more) + "the threshold moves with the losses",
        )
