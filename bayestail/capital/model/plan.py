"""What a capital study is to compute: its cells and its assumptions, checked."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail.capital.model.counts import YearlyCounts
from bayestail.capital.model.lending import lend_scale, lend_tail_fraction
from bayestail.capital.model.period import Days, Period
from bayestail.inference.options import Settings
from bayestail.inference.priors.prior import Prior
from bayestail.inference.problem.describing import check_exceedances, check_priors
from bayestail.inference.problem.joint import JointProblem
from bayestail.inference.problem.problem import Problem
from bayestail.inference.problem.threshold import Threshold

# With fewer exceedances than this in any cell, pooling="auto" pools.
THIN_CELL = 10
SIZES = ("large", "small")


@dataclass(frozen=True)
class CellPlan:
    """The losses of one cell and how they are modelled. `threshold` is as the user gave it.

    `amounts`, `days` and `events` are the losses as they were seen, which a scenario that adds or
    drops one in `problem` leaves alone. Events are numbered, and −1 stands for none.
    """

    problem: Problem
    amounts: Floats
    days: Days | None
    events: np.ndarray | None
    period: Period
    threshold: Threshold
    frequency: str
    trend: bool | str

    @property
    def is_large(self) -> np.ndarray:
        """Which losses exceed the threshold."""
        return self.amounts > self.problem.threshold

    def counts(self, size: str) -> YearlyCounts:
        """Count the exceedances, or the smaller losses, by calendar year."""
        chosen = self.is_large == (size == "large")
        if self.days is None:
            yearly, edges = np.array([float(chosen.sum())]), self.period.edges[[0, -1]]
        else:
            yearly, edges = self.period.counts(self.days[chosen]), self.period.edges
        return YearlyCounts(yearly, edges, self.frequency, self.trend)


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that determines a capital result. `period` spans those of the cells."""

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
            problems = lend_tail_fraction(lend_scale(problems))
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
    def counts(self) -> dict[str, dict[str, YearlyCounts]]:
        """Each cell's yearly counts of each size."""
        counts = {}
        for name, cell in self.cells.items():
            with naming(name if len(self.cells) > 1 else ""):
                counts[name] = {size: cell.counts(size) for size in SIZES}
        return counts

    @cached_property
    def series(self) -> dict[str, list[tuple[list[str], YearlyCounts]]]:
        """For each size, the counts that are modelled and the cells that each series is for.

        A handful of losses cannot show which way their rate is moving. So thin cells with a trend
        or a drift, and the same period, follow the course of their sum.
        """
        series = {}
        for size in SIZES:
            alike: dict[object, list[str]] = {}
            for name, cell in self.cells.items():
                is_thin = cell.trend and self.counts[name][size].counts.sum() < THIN_CELL
                key = (cell.period, cell.frequency, cell.trend) if is_thin else name
                alike.setdefault(key, []).append(name)
            series[size] = [(names, self.summed(names, size)) for names in alike.values()]
        return series

    def summed(self, names: list[str], size: str) -> YearlyCounts:
        """Add up the counts of cells that have the same period."""
        first, *others = (self.counts[name][size] for name in names)
        total = first.counts + sum(each.counts for each in others)
        return dataclasses.replace(first, counts=total) if others else first

    def with_problems(self, problems: Mapping[str, Problem]) -> "Plan":
        """Change the severities, leaving the decision on pooling as it is."""
        cells = {n: dataclasses.replace(c, problem=problems[n]) for n, c in self.cells.items()}
        changed = dataclasses.replace(self, cells=cells, pooling=self.is_pooled)
        if all(problems[name].threshold == c.problem.threshold for name, c in self.cells.items()):
            vars(changed).update(counts=self.counts, series=self.series)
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
