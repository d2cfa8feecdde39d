"""The annual figures of a set of cells under a dependence, for each draw and predictively."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from bayestail._arguments import Floats, as_levels
from bayestail._errors import InputError
from bayestail._findings import Finding, judged
from bayestail._formatting import format_level, format_share
from bayestail._tasks import blocks, even_blocks, run_tasks
from bayestail.capital.aggregation.chances import exceedance_probability, summed_chances
from bayestail.capital.aggregation.lattice import Mixture
from bayestail.capital.aggregation.layout import AnnualFigures, both_measures, figures_in
from bayestail.capital.aggregation.quantiles import (
    EVERY_SHARE,
    MAIN_SHARES,
    Refined,
    TailFigures,
    predictive_figures,
    tail_figures,
)
from bayestail.capital.aggregation.simulation import (
    RankedSample,
    SampleFigures,
    SimulatedYears,
    quantile_curves,
)
from bayestail.capital.aggregation.single_loss import large_loss, single_loss_approximation
from bayestail.capital.model.cell import Cell
from bayestail.capital.model.dependence import Dependence

DEFAULT_LEVELS = (0.99, 0.995, 0.999)
DEFAULT_TOLERANCE = 0.005
AGGREGATION_CODES = ("grid_error", "infinite_annual_mean", "simulation_error")
# The blocks do not depend on the number of cores, so neither do the figures.
_DRAWS_IN_A_BLOCK = 512
_CELL_DRAWS_IN_A_TASK = 4096
_DRAWS_IN_A_COPULA_TASK = 50
# One lattice of a margin serves amounts that differ fivefold.
_POINTS_TIMES_TOLERANCE, _MOST_POINTS = 10, 2**16
_BYTES_TO_KEEP = 31 * 2**20
_MEDIAN = np.array([0.5])
_HIGHEST_LEVEL = 0.999999


def as_annual_levels(levels: Any) -> tuple[float, ...]:
    """Check levels of the annual total."""
    checked = as_levels(levels)
    if checked.max() > _HIGHEST_LEVEL:
        raise InputError(
            f"Annual figures are resolved up to {format_level(_HIGHEST_LEVEL)}. Choose a lower "
            "level."
        )
    return tuple(checked.tolist())


def _called[R](task: Callable[[], R]) -> R:
    return task()


def _alone(cell: Cell, levels: Floats, tolerance: float) -> Refined:
    return tail_figures([cell], levels, large_loss(cell, levels[:, None]), tolerance, None)


def _added_up(cells: Sequence[Refined]) -> list[TailFigures]:
    """Give the figures of comonotonic cells, whose contributions are their own VaR and ES."""
    quantiles = np.stack([each.value_at_risk for each in cells], axis=-1)
    shortfalls = np.concatenate([each.es_contribution for each in cells], axis=-1)
    pairs = zip(quantiles, shortfalls, strict=True)
    return [TailFigures(var.sum(axis=1), var, es, np.zeros((len(es), 2))) for var, es in pairs]


def _simulated_figures(
    years: SimulatedYears, levels: Sequence[float], margins: Floats
) -> list[tuple[list[SampleFigures], float]]:
    """Give each draw's figures by level, and its median."""
    found = []
    for sample, own in zip(years.samples(), margins, strict=True):
        pairs = zip(levels, own, strict=True)
        figures = [sample.figures(level, caps[:, None], excess) for level, (caps, excess) in pairs]
        found.append((figures, sample.quantile(0.5)))
    return found


def _simulated_chances(years: SimulatedYears, amounts: Floats) -> Floats:
    return np.array([sample.chances_above(amounts) for sample in years.samples()])


def _collected(draws: Sequence[list[SampleFigures]]) -> list[TailFigures]:
    by_level = zip(*draws, strict=True)
    return [TailFigures(*map(np.array, zip(*rows, strict=True))) for rows in by_level]


