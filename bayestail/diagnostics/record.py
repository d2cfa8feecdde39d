"""All the diagnostics of a sample, and a cautious reading of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayestail._arguments import Floats
from bayestail._display import Entry, Fixed, Share, Table
from bayestail._findings import Finding, judged
from bayestail._formatting import counted, format_amount
from bayestail.data.provenance import provenance_of, reading_findings
from bayestail.diagnostics import curves, obesity, record_values
from bayestail.diagnostics.samples import amounts, has_dates, in_time_order

_FEWEST_IN_TAIL = 30
_MOMENTS = {1: "Mean", 2: "Variance", 3: "Third moment", 4: "Fourth moment"}
_TREND_BELOW = 0.01
# In standard errors; more than 2, because each estimate is compared with many others.
_DEPARTURE = 2.75


def _shape_estimates(ordered: Floats) -> pd.DataFrame:
    """Estimate ξ by the moment estimator of Dekkers, Einmahl and de Haan for a range of k.

    Unlike Hill's, it can come out at or below 0, so a thin tail is not mistaken for a fat one.
    """
    rows, most = [], max(ordered.size // 2, min(_FEWEST_IN_TAIL, ordered.size - 1))
    for k in np.unique(np.geomspace(min(_FEWEST_IN_TAIL, most), most, 30).astype(int)):
        logs = np.log(ordered[:k] / ordered[k])
        if logs.var() > 1e-24:
            xi = logs.mean() + 1 - (logs**2).mean() / (2 * logs.var())
            # The asymptotic variance is 1 + ξ² for ξ ≥ 0, and grows about as 1 + 3.8ξ² below.
            rows.append((k, ordered[k], xi, math.sqrt((1 + xi * xi * (1 if xi > 0 else 3.8)) / k)))
    return pd.DataFrame(rows, columns=["k", "threshold", "xi", "error"])


def _stable_part(estimates: pd.DataFrame) -> pd.DataFrame:
    """Lower the threshold until the estimate leaves the range of one at a higher threshold."""
    xi, error = estimates["xi"].to_numpy(), estimates["error"].to_numpy()
    departs = [(np.abs(xi[:i] - xi[i]) > _DEPARTURE * error[:i]).any() for i in range(xi.size)]
    return estimates.iloc[: [*departs, True].index(True)]


@dataclass(frozen=True, eq=False)
class DiagnosisRecord:
    """What a sample says. `drift` is the rank correlation of size with time, and its p-value."""

    n_losses: int
    zeros: int
    is_dated: bool
    is_sorted: bool
    tables: dict[str, Any]
    xi: float
    xi_range: tuple[float, float]
    thresholds: tuple[float, float] | None
    drift: tuple[float, float]
    notes: tuple[Finding, ...]

    @property
    def moments(self) -> dict[int, str]:
        """Whether each moment looks finite."""
        return {order: self._verdict(order) for order in _MOMENTS}

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The notes on the input, and any sign of a trend."""
        return (*self.notes, judged("size_trend", self._trend_signs(), self._trend_reading()))

    def _verdict(self, order: int) -> str:
        ratio = self.tables["max_to_sum"][order].iloc[-1]
        if self.xi_range[1] < 1 / order and ratio < 0.25:
            return "looks finite"
        return "looks infinite" if self.xi_range[0] > 1 / order and ratio > 0.02 else "unclear"

    def _trend_signs(self) -> list[str]:
        test = self.tables["record_test"]
        correlation, p_value = self.drift
        signs = []
        if test["p_value"] < _TREND_BELOW:
            signs.append(f"too {'many' if test['p_more'] < 0.5 else 'few'} records")
        if p_value < _TREND_BELOW and abs(correlation) > 0.1:
            signs.append(
                f"losses that tend to {'grow' if correlation > 0 else 'shrink'} (rank correlation "
                f"{correlation:.2f})"
            )
        return [] if self.is_sorted else signs

    def _trend_reading(self) -> str:
        if self.is_sorted:
            return (
                "The losses are sorted by size, so nothing can be said about a trend. Give their "
                "dates."
            )
        test = self.tables["record_test"]
        order = "In time order" if self.is_dated else "In the order given"
        text = (
            f"{order} there {'is' if test['records'] == 1 else 'are'} "
            f"{counted(int(test['records']), 'record')}, against {test['expected']:.1f} expected"
        )
        if signs := self._trend_signs():
            return (
                f"{text}. There are signs of a trend: {' and '.join(signs)}. A fit assumes that "
                "all losses follow one law, so adjust for inflation or exposure, or use a "
                "shorter period."
            )
        return (
            f"{text}. There is no clear sign of a trend in size, though only a strong one would "
            "show."
        )

    def _tail_reading(self) -> str:
        if math.isnan(self.xi):
            return "The largest losses are too few or too alike to show the shape of a tail."
        low, high = self.xi_range
        kinds = {"very fat": low > 0.5, "fat": low > 0.1, "thin or only mildly fat": high < 0.3}
        kind = next((words for words, holds in kinds.items() if holds), "of uncertain fatness")
        index = self.tables["obesity_curve"].iloc[-1]
        return (
            f"The tail looks {kind}: ξ is roughly {self.xi:z.2f}, plausibly {low:z.2f} to "
            f"{high:z.2f}. The obesity index is {index['obesity_index']:.2f} (0.75 for the "
            "exponential, 0.87 for a Pareto with ξ = 1), and the largest loss is "
            f"{self.tables['top_two_ratio'].iloc[-1]:.2f} times the next."
        )

    def _threshold_reading(self) -> str:
        if self.thresholds is None:
            return "The sample is too small, or too tied, to suggest a threshold."
        low, high = map(format_amount, self.thresholds)
        if self.thresholds[0] == self.thresholds[1]:
            return (
                f"ξ does not hold steady below a threshold of {low}, so expect any fit to depend "
                "on the threshold."
            )
        return (
            f"Thresholds from about {low} to {high} give similar estimates of ξ. Start there, and "
            "check how much the choice matters."
        )

    def blocks(self) -> list[str | Table]:
        """Give the reading, with a table of the moments."""
        ratios = self.tables["max_to_sum"].iloc[-1]
        rows: list[list[Entry]] = [
            [name, self.moments[p], Fixed(1 / p), Share(ratios[p])] for p, name in _MOMENTS.items()
        ]
        note = (
            "No sample can prove a moment infinite, and under an upper bound none is. One that "
            "looks infinite is one that the sample's own average will understate."
        )
        columns = ["", "Reading", "Infinite from ξ", "Largest loss's part of it"]
        table = Table("Moments", columns, rows, note)
        trend = [] if self._trend_signs() else [self._trend_reading()]
        return [self._tail_reading(), table, self._threshold_reading(), *trend]

    def readings(self) -> list[str]:
        """Say how fat the tail is, where it starts, and whether there is a trend."""
        return [self._tail_reading(), self._threshold_reading(), self._trend_reading()]


