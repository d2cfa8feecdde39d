"""All the diagnostics of a sample, and a cautious reading of them."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bayestail._checks import Floats
from bayestail._display import Displayed, Entry, Fixed, Overview, Share, Table
from bayestail._formatting import counted, format_amount, json_ready
from bayestail.data.provenance import provenance_of
from bayestail.diagnostics import curves, obesity, record_values
from bayestail.diagnostics.samples import amounts, has_dates, in_time_order

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


class Diagnosis(Displayed):
    """What a sample says about its tail before any fit. Made by `diagnose`.

    Attributes
    ----------
    tables
        The result of each diagnostic, under the name of its function.
    xi, xi_range
        A rough estimate of ξ, and a range of two standard errors either side.
    thresholds
        The lowest and highest threshold between which that estimate holds steady.
    moments
        For the orders 1 to 4: "looks finite", "looks infinite" or "unclear".
    warnings
        What the reader set aside, and any sign of a trend.
    """

    def __init__(self, losses: Any) -> None:
        self.n_losses = amounts(losses, at_least=10).size
        undated = has_dates(losses) and bool(losses["date"].hasnans)
        self._dated = has_dates(losses) and not undated
        values = in_time_order(losses if self._dated else amounts(losses))
        self._is_sorted = not self._dated and bool(
            (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
        )
        self._zeros, ordered = int((values == 0).sum()), curves.positive_descending(values)
        sizes = [size for size in (1, 10, 50) if size == 1 or values.size >= 10 * size]
        self.tables: dict[str, Any] = {
            "running_mean": curves.running_mean(values),
            "mean_excess": curves.mean_excess(values),
            "aggregated_mean_excess": {
                size: curves.mean_excess(values, size, standardise=True) for size in sizes
            },
            "max_to_sum": curves.max_to_sum(values),
            "hill_curve": curves.hill_curve(values),
            "survival": curves.survival(values),
            "records": record_values.records(values),
            "top_two_ratio": record_values.top_two_ratio(values),
            "record_test": record_values.record_test(values),
            "obesity_curve": obesity.obesity_curve(values),
        }
        stable = _stable_part(_shape_estimates(ordered))
        self.xi, self.xi_range = math.nan, (math.nan, math.nan)
        self.thresholds: tuple[float, float] | None = None
        if len(stable):
            # The lowest steady threshold already carries some bias, so the estimate stands back
            # from it.
            chosen = stable[stable["k"] <= max(stable["k"].max() / 2, stable["k"].min())].iloc[-1]
            self.xi = float(chosen["xi"])
            self.xi_range = (
                self.xi - 2 * float(chosen["error"]),
                self.xi + 2 * float(chosen["error"]),
            )
            if ordered.size >= 2 * _FEWEST_IN_TAIL:
                upper = stable[stable["k"] >= stable["k"].max() / 8]["threshold"].max()
                self.thresholds = (float(stable["threshold"].min()), float(upper))
        self.moments = {order: self._verdict(order) for order in _MOMENTS}
        drift = stats.spearmanr(np.arange(values.size), values) if np.ptp(values) else (0.0, 1.0)
        self._drift = float(drift[0]), float(drift[1])
        self.warnings = (
            *provenance_of(losses).get("warnings", ()),
            *(
                ["Some losses have no date, so all were taken in the order given."]
                if undated
                else []
            ),
            *([self._trend_reading()] if self._trend_signs() else []),
        )

    def _verdict(self, order: int) -> str:
        ratio = self.tables["max_to_sum"][order].iloc[-1]
        if self.xi_range[1] < 1 / order and ratio < 0.25:
            return "looks finite"
        return "looks infinite" if self.xi_range[0] > 1 / order and ratio > 0.02 else "unclear"

    def _trend_signs(self) -> list[str]:
        test, (correlation, p_value), signs = self.tables["record_test"], self._drift, []
        if test["p_value"] < _TREND_BELOW:
            signs.append(f"too {'many' if test['p_more'] < 0.5 else 'few'} records")
        if p_value < _TREND_BELOW and abs(correlation) > 0.1:
            signs.append(
                f"losses that tend to {'grow' if correlation > 0 else 'shrink'} (rank correlation "
                f"{correlation:.2f})"
            )
        return [] if self._is_sorted else signs

    def _trend_reading(self) -> str:
        if self._is_sorted:
            return (
                "The losses are sorted by size, so nothing can be said about a trend. Give their "
                "dates."
            )
        test, order = (
            self.tables["record_test"],
            "In time order" if self._dated else "In the order given",
        )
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
        kind = (
            "very fat"
            if low > 0.5
            else "fat"
            if low > 0.1
            else "thin or only mildly fat"
            if high < 0.3
            else "of uncertain fatness"
        )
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

    def _blocks(self) -> list[str | Table]:
        ratios = self.tables["max_to_sum"].iloc[-1]
        rows: list[list[Entry]] = [
            [name, self.moments[p], Fixed(1 / p), Share(ratios[p])] for p, name in _MOMENTS.items()
        ]
        note = (
            "No sample can prove a moment infinite, and under an upper bound none is. One that "
            "looks infinite is one that the sample's own average will understate."
        )
        table = Table(
            "Moments", ["", "Reading", "Infinite from ξ", "Largest loss's part of it"], rows, note
        )
        trend = [] if self._trend_signs() else [self._trend_reading()]
        return [self._tail_reading(), table, self._threshold_reading(), *trend]

    def _overview(self) -> Overview:
        zeros = f", {self._zeros:,} of them zero" if self._zeros else ""
        return Overview(
            f"Diagnostics of {self.n_losses:,} losses{zeros}", self._blocks(), self.warnings
        )

    def to_dict(self) -> dict[str, Any]:
        """Give the findings as values that `json.dumps` accepts."""
        facts = {
            name: getattr(self, name)
            for name in ("n_losses", "xi", "xi_range", "thresholds", "moments", "warnings")
        }
        return json_ready(
            facts
            | {
                "max_to_sum": self.tables["max_to_sum"].iloc[-1].to_dict(),
                "obesity_index": self.tables["obesity_curve"].iloc[-1].to_dict(),
                "top_two_ratio": self.tables["top_two_ratio"].iloc[-1],
                "record_test": self.tables["record_test"].to_dict(),
                "reading": [self._tail_reading(), self._threshold_reading(), self._trend_reading()],
            }
        )

    def plot(self) -> "Figure":
        """Draw all the diagnostics in one panel."""
        from bayestail.plots.diagnostics import plot_panel

        return plot_panel(self)


def diagnose(losses: Any) -> Diagnosis:
    """Run every diagnostic on a sample, or on a table of losses, which is put in time order.

    Examples
    --------
    >>> import bayestail as bt
    >>> diagnose(bt.load_example("health-breaches")).moments[2]
    'looks infinite'
    """
    return Diagnosis(losses)
