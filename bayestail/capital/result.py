"""The result of a capital study."""

import dataclasses
import itertools
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayestail._display import Front, Overview
from bayestail._files import PathLike
from bayestail._findings import messages, warn
from bayestail._formatting import json_ready
from bayestail._storage import as_tree, save_tree
from bayestail.capital.aggregation.figures import AGGREGATION_CODES, PREFIXES
from bayestail.capital.backtest.result import Backtest
from bayestail.capital.backtest.running import run_backtest
from bayestail.capital.model.dependence import Dependence
from bayestail.capital.record import CapitalRecord, aggregate
from bayestail.capital.stored import capital_nodes
from bayestail.capital.tables import capital_overview
from bayestail.inference.bands import CredibleInterval, label
from bayestail.inference.fit.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Capital(Front[CapitalRecord]):
    """The posterior of next year's total loss and of its allocation to cells.

    Made by `bayestail.allocate_capital` or `bayestail.load`. Every figure is annual.

    Attributes
    ----------
    cells, levels, random_seed
        As computed.
    fits
        The severity fit of each cell.
    warnings
        Reasons to distrust the result.
    """

    def __init__(self, record: CapitalRecord) -> None:
        super().__init__(record)
        self.cells = record.cells
        self.levels = record.settings.levels
        self.random_seed = record.settings.random_seed
        self.fits = {name: Fit(fit) for name, fit in record.fits.items()}
        self.warnings = messages(record.findings)

    @cached_property
    def idata(self) -> xr.DataTree:
        """Your own copy of the draws: nothing that you do to it changes the result or its file.

        `posterior` holds the variables of `bayestail.annual_loss` and the cells' parameters, and
        `predictive` the figures of the law that averages over the draws.
        """
        return as_tree(capital_nodes(self._record), self._record.stored)

    def summary(self, ci_prob: float | None = None, ci_kind: str | None = None) -> pd.DataFrame:
        """Tabulate the median, interval and predictive value of each total and contribution."""
        return self._record.summary(CredibleInterval.of(ci_prob, ci_kind))

    def predictive(self) -> pd.DataFrame:
        """Give annual VaR and ES of the law that averages over the draws, a row for each level."""
        return self._record.predictive[list(PREFIXES)].to_dataframe()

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
        level = max(self.levels) if level is None else level
        return self._record.allocation(level, measure, CredibleInterval.of(ci_prob, ci_kind))

    def yearly_counts(self) -> pd.DataFrame:
        """Count each cell's losses in each calendar year; the index gives the part observed."""
        counts = self._record.estimates.plan.counts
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
        copula = Dependence(dependence, correlation, degrees_of_freedom, scenarios)
        old = self._record
        findings = [each for each in old.findings if each.code not in AGGREGATION_CODES]
        new = aggregate(old.source, copula.checked(self.cells), old.settings, findings, progressbar)
        warn(new.findings)
        return Capital(new)

    def backtest(self, until: Any, *, progressbar: bool = True) -> Backtest:
        """Fit the losses up to a date or the end of a year, and predict the years after it."""
        record = run_backtest(self._record, until, progressbar)
        warn(record.findings)
        return Backtest(record)

    def to_dict(self, ci_prob: float | None = None, ci_kind: str | None = None) -> dict[str, Any]:
        """Give the assumptions and the summary as values that `json.dumps` accepts."""
        summary = self.summary(ci_prob, ci_kind)
        summary.columns = ["median", "lower", "upper", *summary.columns[3:]]
        allocation = {}
        for measure, level in itertools.product(PREFIXES, self.levels):
            table = self.allocation(level, measure, ci_prob, ci_kind)
            allocation[label(measure, level)] = table.to_dict("index")
        stated = self._record.stated
        fits = {name: fit.to_dict(ci_prob, ci_kind) for name, fit in self.fits.items()}
        facts = {"dependence": str(self._record.dependence), "random_seed": self.random_seed}
        facts |= {"interval": dataclasses.asdict(CredibleInterval.of(ci_prob, ci_kind))}
        facts |= {"summary": summary.to_dict("index"), "allocation": allocation}
        facts |= {"cells": stated.parameters if stated else fits, "warnings": self.warnings}
        return json_ready(facts)

    def save(self, path: PathLike) -> None:
        """Write the result, with every cell's fit, to one netCDF file."""
        save_tree(as_tree(capital_nodes(self._record), self._record.stored), path, self)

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

        extras = Extras(title, units, rationale, sensitivity, backtest)
        write_report(self._record, path, extras, ci_prob, progressbar)

    def _overview(self) -> Overview:
        return capital_overview(self._record, CredibleInterval.of())

    def plot_allocation(
        self,
        level: float | None = None,
        measure: str = "value_at_risk",
        ci_prob: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each cell's allocated capital with the band of its contribution."""
        from bayestail.plots.capital import plot_allocation

        level = max(self.levels) if level is None else level
        return plot_allocation(self._record, level, measure, CredibleInterval.of(ci_prob), ax)

    def plot_frequency(self, ci_prob: float | None = None) -> "Figure":
        """Plot each cell's yearly counts against its fitted rate."""
        from bayestail.plots.capital import plot_frequency

        return plot_frequency(self._record, CredibleInterval.of(ci_prob))
