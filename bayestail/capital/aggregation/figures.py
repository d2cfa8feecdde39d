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
from bayestail.capital.aggregation.simulation import RankedSample, SimulatedYears
from bayestail.capital.model.cell import Cell
from bayestail.capital.model.dependence import Dependence

DEFAULT_LEVELS = (0.99, 0.995, 0.999)
DEFAULT_TOLERANCE = 0.005
AGGREGATION_CODES = ("grid_error", "infinite_annual_mean", "simulation_error")
PREFIXES = {"value_at_risk": "var", "expected_shortfall": "es"}
HEADLINE_CHANCE = "median_var_exceedance_probability"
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


def _stacked(figures: Sequence[TailFigures], name: str) -> Floats:
    return np.stack([getattr(figure, name) for figure in figures], axis=-1)


def _allocation(figures: Sequence[TailFigures]) -> dict[str, tuple[tuple[str, ...], Floats]]:
    """Lay out the totals, the contributions and the shares, with the draw as first axis."""
    variables: dict[str, tuple[tuple[str, ...], Floats]] = {}
    for measure, prefix in PREFIXES.items():
        total, parts = _stacked(figures, measure), _stacked(figures, f"{prefix}_contribution")
        with np.errstate(invalid="ignore"):
            shares = np.where(np.isinf(total[:, None]), np.nan, parts / total[:, None])
        variables[measure] = ("level",), total
        variables[f"{prefix}_contribution"] = ("cell", "level"), parts
        variables[f"{prefix}_share"] = ("cell", "level"), shares
    return variables


