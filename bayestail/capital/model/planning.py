"""From the arguments of a capital study to its plan, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayestail._errors import InputError, unknown_choice
from bayestail._limits import check_limit
from bayestail.capital.model.beliefs import WHOLE_BOOK, judgements_by_cell, split_priors
from bayestail.capital.model.cell import check_size
from bayestail.capital.model.plan import CellPlan, Plan, naming
from bayestail.capital.options import CapitalOptions
from bayestail.data.period import Days, Period, year_of
from bayestail.data.provenance import provenance_of
from bayestail.data.recorded.book import Book
from bayestail.data.recorded.recording import as_recording
from bayestail.data.recorded.rows import Rows, rows_of
from bayestail.inference.checks.threshold_choice import with_chosen_threshold
from bayestail.inference.options import Settings, TailOptions
from bayestail.inference.priors.judgement import Judgement, listed
from bayestail.inference.priors.parsing import as_prior
from bayestail.inference.priors.prior import Prior
from bayestail.inference.priors.restricted import log_normal_between
from bayestail.inference.problem.describing import as_upper_bound, describe, no_losses
from bayestail.inference.problem.threshold import threshold_without_losses
from bayestail.tails.families import law_of
from bayestail.tails.law import shape_of

# 90% of this prior puts the spread of ξ between cells at 0.11 to 0.57. It keeps clear of 0,
# where the cells would be forced to agree and NUTS would meet a funnel.
_DEFAULT_SPREAD = Prior("LogNormal", mu=math.log(0.25), sigma=0.5)


def per_cell(value: Any, cells: Sequence[str], name: str, default: Any = ...) -> dict[str, Any]:
    """Spread one value over the cells, or check a dictionary of values by cell."""
    if not isinstance(value, Mapping | pd.Series):
        return dict.fromkeys(cells, value)
    given = {str(cell): item for cell, item in value.items()}
    for cell in given.keys() - set(cells):
        raise unknown_choice(f"cell in {name}", cell, cells)
    if default is ... and (missing := [cell for cell in cells if cell not in given]):
        raise InputError(
            f"{name} is given by cell, but not for {', '.join(map(repr, missing))}. Add them."
        )
    return {cell: given.get(cell, default) for cell in cells}


def rows_by_cell(table: Any) -> dict[str, Any]:
    if not isinstance(table, pd.DataFrame) or "loss" not in table:
        raise InputError(
            "The losses must be a pandas table with the column 'loss', and 'date' and 'group' if "
            "known. bayestail.read_losses makes one from a file or any other table."
        )
    if "group" not in table or table.empty:
        return {WHOLE_BOOK: np.arange(len(table))}
    if missing := int(table["group"].isna().sum()):
        raise InputError(f"{missing:,} losses have no group. Assign them one, such as 'other'.")
    names = table["group"].astype(str)
    check_limit("cells", count := names.nunique(), f"The number of groups, {count:,},")
    return dict(sorted(names.groupby(names.to_numpy()).indices.items()))


def _spread_prior(given: Any, name: str) -> Prior:
    spread = as_prior(given, name)
    if not isinstance(spread, Prior):
        raise InputError(
            f"Give the prior of {name} as text, such as 'LogNormal(mu=-1.4, sigma=0.5)'."
        )
    return log_normal_between(**spread.parameters) if spread.distribution == "Between" else spread


def _as_trend(trend: Any, is_dated: bool) -> bool | str:
    if not isinstance(trend, str | bool | int | np.generic) or trend not in (True, False, "drift"):
        raise InputError(f"trend must be True, False or 'drift', not {trend!r}.")
    if trend == "drift" and not is_dated:
        raise InputError(
            "A drift needs the dates of the losses. Add a date column, or leave it out."
        )
    return "drift" if trend == "drift" else bool(trend)


def _periods(given: Any, days: Days | None, cell_rows: Mapping[str, Any]) -> dict[str, Period]:
    """Give each cell its own period, or else the book's."""
    if not isinstance(given, Mapping | pd.Series):
        return dict.fromkeys(cell_rows, Period.checked(given, days))
    periods = {}
    for name, own in per_cell(given, list(cell_rows), "period", None).items():
        with naming(name):
            periods[name] = Period.checked(
                own, days if own is None or days is None else days[cell_rows[name]]
            )
    return periods


