"""What a capital study is to compute: its cells and its assumptions, checked."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayestail._errors import InputError, unknown_choice
from bayestail.capital.dependence import Dependence
from bayestail.capital.frequency import YearlyCounts
from bayestail.capital.period import Days, Period, as_days
from bayestail.inference.priors import Prior, as_prior
from bayestail.inference.problem import (
    FEWEST_EXCEEDANCES,
    Problem,
    as_upper_bound,
    check_exceedances,
    check_priors,
    describe,
)
from bayestail.inference.restricted import log_normal_between
from bayestail.inference.settings import Settings
from bayestail.inference.threshold import Threshold
from bayestail.inference.threshold_choice import settle

# With fewer exceedances than this in any cell, pooling="auto" pools.
THIN_CELL = 10
# 90% of this prior puts the spread of ξ between cells at 0.11 to 0.57. It keeps clear of 0,
# where the cells would be forced to agree and NUTS would meet a funnel.
DEFAULT_XI_SPREAD = Prior("LogNormal", mu=math.log(0.25), sigma=0.5)
WHOLE_BOOK = "all losses"


@dataclass(frozen=True)
class CellPlan:
    """The losses of one cell and how they are modelled. `threshold` is as the user gave it."""

    problem: Problem
    days: Days | None
    threshold: Threshold
    frequency: str
    trend: bool


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that determines a capital result."""

    cells: dict[str, CellPlan]
    period: Period
    pooling: bool | str
    xi_spread: Prior
    shares_bound: bool
    dependence: Dependence
    settings: Settings

    @cached_property
    def thin_cells(self) -> list[str]:
        """The cells with too few distinct, uncensored exceedances to stand alone."""
        known = {
            name: cell.problem.exceedances[~cell.problem.is_limit]
            for name, cell in self.cells.items()
        }
        return [
            name for name, losses in known.items() if losses.size < THIN_CELL or np.ptp(losses) == 0
        ]

    @property
    def is_pooled(self) -> bool:
        """Whether ξ is partially pooled across the cells."""
        wanted = bool(self.thin_cells) if self.pooling == "auto" else bool(self.pooling)
        return wanted and len(self.cells) > 1

    @property
    def has_joint_bound(self) -> bool:
        """Whether one uncertain H ties the cells together."""
        problem = next(iter(self.cells.values())).problem
        uncertain = problem.is_bounded and not isinstance(problem.upper_bound, float)
        return self.shares_bound and uncertain and len(self.cells) > 1

    @cached_property
    def problems(self) -> dict[str, Problem]:
        """Each cell's problem, checked."""
        problems = {name: cell.problem for name, cell in self.cells.items()}
        if self.is_pooled:
            problems = _lend_scale(problems)
        for name, problem in problems.items():
            with naming(name):
                if not self.is_pooled:
                    _check_alone(problem, len(problems) > 1)
                check_priors(problem)
        return problems

    @cached_property
    def counts(self) -> dict[str, YearlyCounts]:
        """Each cell's yearly counts."""
        counts = {}
        for name, cell in self.cells.items():
            if cell.days is None:
                yearly, edges = (
                    np.array([float(cell.problem.losses.size)]),
                    self.period.edges[[0, -1]],
                )
            else:
                yearly, edges = self.period.counts(cell.days), self.period.edges
            counts[name] = YearlyCounts(yearly, edges, cell.frequency, cell.trend)
        return counts

    def with_problems(self, problems: Mapping[str, Problem]) -> "Plan":
        """Change the severities, leaving the counts and the decision on pooling as they are."""
        cells = {
            name: dataclasses.replace(cell, problem=problems[name])
            for name, cell in self.cells.items()
        }
        changed = dataclasses.replace(self, cells=cells, pooling=self.is_pooled)
        vars(changed)["counts"] = self.counts
        return changed