class Aggregation:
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
        self._names, self._cells, self._levels = list(cells), list(cells.values()), list(levels)
        self._dependence = dependence if len(cells) > 1 else Dependence().checked(self._names)
        self._seed, self._tolerance, self._progressbar = seed, tolerance, progressbar
        self._grid_error, self._sizes = 0.0, [0] * len(cells)

    def _steps[T](self, items: Sequence[T], label: str) -> Iterator[T]:
        return with_progress(items, len(items), label if self._progressbar else None)

    def _checked(self, figures: TailFigures) -> TailFigures:
        worst = float(np.nan_to_num(figures.error, nan=np.inf).max())
        self._grid_error = max(self._grid_error, worst)
        return figures

    def _alone(self, level: float) -> TailFigures:
        """Give the figures of comonotonic cells, whose contributions are their own VaR and ES."""
        figures = []
        for index, cell in enumerate(self._cells):
            found, size = lattice.tail_figures([cell], level, self._tolerance)
            self._sizes[index] = max(self._sizes[index], size)
            figures.append(self._checked(found))
        quantiles = _stacked(figures, "value_at_risk")
        errors = _stacked(figures, "error").max(axis=1)
        shortfalls = _stacked(figures, "expected_shortfall")
        return TailFigures(quantiles.sum(axis=1), quantiles, shortfalls, errors)

    @cached_property
    def _standalone(self) -> list[TailFigures]:
        return [self._alone(level) for level in self._steps(self._levels, "Stand-alone figures")]

    @cached_property
    def years(self) -> SimulatedYears:
        """Joint outcomes of the cells."""
        _ = self._standalone  # which finds out how fine each cell's lattice must be
        return SimulatedYears(self._cells, self._sizes, self._dependence, self._seed)

    def _simulate(
        self, sample: RankedSample, draws: np.ndarray
    ) -> list[tuple[float, Floats, Floats, Floats]]:
        rows = []
        for level, alone in zip(self._levels, self._standalone, strict=True):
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
        for draw in self._steps(range(self._cells[0].rate.size), "Copula"):
            sample = RankedSample(self.years.of_draw(draw), self.years.weights)
            rows.append(self._simulate(sample, np.array([draw])))
            medians.append(sample.quantile(0.5))
        return self._collect(rows), np.array(medians)

    def _independent(self, level: float) -> TailFigures:
        return self._checked(lattice.tail_figures(self._cells, level, self._tolerance)[0])

    @cached_property
    def _totals(self) -> list[TailFigures]:
        if self._dependence.kind == "student-t":
            return self._simulated[0]
        if self._dependence.kind == "comonotonic" or len(self._cells) == 1:
            return self._standalone
        return [self._independent(level) for level in self._steps(self._levels, "Annual loss")]

    def _median(self) -> Floats:
        if self._dependence.kind == "student-t":
            return self._simulated[1]
        figures = self._alone if self._dependence.kind == "comonotonic" else self._independent
        return figures(0.5).value_at_risk

    def _dataset(
        self, variables: Mapping[str, tuple[tuple[str, ...], Floats]], sizes: Mapping[str, int]
    ) -> xr.Dataset:
        shape = tuple(sizes.values())
        coords = {name: np.arange(size) for name, size in sizes.items()}
        dataset = xr.Dataset(coords=coords | {"cell": self._names, "level": self._levels})
        for name, (dims, values) in variables.items():
            dataset[name] = (*sizes, *dims), values.reshape(shape + values.shape[1:])
        return dataset

    def allocation(self, sizes: Mapping[str, int]) -> xr.Dataset:
        """Give just the expected loss, VaR, ES and their allocation, over dimensions of draws."""
        expected = np.sum([cell.exact_mean for cell in self._cells], axis=0)
        return self._dataset({"expected_loss": ((), expected)} | _allocation(self._totals), sizes)

    def everything(self, sizes: Mapping[str, int]) -> xr.Dataset:
        """Give every figure of every draw."""
        by_cell, by_level = ("cell", "level"), ("level",)
        approximations = [lattice.single_loss_approximation(self._cells, p) for p in self._levels]
        means = [cell.exact_mean for cell in self._cells]
        variables: dict[str, Any] = {
            "median_loss": ((), self._median()),
            "cell_expected_loss": (("cell",), np.column_stack(means)),
            "single_loss_approximation": (by_level, np.column_stack(approximations)),
        }
        for measure, prefix in PREFIXES.items():
            alone = _stacked(self._standalone, f"{prefix}_contribution")
            variables[f"standalone_{measure}"] = by_cell, alone
        if self._dependence.kind == "student-t":
            variables |= self._simulation_errors(self._totals)
        result = self.allocation(sizes).merge(
            self._dataset(variables, sizes), compat="no_conflicts", join="exact"
        )
        with np.errstate(invalid="ignore"):
            result["unexpected_loss"] = result["value_at_risk"] - result["expected_loss"]
            for measure, prefix in PREFIXES.items():
                apart = result[f"standalone_{measure}"].sum("cell", skipna=False)
                result[f"{prefix}_diversification_benefit"] = apart - result[measure]
        return result

    @staticmethod
    def _simulation_errors(figures: Sequence[TailFigures]) -> dict[str, Any]:
        errors = _stacked(figures, "error")
        names = ("var_simulation_error", "es_simulation_error")
        return {name: (("level",), errors[:, index]) for index, name in enumerate(names)}

    def exceedance_probability(self, amounts: Floats) -> Floats:
        """Give the chance that the total exceeds each amount, as (draw, amount)."""
        if self._dependence.kind == "independent":
            chances = [
                lattice.exceedance_probability(self._cells, x, _CHANCE_TOLERANCE) for x in amounts
            ]
            return np.column_stack(chances)
        years, draws = self.years, range(self._cells[0].rate.size)
        samples = (RankedSample(years.of_draw(draw), years.weights) for draw in draws)
        return np.array([[sample.chance_above(x) for x in amounts] for sample in samples])

    def predictive(self) -> xr.Dataset:
        """Give VaR, ES and their allocation under the law that averages over the draws.

        Give also the chance, under that law, that a year exceeds the median VaR.
        """
        medians = np.array([np.median(each.value_at_risk) for each in self._totals])
        if self._dependence.kind != "independent":
            totals, weights, draws = self.years.predictive()
            sample = RankedSample(totals, weights)
            figures = self._collect([self._simulate(sample, draws)])
            variables = _allocation(figures) | self._simulation_errors(figures)
            chances = np.array([sample.chance_above(median) for median in medians])
        else:
            figures = []
            for index, level in enumerate(self._steps(self._levels, "Predictive figures")):
                found = lattice.predictive_figures(
                    self._cells, level, medians[index], self._tolerance
                )
                figures.append(self._checked(found))
            variables = _allocation(figures)
            chances = self.exceedance_probability(medians).mean(axis=0)
        return self._dataset(variables | {HEADLINE_CHANCE: (("level",), chances[None])}, {})

    @property
    def grid_error(self) -> float:
        """The largest estimated relative error of the lattices used so far, tables included."""
        with np.errstate(invalid="ignore", divide="ignore"):
            mismatch = [np.nan_to_num(abs(cell.mean / cell.exact_mean - 1)) for cell in self._cells]
        return max(self._grid_error, float(np.max(mismatch)))

    def findings(self) -> Iterator[Finding]:
        """Say where the figures computed so far fall short."""
        yield judged(
            "grid_error",
            self.grid_error > self._tolerance,
            f"The annual figures may be off by {format_share(min(self.grid_error, 1))}: the "
            f"finest grid did not reach the tolerance of {format_level(self._tolerance)}. If "
            "there are very many small losses, add their mean by hand instead.",
            self.grid_error,
        )
        yield judged(
            "infinite_annual_mean",
            any(np.isinf(cell.exact_mean).any() for cell in self._cells),
            "The expected annual loss and ES are infinite where xi ≥ 1 and there is no bound, and "
            "the shares of ES are then undefined. Use a family with an upper bound.",
        )
        if self._dependence.kind == "student-t":
            shares = (f.error[:, 0] / np.maximum(f.value_at_risk, 1e-300) for f in self._totals)
            worst = max(float(np.median(share)) for share in shares)
            message = (
                f"The copula's simulation error is {format_share(worst)} of VaR. Raise scenarios."
            )
            yield judged("simulation_error", worst > _MOST_SIMULATION_ERROR, message, worst)
