"""The annual figures of a set of cells under a dependence, for each draw and predictively."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayestail._arguments import Floats, as_levels
from bayestail._errors import InputError
from bayestail._findings import Finding, judged
from bayestail._formatting import format_level, format_share
from bayestail._tasks import with_progress
from bayestail.capital.aggregation import lattice
from bayestail.capital.aggregation.lattice import TailFigures
from bayestail.capital.aggregation.layout import AnnualFigures, both_measures, figures_in, stacked
from bayestail.capital.aggregation.simulation import RankedSample, SimulatedYears
from bayestail.capital.model.cell import Cell
from bayestail.capital.model.dependence import Dependence

DEFAULT_LEVELS = (0.99, 0.995, 0.999)
DEFAULT_TOLERANCE = 0.005
AGGREGATION_CODES = ("grid_error", "infinite_annual_mean", "simulation_error", "layer_error")
_CHANCE_TOLERANCE = 0.02
_HIGHEST_LEVEL = 0.999999
_MOST_SIMULATION_ERROR = 0.02


def as_annual_levels(levels: Any) -> tuple[float, ...]:
    """Check levels of the annual total."""
    checked = as_levels(levels)
    if checked.max() > _HIGHEST_LEVEL:
        raise InputError(
            f"Annual figures are resolved up to {format_level(_HIGHEST_LEVEL)}. Choose a lower "
            "level."
        )
    return tuple(checked.tolist())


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
    ) -> None:
        self.names, self.cells, self.levels = list(cells), list(cells.values()), list(levels)
        self.dependence = (
            dependence
            if len(cells) > 1
            else Dependence(scenarios=dependence.scenarios).checked(self.names)
        )
        self.seed, self.tolerance, self.progressbar = seed, tolerance, progressbar
        self._grid_error, self._sizes = 0.0, [0] * len(cells)

    def of_cells(self, cells: Sequence[Cell]) -> "Aggregation":
        """Add up other cells in the same way."""
        named = dict(zip(self.names, cells, strict=True))
        return Aggregation(
            named, self.levels, self.dependence, self.seed, self.tolerance, self.progressbar
        )

    def recall(self, posterior: xr.Dataset, predictive: xr.Dataset, grid_error: float) -> None:
        """Take the figures that were worked out before."""
        vars(self).update(figures_in(posterior, predictive))
        self._grid_error = grid_error

    def _steps[T](self, items: Sequence[T], label: str) -> Iterator[T]:
        return with_progress(items, len(items), label if self.progressbar else None)

    def _checked(self, figures: TailFigures) -> TailFigures:
        worst = float(np.nan_to_num(figures.error, nan=np.inf).max())
        self._grid_error = max(self._grid_error, worst)
        return figures

    def _alone(self, level: float) -> TailFigures:
        """Give the figures of comonotonic cells, whose contributions are their own VaR and ES."""
        figures = []
        for index, cell in enumerate(self.cells):
            found, size = lattice.tail_figures([cell], level, self.tolerance)
            self._sizes[index] = max(self._sizes[index], size)
            figures.append(self._checked(found))
        quantiles = stacked(figures, "value_at_risk")
        errors = stacked(figures, "error").max(axis=1)
        shortfalls = stacked(figures, "expected_shortfall")
        return TailFigures(quantiles.sum(axis=1), quantiles, shortfalls, errors)

    @cached_property
    def standalone(self) -> list[TailFigures]:
        return [self._alone(level) for level in self._steps(self.levels, "Stand-alone figures")]

    @cached_property
    def years(self) -> SimulatedYears:
        """Joint outcomes of the cells."""
        if not any(self._sizes):  # the stand-alone figures show how fine each lattice must be
            self.standalone = [self._alone(level) for level in self.levels]
        return SimulatedYears(self.cells, self._sizes, self.dependence, self.seed)

    def _simulate(
        self, sample: RankedSample, draws: np.ndarray
    ) -> list[tuple[float, Floats, Floats, Floats]]:
        rows = []
        for level, alone in zip(self.levels, self.standalone, strict=True):
            caps, distinct = alone.var_contribution, np.unique(draws)
            excess = alone.es_contribution[distinct] - caps[distinct]
            stop_loss = (1 - level) * excess.mean(axis=0)
            rows.append(sample.figures(level, caps[draws].T, stop_loss))
        return rows

    @staticmethod
    def _collect(samples: list[list[tuple[float, Floats, Floats, Floats]]]) -> list[TailFigures]:
        by_level = zip(*samples, strict=True)
        return [TailFigures(*map(np.array, zip(*rows, strict=True))) for rows in by_level]

    @cached_property
    def _simulated(self) -> tuple[list[TailFigures], Floats]:
        """The figures under the copula, whose `error` is that of simulation, and the medians."""
        rows, medians = [], []
        for draw in self._steps(range(self.cells[0].rate.size), "Copula"):
            sample = RankedSample(self.years.of_draw(draw), self.years.weights)
            rows.append(self._simulate(sample, np.array([draw])))
            medians.append(sample.quantile(0.5))
        return self._collect(rows), np.array(medians)

    def _independent(self, level: float) -> TailFigures:
        return self._checked(lattice.tail_figures(self.cells, level, self.tolerance)[0])

    @cached_property
    def totals(self) -> list[TailFigures]:
        if self.dependence.kind == "student-t":
            return self._simulated[0]
        if self.dependence.kind == "comonotonic" or len(self.cells) == 1:
            return self.standalone
        return [self._independent(level) for level in self._steps(self.levels, "Annual loss")]

    @cached_property
    def median(self) -> Floats:
        if self.dependence.kind == "student-t":
            return self._simulated[1]
        figures = self._alone if self.dependence.kind == "comonotonic" else self._independent
        return figures(0.5).value_at_risk

    @cached_property
    def cell_means(self) -> Floats:
        return np.column_stack([cell.exact_mean for cell in self.cells])

    @cached_property
    def plain_totals(self) -> Floats:
        """VaR and ES without their allocation, as (measure, draw, level). This is quicker."""
        if "totals" in vars(self) or self.dependence.kind != "independent" or len(self.cells) == 1:
            return both_measures(self.totals)
        found = (
            lattice.tail_figures(self.cells, p, self.tolerance, by_cell=False) for p in self.levels
        )
        return both_measures([self._checked(each) for each, _ in found])

    @property
    def is_simulated(self) -> bool:
        return self.dependence.kind == "student-t"

    def exceedance_probability(self, amounts: Floats) -> Floats:
        """Give the chance that the total exceeds each amount, as (draw, amount)."""
        if self.dependence.kind == "independent":
            chances = [
                lattice.exceedance_probability(self.cells, x, _CHANCE_TOLERANCE) for x in amounts
            ]
            return np.column_stack(chances)
        years, draws = self.years, range(self.cells[0].rate.size)
        samples = (RankedSample(years.of_draw(draw), years.weights) for draw in draws)
        return np.array([[sample.chance_above(x) for x in amounts] for sample in samples])

    @cached_property
    def predicted(self) -> list[TailFigures]:
        if self.dependence.kind != "independent":
            return self._collect([self._simulate(*self._predictive_sample)])
        figures = []
        for level, guess in zip(
            self._steps(self.levels, "Predictive figures"), self.medians_of_var, strict=True
        ):
            found = lattice.predictive_figures(self.cells, level, guess, self.tolerance)
            figures.append(self._checked(found))
        return figures

    @cached_property
    def _predictive_sample(self) -> tuple[RankedSample, np.ndarray]:
        totals, weights, draws = self.years.predictive()
        return RankedSample(totals, weights), draws

    def predictive_chances(self, amounts: Floats) -> Floats:
        if self.dependence.kind == "independent":
            return self.exceedance_probability(amounts).mean(axis=0)
        return np.array([self._predictive_sample[0].chance_above(x) for x in amounts])

    @property
    def grid_error(self) -> float:
        """The largest estimated relative error of the lattices used so far, tables included."""
        with np.errstate(invalid="ignore", divide="ignore"):
            mismatch = [np.nan_to_num(abs(cell.mean / cell.exact_mean - 1)) for cell in self.cells]
        return max(self._grid_error, float(np.max(mismatch)))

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
            shares = (f.error[:, 0] / np.maximum(f.value_at_risk, 1e-300) for f in self.totals)
            worst = max(float(np.median(share)) for share in shares)
            message = (
                f"The copula's simulation error is {format_share(worst)} of VaR. Raise scenarios."
            )
            yield judged("simulation_error", worst > _MOST_SIMULATION_ERROR, message, worst)
