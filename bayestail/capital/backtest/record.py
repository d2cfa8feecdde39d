"""The plain record of a backtest, and what it shows."""

from dataclasses import dataclass

import pandas as pd
from scipy import stats

from bayestail._display import Amount, Entry, Fixed, Share, Table
from bayestail._findings import Finding, judged, messages
from bayestail._formatting import counted


@dataclass(frozen=True, eq=False)
class BacktestRecord:
    """A row for each later year, the period that was fitted, and the findings of that fit."""

    table: pd.DataFrame
    fitted: str
    of_earlier_fit: tuple[Finding, ...]

    @property
    def findings(self) -> list[Finding]:
        """Flag more years outside the predicted range, or a rarer one, than chance explains."""
        findings, years = [], len(self.table)
        for name, noun in (("total", "totals"), ("largest", "largest losses")):
            percentiles = self.table[f"{name}_percentile"]
            for side, tails in (("above", 1 - percentiles), ("below", percentiles)):
                too_many = stats.binom.sf((tails < 0.05).sum() - 1, years, 0.05) < 0.01
                message = (
                    f"In the backtest, the later years' {noun} lie further {side} the prediction "
                    "than chance explains. Look for a trend in the number or the size of the "
                    "losses."
                )
                findings.append(
                    judged("backtest", too_many or tails.min() * years < 0.005, message)
                )
        return findings

    @property
    def warnings(self) -> tuple[str, ...]:
        """Its own warnings, then those of the earlier fit."""
        earlier = (f"Earlier fit: {message}" for message in messages(self.of_earlier_fit))
        return (*messages(self.findings), *earlier)

    def reading(self) -> str:
        """Sum up the misses in words."""
        years = counted(len(self.table), "later year")
        shares = self.table[["total_percentile", "largest_percentile"]]
        above, below = (shares > 0.95).sum().tolist(), (shares < 0.05).sum().tolist()
        return (
            f"The model was fitted on {self.fitted}. Of {years}, {above[0]} had a total above the "
            f"predicted 90% range and {below[0]} below it. For the largest loss the counts are "
            f"{above[1]} and {below[1]}. About {0.05 * len(self.table):.1f} would be expected on "
            "each side. A few years can expose a bad model, but cannot confirm a figure at 99.9%."
        )

    def years(self) -> Table:
        """Tabulate the years for readers."""
        rows = []
        for year, row in self.table.iterrows():
            heading = f"{year} ({row.length:.0%} of it)" if row.length < 1 else str(year)
            entries: list[Entry] = [heading, Fixed(row.losses, 0)]
            for name in ("total", "largest"):
                entries += [Amount(row[name]), Amount(row[f"{name}_median"])]
                entries.append(Share(row[f"{name}_percentile"]))
            rows.append(entries)
        predicted = ["Predicted median", "Percentile"]
        columns = ["Year", "Losses", "Total", *predicted, "Largest loss", *predicted]
        note = "The law of the largest loss treats the cells as independent."
        return Table("Later years against the predictive law", columns, rows, note)