@contextmanager
def naming(cell: str) -> Iterator[None]:
    """Say which cell an error is about, if it has a name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cell {cell!r}: {error}" if cell else str(error)) from None


def _check_alone(problem: Problem, has_neighbours: bool) -> None:
    try:
        check_exceedances(problem)
    except InputError as error:
        raise InputError(
            f"{error}{' Or let it borrow strength with pooling=True.' if has_neighbours else ''}"
        ) from None


def _lend_scale(problems: dict[str, Problem]) -> dict[str, Problem]:
    """Centre the default prior of σ of the thinnest cells on what all cells show.

    One or two excesses say too little about their own scale, which is taken to follow the
    threshold.
    """
    units = {name: problem.threshold for name, problem in problems.items()}
    if min(units.values()) == 0:
        units = dict.fromkeys(units, 1.0)
    excesses = np.concatenate(
        [(p.exceedances - p.threshold)[~p.is_limit] / units[name] for name, p in problems.items()]
    )
    if np.unique(excesses).size < FEWEST_EXCEEDANCES:
        raise InputError(
            f"Too few exceedances: all cells together have {np.unique(excesses).size} distinct "
            f"ones, and a fit needs at least {FEWEST_EXCEEDANCES}. Lower the thresholds."
        )
    lent = dict(problems)
    for name, problem in problems.items():
        if problem.exceedances.size < FEWEST_EXCEEDANCES and "sigma" not in problem.stated_priors:
            prior = Prior("LogNormal", mu=math.log(np.median(excesses) * units[name]), sigma=1)
            lent[name] = dataclasses.replace(problem, pinned_priors={"sigma": prior})
    return lent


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


def _groups(table: Any) -> dict[str, Any]:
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
    return {
        str(name): rows for name, rows in sorted(names.groupby(names.to_numpy()).indices.items())
    }


def make_plan(
    table: pd.DataFrame,
    *,
    threshold: Any,
    upper_bound: Any,
    family: str,
    priors: Mapping[str, Any] | None,
    pooling: bool | str,
    frequency: Any,
    trend: Any,
    period: Any,
    copula: Mapping[str, Any],
    settings: Settings,
) -> Plan:
    """Check the arguments of `allocate_capital`."""
    groups = _groups(table)
    names = list(groups)
    if pooling not in (True, False, "auto"):
        raise unknown_choice("pooling", pooling, (True, False, "auto"))
    priors = dict(priors or {})
    spread = as_prior(priors.pop("xi_spread", DEFAULT_XI_SPREAD), "xi_spread")
    if not isinstance(spread, Prior):
        raise InputError(
            "Give the prior of xi_spread as text, such as 'LogNormal(mu=-1.4, sigma=0.5)'."
        )
    if upper_bound is None:
        upper_bound = priors.pop("upper_bound", None)
    shared = not isinstance(upper_bound, Mapping | pd.Series)
    bounds = per_cell(as_upper_bound(upper_bound) if shared else upper_bound, names, "upper_bound")
    thresholds = per_cell(threshold, names, "threshold")
    models, trends = (
        per_cell(frequency, names, "frequency", "auto"),
        per_cell(trend, names, "trend", False),
    )
    days = as_days(table["date"]) if "date" in table and len(table) else None
    cells = {}
    for name, rows in groups.items():
        if trends[name] not in (True, False):
            raise InputError(f"trend must be True or False, not {trends[name]!r}.")
        censored = table["censored"].iloc[rows] if "censored" in table else None
        with naming(name):
            problem = describe(
                table["loss"].iloc[rows], thresholds[name], bounds[name], family, priors, censored
            )
            problem = settle(problem, thresholds[name], settings.random_seed)
        cells[name] = CellPlan(
            problem,
            None if days is None else days[rows],
            thresholds[name],
            models[name],
            bool(trends[name]),
        )
    plan = Plan(
        cells,
        Period.checked(period, days),
        pooling,
        log_normal_between(**spread.parameters) if spread.distribution == "Between" else spread,
        shared,
        Dependence.checked(names, **copula),
        settings,
    )
    _ = plan.problems, plan.counts
    return plan