def _estimate(ordered: Floats) -> tuple[float, float, tuple[float, float] | None]:
    """Give ξ, its standard error, and the thresholds between which it holds steady."""
    stable = _stable_part(_shape_estimates(ordered))
    if not len(stable):
        return math.nan, math.nan, None
    # The lowest steady threshold already carries some bias, so the estimate stands back from it.
    chosen = stable[stable["k"] <= max(stable["k"].max() / 2, stable["k"].min())].iloc[-1]
    upper = stable[stable["k"] >= stable["k"].max() / 8]["threshold"].max()
    steady = float(stable["threshold"].min()), float(upper)
    is_enough = ordered.size >= 2 * _FEWEST_IN_TAIL
    return float(chosen["xi"]), float(chosen["error"]), steady if is_enough else None


def examine(losses: Any) -> DiagnosisRecord:
    """Run every diagnostic."""
    unordered = amounts(losses, at_least=10)
    notes = reading_findings(provenance_of(losses))
    is_dated = has_dates(losses) and not losses["date"].hasnans
    if has_dates(losses) and not is_dated:
        message = "Some losses have no date, so all were taken in the order given."
        notes.append(Finding("undated", message))
    values = in_time_order(losses if is_dated else unordered)
    sizes = [size for size in (1, 10, 50) if size == 1 or values.size >= 10 * size]
    of_all = (curves.running_mean, curves.mean_excess, curves.max_to_sum, curves.hill_curve)
    of_top = (record_values.records, record_values.top_two_ratio, record_values.record_test)
    functions: Any = (*of_all, curves.survival, *of_top, obesity.obesity_curve)
    tables = {function.__name__: function(values) for function in functions}
    aggregated = {size: curves.mean_excess(values, size, standardise=True) for size in sizes}
    tables["aggregated_mean_excess"] = aggregated
    xi, error, thresholds = _estimate(curves.positive_descending(values))
    steps = np.diff(values)
    drift = stats.spearmanr(np.arange(values.size), values) if np.ptp(values) else (0.0, 1.0)
    return DiagnosisRecord(
        n_losses=values.size,
        zeros=int((values == 0).sum()),
        is_dated=is_dated,
        is_sorted=not is_dated and bool((steps >= 0).all() or (steps <= 0).all()),
        tables=tables,
        xi=xi,
        xi_range=(xi - 2 * error, xi + 2 * error),
        thresholds=thresholds,
        drift=(float(drift[0]), float(drift[1])),
        notes=tuple(notes),
    )