class Aggregation(AnnualFigures):
    """Works out each figure of the annual total when it is first needed."""

    def __init__(
        self,
        cells: Mapping[str, Cell],
        levels: Sequence[float],
        dependence: Dependence,
        seed: int,
        tolerance: float = DEFAULT_TOLERANCE,
        progressbar: bool = False,
        executor: Any = None,
        least_share: float = EVERY_SHARE,
    ) -> None:
        self.names, self.cells, self.levels = list(cells), list(cells.values()), list(levels)
        self.dependence = (
            dependence
            if len(cells) > 1
            else Dependence(scenarios=dependence.scenarios).checked(self.names)
        )
        self.seed, self.tolerance, self.least_share = seed, tolerance, least_share
        self.progressbar, self.executor = progressbar, executor
        self._mixtures: list[Mixture] = []
        self._grid_error, self._size = 0.0, self.cells[0].rate.size
        count = 2 * math.ceil(self._size / _DRAWS_IN_A_BLOCK / 2) if self._size >= 64 else 1
        self.rows = list(blocks(self._size, math.ceil(self._size / count)))

    def of_cells(self, cells: Sequence[Cell], tolerance: float | None = None) -> "Aggregation":
        """Add up the same cells under cover or more finely. Those that stay keep their tables."""
        named = dict(zip(self.names, cells, strict=True))
        how = self.seed, tolerance or self.tolerance, self.progressbar, self.executor, MAIN_SHARES
        other = Aggregation(named, self.levels, self.dependence, *how)
        other.blocks = [
            [
                old if new is whole else new.of_draws(rows)
                for new, whole, old in zip(cells, self.cells, block, strict=True)
            ]
            for rows, block in zip(self.rows, self.blocks, strict=True)
        ]
        return other

    def recall(self, posterior: xr.Dataset, predictive: xr.Dataset, grid_error: float) -> None:
        """Take the figures that were worked out before."""
        vars(self).update(figures_in(posterior, predictive))
        self._grid_error, self._mismatch = grid_error, 0.0

    @cached_property
    def blocks(self) -> list[list[Cell]]:
        """The cells in each block of draws, which is one task."""
        return [[cell.of_draws(rows) for cell in self.cells] for rows in self.rows]

    def run[R](
        self, tasks: Sequence[Callable[[], R]], label: str, *, here: bool = False
    ) -> list[R]:
        """Run tasks on the executor, unless they must stay `here` for what they share."""
        executor = None if here else self.executor
        return run_tasks(_called, tasks, executor, label if self.progressbar else None)

    def _by_cell[R](
        self, task: Callable[[int, Cell], Callable[[], R]], label: str
    ) -> list[list[R]]:
        """Run a task for each cell and block, and give each cell's results."""
        places = range(len(self.cells))
        found = self.run([task(i, block[i]) for i in places for block in self.blocks], label)
        return [found[own] for own in blocks(len(found), len(self.blocks))]

    def _checked(self, parts: Sequence[Refined]) -> Refined:
        refined = Refined.joined(parts)
        self._grid_error = max(self._grid_error, refined.error)
        return refined

    def _each_alone(self, levels: Floats) -> list[Refined]:
        found = self._by_cell(
            lambda _, cell: partial(_alone, cell, levels, self.tolerance), "Stand-alone figures"
        )
        return list(map(self._checked, found))

    @cached_property
    def _tabulated_means(self) -> Floats:
        """The cells' means as (draw, cell). This makes the tables that smaller blocks share."""
        # Once it has freed so large a block, glibc keeps smaller ones and spares their page faults.
        np.empty(_BYTES_TO_KEEP, np.uint8)
        tasks = [partial(getattr, cell, "mean") for cells in self.blocks for cell in cells]
        means = self.run(tasks, "Tables", here=True)
        return np.vstack([np.column_stack(means[x]) for x in blocks(len(means), len(self.cells))])

    def _independent(self, levels: Floats, large: Floats, *, by_cell: bool) -> list[TailFigures]:
        _, tasks = self._tabulated_means, []
        how = self.tolerance, self.least_share if by_cell else None
        for rows, cells in zip(self.rows, self.blocks, strict=True):
            for own in even_blocks(
                cells[0].rate.size, max(_CELL_DRAWS_IN_A_TASK // len(cells), 64)
            ):
                some = [cell.of_draws(own) for cell in cells]
                tasks.append(partial(tail_figures, some, levels, large[:, rows][:, own], *how))
        return self._checked(self.run(tasks, "Annual loss")).by_level()

    @cached_property
    def _own(self) -> list[Refined]:
        return self._each_alone(np.array(self.levels))

    @cached_property
    def standalone(self) -> list[TailFigures]:
        return _added_up(self._own)

    @cached_property
    def approximations(self) -> Floats:
        return single_loss_approximation(self.cells, np.array(self.levels)[:, None])

    @cached_property
    def years(self) -> SimulatedYears:
        """Joint outcomes of the cells."""
        # The stand-alone figures show how fine each lattice must be.
        least = 2 ** math.ceil(math.log2(_POINTS_TIMES_TOLERANCE / self.tolerance))
        sizes = [min(max(int(each.sizes.max()), least), _MOST_POINTS) for each in self._own]
        curves = self._by_cell(lambda i, cell: partial(quantile_curves, cell, sizes[i]), "Margins")
        return SimulatedYears(
            np.stack(list(map(np.vstack, curves)), axis=1), self.dependence, self.seed
        )

    @cached_property
    def _margins(self) -> Floats:
        """Each cell's own VaR, and its mean excess over that, as (draw, level, either, cell)."""
        pairs = zip(self.levels, self.standalone, strict=True)
        rows = [
            (x.var_contribution, (1 - level) * (x.es_contribution - x.var_contribution))
            for level, x in pairs
        ]
        return np.moveaxis(np.array(rows), 2, 0)

    @cached_property
    def _copula_rows(self) -> list[slice]:
        return list(blocks(self._size, _DRAWS_IN_A_COPULA_TASK))

    @cached_property
    def _simulated(self) -> tuple[list[TailFigures], Floats]:
        """The figures under the copula, and the medians."""
        tasks = [
            partial(_simulated_figures, self.years.of_draws(rows), self.levels, self._margins[rows])
            for rows in self._copula_rows
        ]
        figures, medians = zip(*chain.from_iterable(self.run(tasks, "Copula")), strict=True)
        return _collected(figures), np.array(medians)

    @cached_property
    def totals(self) -> list[TailFigures]:
        if self.dependence.kind == "student-t":
            return self._simulated[0]
        if self.dependence.kind == "comonotonic" or len(self.cells) == 1:
            return self.standalone
        return self._independent(np.array(self.levels), self.approximations, by_cell=True)

    @cached_property
    def median(self) -> Floats:
        if self.dependence.kind == "student-t":
            return self._simulated[1]
        if self.dependence.kind == "comonotonic" or len(self.cells) == 1:
            return _added_up(self._each_alone(_MEDIAN))[0].value_at_risk
        large = single_loss_approximation(self.cells, _MEDIAN[:, None])
        return self._independent(_MEDIAN, large, by_cell=False)[0].value_at_risk

    @cached_property
    def cell_means(self) -> Floats:
        return np.column_stack([cell.exact_mean for cell in self.cells])

    @cached_property
    def plain_totals(self) -> Floats:
        if "totals" in vars(self) or self.dependence.kind != "independent" or len(self.cells) == 1:
            return both_measures(self.totals)
        levels = np.array(self.levels)
        return both_measures(self._independent(levels, self.approximations, by_cell=False))

    @property
    def is_simulated(self) -> bool:
        return self.dependence.kind == "student-t"

    def exceedance_probability(self, amounts: Floats) -> Floats:
        if self.dependence.kind == "independent":
            tasks = [partial(exceedance_probability, cells, amounts) for cells in self.blocks]
            return np.vstack(self.run(tasks, "Chances"))
        tasks = [
            partial(_simulated_chances, self.years.of_draws(x), amounts) for x in self._copula_rows
        ]
        return np.vstack(self.run(tasks, "Chances"))

    @cached_property
    def predicted(self) -> list[TailFigures]:
        if self.dependence.kind != "independent":
            (sample, draws), rows = self._predictive_sample, []
            for level, margins in zip(self.levels, self._margins.swapaxes(0, 1), strict=True):
                stop_loss = margins[np.unique(draws), 1].mean(axis=0)
                rows.append(sample.figures(level, margins[draws, 0].T, stop_loss))
            return _collected([rows])
        # The draws with the heaviest tails pull that law's VaR above their median.
        guess = np.array([np.quantile(each.value_at_risk, 0.6) for each in self.totals])
        run = partial(self.run, label="Predictive figures")
        found, self._mixtures = predictive_figures(
            self.blocks, np.array(self.levels), guess, self.tolerance, run
        )
        return self._checked([found]).by_level()

    @cached_property
    def _predictive_sample(self) -> tuple[RankedSample, np.ndarray]:
        totals, weights, draws = self.years.predictive()
        return RankedSample(totals, weights), draws

    def predictive_chances(self, amounts: Floats) -> Floats:
        if self.dependence.kind != "independent":
            return self._predictive_sample[0].chances_above(amounts)
        chances = np.full(amounts.size, np.nan)
        for mixture in sorted(self._mixtures, key=lambda each: -each.steps[0]):
            known = np.array(list(map(mixture.chance_above, amounts)))
            chances = np.where(np.isnan(known), chances, known)
        if (unknown := np.isnan(chances)).any():
            tasks = [partial(summed_chances, cells, amounts[unknown]) for cells in self.blocks]
            chances[unknown] = np.sum(self.run(tasks, "Chances"), axis=0) / self._size
        return chances

    @cached_property
    def _mismatch(self) -> float:
        """The largest relative error of the tabulated means."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return float(np.nan_to_num(abs(self._tabulated_means / self.cell_means - 1)).max())

    @property
    def grid_error(self) -> float:
        return max(self._grid_error, self._mismatch)

    def findings(self) -> Iterator[Finding]:
        """Say where the figures computed so far fall short."""
        yield judged(
            "grid_error",
            self.grid_error > self.tolerance,
            f"The annual figures may be off by {format_share(min(self.grid_error, 1))}: the "
            f"finest grid did not reach the tolerance of {format_level(self.tolerance)}. If "
            "there are very many small losses, add their mean by hand instead.",
            self.grid_error,
        )
        yield self.check_means()
        if self.dependence.kind == "student-t":
            yield self.check_copula()