def _books(
    rows: Rows, cell_rows: Mapping[str, Any], periods: Mapping[str, Period], recording: Any
) -> dict[str, Book]:
    """Give each cell its rows and its recording, all in the prices of one year."""
    last = Period.spanning(periods.values()).last
    next_year = None if last is None else int(year_of(last)) + 1
    books = {}
    for name, own in per_cell(recording, list(cell_rows), "recording", None).items():
        with naming(name if len(cell_rows) > 1 else ""):
            given = rows.take(cell_rows[name])
            books[name] = Book(given, as_recording(own), periods[name], next_year).checked()
    if len(years := {book.prices_of for book in books.values()} - {None}) > 1:
        raise InputError(
            f"The cells are in the prices of {' and '.join(sorted(map(str, years)))}, and cannot "
            "be added up. Give them all one prices_of."
        )
    # A thin cell may have no round amount by chance, so cells that are recorded alike count as one.
    for name, book in books.items():
        alike = (each for each in books.values() if each.recording == book.recording)
        if book.recording.rounded_to and not any(each.conditions.steps.any() for each in alike):
            with naming(name if len(books) > 1 else ""):
                book.check_rounding()
    return books


def _thresholds(
    given: Any, observed: list[str], judged: Mapping[str, list[Judgement]]
) -> dict[str, Any]:
    """Give each cell's threshold. One with no losses has its own, or its lowest judged amount."""
    unseen = [name for name in judged if name not in observed]
    own: dict[str, Any] = dict.fromkeys(unseen, None if observed else given)
    if isinstance(given, Mapping | pd.Series):
        every = per_cell(given, [*observed, *unseen], "threshold", None)
        own = {name: every[name] for name in unseen}
        given = {str(name): value for name, value in given.items() if str(name) not in unseen}
    for name in unseen:
        with naming(name):
            own[name] = threshold_without_losses(own[name], [each.amount for each in judged[name]])
    return per_cell(given, observed, "threshold") | own


def make_plan(
    table: pd.DataFrame | None, tail: TailOptions, options: CapitalOptions, settings: Settings
) -> Plan:
    """Check the arguments of `allocate_capital`."""
    said = listed(tail.judgements)
    has_none = bool(said) and (table is None or (isinstance(table, pd.DataFrame) and table.empty))
    cell_rows = {} if has_none else rows_by_cell(table)
    observed = list(cell_rows)
    judged = judgements_by_cell(said, observed)
    names = sorted({*observed, *judged})
    check_size(len(names), settings.chains * settings.draws, len(settings.levels))
    if options.pooling not in (True, False, "auto"):
        raise unknown_choice("pooling", options.pooling, (True, False, "auto"))
    priors, own_priors = split_priors(tail.priors, names)
    shape = shape_of(law_of(tail.family)).name
    spread = _spread_prior(priors.pop(f"{shape}_spread", _DEFAULT_SPREAD), f"{shape}_spread")
    bound = priors.pop("upper_bound", None) if tail.upper_bound is None else tail.upper_bound
    shares_bound = not isinstance(bound, Mapping | pd.Series)
    bounds = per_cell(as_upper_bound(bound) if shares_bound else bound, names, "upper_bound")
    thresholds = _thresholds(tail.threshold, observed, judged)
    models = per_cell(options.frequency, observed, "frequency", "auto")
    trends = per_cell(options.trend, observed, "trend", False)
    books, periods, is_dated = {}, {}, False
    if observed:
        rows = rows_of(table, needs_dates=any(map(len, cell_rows.values())))
        periods, is_dated = _periods(options.period, rows.days, cell_rows), rows.days is not None
        books = _books(rows, cell_rows, periods, tail.recording)
    elif tail.recording is not None:
        raise InputError("With no losses, a recording has no effect. Leave it out.")
    period = Period.spanning(periods.values()) if observed else Period(1.0)
    cells = {}
    for name in names:
        book = books.get(name) or no_losses()
        stated = priors | dict(own_priors.get(name, {}))
        own = TailOptions(
            thresholds[name],
            bounds[name],
            tail.family,
            stated,
            recording=book.recording,
            judgements=judged.get(name),
        )
        with naming(name):
            problem = replace(describe(book, own), provenance=provenance_of(table))
            problem = with_chosen_threshold(problem, own.threshold, settings.random_seed)
        cells[name] = CellPlan(
            problem,
            problem.book,
            periods.get(name, period),
            own.threshold,
            models.get(name, "poisson"),
            _as_trend(trends.get(name, False), is_dated),
            owns_shape=shape in own_priors.get(name, ()),
        )
    plan = Plan(cells, period, options.pooling, spread, shares_bound, settings)
    _ = plan.problems, plan.counts
    return plan
