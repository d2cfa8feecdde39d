"""The result of a capital study."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayestail._checks import child_seed
from bayestail._display import Displayed, Overview
from bayestail._errors import InputError, unknown_choice, warn
from bayestail._files import PathLike
from bayestail._formatting import format_level, json_ready
from bayestail.capital import capital_format
from bayestail.capital.aggregation import Aggregation
from bayestail.capital.backtest_result import Backtest, backtest_cautions
from bayestail.capital.backtesting import run_backtest
from bayestail.capital.capital_tables import PREFIXES, capital_overview
from bayestail.capital.dependence import Dependence
from bayestail.capital.estimation import COPULA_STREAM, Estimates, estimation_cautions
from bayestail.capital.plan import Plan
from bayestail.capital.stated import StatedCells
from bayestail.inference.fit_format import read_settings
from bayestail.inference.groups import SAMPLE_DIMS
from bayestail.inference.intervals import Interval, summarise
from bayestail.inference.result import Fit
from bayestail.inference.settings import Settings
from bayestail.inference.storage import write_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOTALS = (
    "value_at_risk",
    "expected_shortfall",
    "unexpected_loss",
    "var_diversification_benefit",
    "es_diversification_benefit",
)


class Capital(Displayed):
    """The posterior of next year's total loss and of its allocation to cells.

    Made by `bayestail.allocate_capital` or `bayestail.load`. Every figure is annual.

    Attributes
    ----------
    idata
        `posterior` holds the variables of `bayestail.annual_loss` and the cells' parameters, and
        `predictive` the figures of the law that averages over the draws.
    cells, levels, random_seed
        As computed.
    fits
        The severity fit of each cell.
    warnings
        Reasons to distrust the result.
    """

    def __init__(self, idata: xr.DataTree, source: tuple[Plan, Estimates] | StatedCells) -> None:
        self.idata, self._source = idata, source
        self._stated = source if isinstance(source, StatedCells) else None
        self._has_bands = self._stated is None
        # Copies, so that editing the tree cannot change what the result reports.
        self._posterior = idata["posterior"].dataset.copy(deep=True)
        self._predictive = idata["predictive"].dataset.copy(deep=True)
        self._dependence, self._settings = (
            capital_format.read_dependence(idata),
            read_settings(idata),
        )
        self.cells = tuple(map(str, self._posterior["cell"].values))
        self.levels, self.random_seed = self._settings.levels, self._settings.random_seed
        self.fits: dict[str, Fit] = {} if isinstance(source, StatedCells) else dict(source[1].fits)
        self.warnings: tuple[str, ...] = tuple(json.loads(idata.attrs["warnings"]))

    def _fitted(self) -> tuple[Plan, Estimates]:
        if isinstance(self._source, StatedCells):
            raise InputError(
                "This result comes from stated parameters, so it has no losses or counts. Fit "
                "data instead."
            )
        return self._source

    def summary(self, ci_prob: float | None = None, ci_kind: str | None = None) -> pd.DataFrame:
        """Tabulate the median, interval and predictive value of each total and contribution."""
        rows = {name: self._posterior[name].values for name in ("expected_loss", "median_loss")}
        predictive = {"expected_loss": float(rows["expected_loss"].mean())}
        averaged = self._predictive.assign(
            unexpected_loss=self._predictive["value_at_risk"] - predictive["expected_loss"]
        )
        places: list[tuple[str, dict[str, str]]] = [(name, {}) for name in _TOTALS]
        places += [
            (f"{p}_contribution", {"cell": cell}) for p in PREFIXES.values() for cell in self.cells
        ]
        for name, cell in places:
            for level in self.levels:
                label = f"{name}[{', '.join([*cell.values(), format_level(level)])}]"
                rows[label] = self._posterior[name].sel(cell | {"level": level}).values
                if name in averaged:
                    predictive[label] = float(averaged[name].sel(cell | {"level": level}))
        table = summarise(rows, Interval.of(ci_prob, ci_kind))
        table.insert(3, "predictive", pd.Series(predictive))
        return table.rename_axis("annual")

    def predictive(self) -> pd.DataFrame:
        """Give annual VaR and ES of the law that averages over the draws, a row for each level."""
        return self._predictive[list(PREFIXES)].to_dataframe()

    def allocation(
        self,
        level: float | None = None,
        measure: str = "value_at_risk",
        ci_prob: float | None = None,
        ci_kind: str | None = None,
    ) -> pd.DataFrame:
        """Split "value_at_risk" or "expected_shortfall" among the cells, at one level.

        The default is the highest level. Medians of the contributions would not add up, so
        `allocated` is the median total times each cell's mean `share`. `predictive` splits the
        predictive total, and `standalone` is the cell's median figure on its own.
        """
        if measure not in PREFIXES:
            raise unknown_choice("measure", measure, PREFIXES)
        level = max(self.levels) if level is None else level
        if level not in self.levels:
            raise unknown_choice("level", level, self.levels)
        at, prefix, interval = (
            self._posterior.sel(level=level),
            PREFIXES[measure],
            Interval.of(ci_prob, ci_kind),
        )
        # A draw whose total is 0 or infinite has no shares.
        shares = at[f"{prefix}_share"].values.reshape(-1, len(self.cells))
        shares = shares[~np.isnan(shares[:, 0])] if np.isfinite(shares).any() else shares
        total, (_, lower, upper) = float(at[measure].median()), interval.band(shares[None])
        columns = {
            "allocated": total * shares.mean(axis=0) if total else np.zeros(len(self.cells)),
            "share": shares.mean(axis=0),
            f"share_{interval.columns[1]}": lower,
            f"share_{interval.columns[2]}": upper,
            "predictive": self._predictive[f"{prefix}_contribution"].sel(level=level).values,
            "standalone": at[f"standalone_{measure}"].median(SAMPLE_DIMS).values,
        }
        return pd.DataFrame(columns, index=pd.Index(self.cells, name="cell"))

    def yearly_counts(self) -> pd.DataFrame:
        """Count each cell's losses in each calendar year; the index gives the part observed."""
        counts = self._fitted()[0].counts
        edges = next(iter(counts.values())).edges
        index = pd.MultiIndex.from_arrays(
            [np.floor(edges[:-1]).astype(int), np.diff(edges)], names=["year", "length"]
        )
        return pd.DataFrame({name: cell.counts.astype(int) for name, cell in counts.items()}, index)

    def with_dependence(
        self,
        dependence: str,
        correlation: Any = None,
        degrees_of_freedom: float | None = None,
        scenarios: int | None = None,
        *,
        progressbar: bool = True,
    ) -> "Capital":
        """Add up the same cells under another dependence, without fitting them again."""
        copula = Dependence.checked(
            self.cells, dependence, correlation, degrees_of_freedom, scenarios
        )
        source = self._source
        if not isinstance(source, StatedCells):
            source = dataclasses.replace(source[0], dependence=copula), source[1]
        result = aggregate(source, copula, self._settings, progressbar)
        warn(result.warnings)
        return result

    def backtest(self, until: Any, *, progressbar: bool = True) -> Backtest:
        """Fit the losses up to a date or the end of a year, and predict the years after it."""
        table, period, cautions = run_backtest(self._fitted()[0], until, progressbar)
        result = Backtest(
            table,
            str(period),
            (*backtest_cautions(table), *(f"Earlier fit: {c}" for c in cautions)),
        )
        warn(backtest_cautions(table))
        return result

    def to_dict(self, ci_prob: float | None = None, ci_kind: str | None = None) -> dict[str, Any]:
        """Give the assumptions and the summary as values that `json.dumps` accepts."""
        summary = self.summary(ci_prob, ci_kind)
        summary.columns = ["median", "lower", "upper", *summary.columns[3:]]
        allocation = {
            f"{measure}[{format_level(level)}]": self.allocation(
                level, measure, ci_prob, ci_kind
            ).to_dict("index")
            for measure in PREFIXES
            for level in self.levels
        }
        return json_ready(
            {
                "dependence": str(self._dependence),
                "random_seed": self.random_seed,
                "interval": dataclasses.asdict(Interval.of(ci_prob, ci_kind)),
                "summary": summary.to_dict("index"),
                "allocation": allocation,
                "cells": self._stated.parameters
                if self._stated
                else {n: f.to_dict(ci_prob, ci_kind) for n, f in self.fits.items()},
                "warnings": self.warnings,
            }
        )

    def save(self, path: PathLike) -> None:
        """Write the result, with every cell's fit, to one netCDF file."""
        write_tree(self.idata, path)

    def report(
        self,
        path: PathLike,
        *,
        title: str = "",
        units: str = "",
        rationale: str = "",
        sensitivity: Any = None,
        backtest: Backtest | None = None,
        ci_prob: float | None = None,
        progressbar: bool = True,
    ) -> None:
        """Write the report as one HTML file or, if the path ends in .xlsx, its tables.

        `rationale` says why H is what it is. Without a `sensitivity` study, the sweep of H is
        run here.
        """
        from bayestail.report.writing import Extras, write_report

        write_report(
            self, path, Extras(title, units, rationale, sensitivity, backtest), ci_prob, progressbar
        )

    @classmethod
    def _restore(cls, tree: xr.DataTree) -> "Capital":
        if "stated" in tree.attrs:
            return cls(tree, StatedCells.from_json(tree.attrs["stated"]))
        return cls(tree, capital_format.read_plan(tree))

    def _overview(self) -> Overview:
        return capital_overview(self, Interval.of())

    def plot_allocation(
        self,
        level: float | None = None,
        measure: str = "value_at_risk",
        ci_prob: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each cell's allocated capital with the band of its contribution."""
        from bayestail.plots.capital import plot_allocation

        return plot_allocation(
            self, max(self.levels) if level is None else level, measure, Interval.of(ci_prob), ax
        )

    def plot_frequency(self, ci_prob: float | None = None) -> "Figure":
        """Plot each cell's yearly counts against its fitted rate."""
        from bayestail.plots.capital import plot_frequency

        return plot_frequency(self, Interval.of(ci_prob))


def aggregate(
    source: tuple[Plan, Estimates] | StatedCells,
    dependence: Dependence,
    settings: Settings,
    progressbar: bool,
) -> Capital:
    """Push every draw of the cells through the annual total."""
    groups: dict[str, Any] = {}
    if isinstance(source, StatedCells):
        cells, sizes = source.cells(), dict.fromkeys(SAMPLE_DIMS, 1)
        parameters, attributes = {}, {"stated": source.to_json()}
        cautions = [
            "The parameters are taken as exact, so these figures carry no measure of their "
            "uncertainty."
        ]
    else:
        plan, estimates = source
        cells, sizes = estimates.cells(), {"chain": settings.chains, "draw": settings.draws}
        parameters, attributes = (
            capital_format.parameter_draws(estimates),
            {"plan": capital_format.plan_attribute(plan)},
        )
        cautions = list(estimation_cautions(plan, estimates))
        groups["cells"] = xr.DataTree(children=capital_format.cell_groups(plan, estimates))
    seed = child_seed(settings.random_seed, COPULA_STREAM)
    aggregation = Aggregation(cells, settings.levels, dependence, seed, progressbar=progressbar)
    groups["posterior"] = xr.DataTree(aggregation.everything(sizes).assign(parameters))
    groups["predictive"] = xr.DataTree(aggregation.predictive())
    cautions += aggregation.cautions()
    attributes |= capital_format.capital_attributes(
        settings, dependence, aggregation.grid_error, cautions
    )
    return Capital(xr.DataTree(xr.Dataset(attrs=attributes), groups), source)
