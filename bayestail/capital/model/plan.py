"""What a capital study is to compute: its cells and its assumptions, checked."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayestail._errors import InputError
from bayestail.capital.model.frequency import YearlyCounts
from bayestail.capital.model.period import Days, Period
from bayestail.inference.options import Settings
from bayestail.inference.priors.prior import Prior
from bayestail.inference.problem.describing import check_exceedances, check_priors
from bayestail.inference.problem.joint import JointProblem
from bayestail.inference.problem.problem import FEWEST_EXCEEDANCES, Problem
from bayestail.inference.problem.threshold import Threshold

# With fewer exceedances than this in any cell, pooling="auto" pools.
THIN_CELL = 10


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
    spread: Prior
    shares_bound: bool
    settings: Settings

    @cached_property
    def thin_cells(self) -> list[str]:
        """The cells with too few distinct, uncensored exceedances to stand alone."""
        known = {name: cell.problem.known for name, cell in self.cells.items()}
        return [name for name, own in known.items() if own.size < THIN_CELL or np.ptp(own) == 0]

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

    @property
    def joint(self) -> JointProblem | None:
        """The model that ties the cells together, if there is one."""
        if not (self.is_pooled or self.has_joint_bound):
            return None
        spread = self.spread if self.is_pooled else None
        return JointProblem(list(self.problems.values()), spread, self.has_joint_bound)

    @cached_property
    def counts(self) -> dict[str, YearlyCounts]:
        """Each cell's yearly counts."""
        counts = {}
        for name, cell in self.cells.items():
            if cell.days is None:
                yearly = np.array([float(cell.problem.losses.size)])
                edges = self.period.edges[[0, -1]]
            else:
                yearly, edges = self.period.counts(cell.days), self.period.edges
            counts[name] = YearlyCounts(yearly, edges, cell.frequency, cell.trend)
        return counts

    def with_problems(self, problems: Mapping[str, Problem]) -> "Plan":
        """Change the severities, leaving the counts and the decision on pooling as they are."""
        cells = {n: dataclasses.replace(c, problem=problems[n]) for n, c in self.cells.items()}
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
    excesses = np.concatenate([(p.known - p.threshold) / units[n] for n, p in problems.items()])
    if np.unique(excesses).size < FEWEST_EXCEEDANCES:
        raise InputError(
            f"Too few exceedances: all cells together have {np.unique(excesses).size} distinct "
            f"ones, and a fit needs at least {FEWEST_EXCEEDANCES}. Lower the thresholds."
        )
    lent = dict(problems)
    for name, problem in problems.items():
        prior = Prior("LogNormal", mu=math.log(np.median(excesses) * units[name]), sigma=1)
        scales = {p.name for p in problem.law.parameters if p.is_amount and p.default_prior}
        if problem.exceedances.size < FEWEST_EXCEEDANCES:
            pinned = dict.fromkeys(scales - problem.stated_priors.keys(), prior)
            lent[name] = dataclasses.replace(problem, pinned_priors=pinned)
    return lent
