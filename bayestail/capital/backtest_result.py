"""The result of a backtest."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
from scipy import stats

from bayestail._display import Amount, Displayed, Entry, Fixed, Overview, Share, Table
from bayestail._formatting import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Displayed):
    """Where the later years fell in the predictive law of a fit to the earlier ones.

    Attributes
    ----------
    table
        A row for each later year. For its `total` and its `largest` loss: the amount seen, its
        percentile, and the predicted 5%, median and 95%.
    fitted
        The period that was fitted.
    warnings
        Reasons to distrust the model, the earlier fit's own among them.
    """

    table: pd.DataFrame
    fitted: str
    warnings: tuple[str, ...]

    def _reading(self) -> str:
        years = counted(len(self.table), "later year")
        shares = self.table[["total_percentile", "largest_percentile"]]
        above, below = (shares > 0.95).sum().tolist(), (shares < 0.05).sum().tolist()
        return (
            f"The model was fitted on {self.fitted}. Of {years}, {above[0]} had a total above the "
            f"predicted 90% range and {below[0]} below it. For the largest loss the counts are "
            f"{above[1]} and {below[1]}. About {0.05 * len(self.table):.1f} would be expected on "
            "each side. A few years can expose a bad model, but cannot confirm a figure at 99.9%."
        )

    def _table(self) -> Table:
        rows: list[list[Entry]] = [
            [
                f"{year} ({row.length:.0%} of it)" if row.length < 1 else str(year),
                Fixed(row.losses, 0),
                *(
                    entry
                    for name in ("total", "largest")
                    for entry in (
                        Amount(row[name]),
                        Amount(row[f"{name}_median"]),
                        Share(row[f"{name}_percentile"]),
                    )
                ),
            ]
            for year, row in self.table.iterrows()
        ]
        columns = [
            "Year",
            "Losses",
            "Total",
            "Predicted median",
            "Percentile",
            "Largest loss",
            "Predicted median",
            "Percentile",
        ]
        note = "The law of the largest loss treats the cells as independent."
        return Table("Later years against the predictive law", columns, rows, note)

    def _overview(self) -> Overview:
        return Overview("Backtest", [self._reading(), self._table()], self.warnings)

    def plot(self) -> "Figure":
        """Plot each later year's total and largest loss against the predicted range."""
        from bayestail.plots.capital import plot_backtest

        return plot_backtest(self)


def backtest_cautions(table: pd.DataFrame) -> list[str]:
    """Flag more years outside the predicted range, or a rarer one, than chance explains."""
    cautions = []
    for name, noun in (("total", "totals"), ("largest", "largest losses")):
        for side, tails in (
            ("above", 1 - table[f"{name}_percentile"]),
            ("below", table[f"{name}_percentile"]),
        ):
            too_many = stats.binom.sf((tails < 0.05).sum() - 1, len(table), 0.05) < 0.01
            if too_many or tails.min() * len(table) < 0.005:
                cautions.append(
                    f"In the backtest, the later years' {noun} lie further {side} the prediction "
                    "than chance explains. Look for a trend in the number or the size of the "
                    "losses."
                )
    return cautions
