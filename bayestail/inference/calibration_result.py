"""The result of simulation-based calibration."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from bayestail._display import Displayed, Entry, Fixed, Overview, Share, Table
from bayestail._formatting import counted, format_share
from bayestail.inference.fit_tables import measure_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The truth is ranked among 99 draws.
RANKS = 100
_FALSE_ALARMS = 0.01


class Calibration(Displayed):
    """The rank of the truth among 99 posterior draws, in each replication.

    Attributes
    ----------
    ranks
        A row for each replication and a column for each quantity, from 0 to 99.
    below_floor
        The replications whose true H is under 1.01 times their largest loss, where the fit's prior
        of H starts. Their rank of H is 0 by construction, so the tests leave them out.
    """

    def __init__(self, rows: pd.DataFrame, description: str) -> None:
        self.ranks = rows.drop(columns=["below_floor", "redrawn", "divergences"])
        self.below_floor = rows["below_floor"]
        self._redrawn, self._diverged = (
            int(rows["redrawn"].sum()),
            int((rows["divergences"] > 0).sum()),
        )
        self._description = description

    @property
    def _bins(self) -> int:
        return next((bins for bins in (20, 10) if (~self.below_floor).sum() >= 15 * bins), 5)

    def _histogram(self, name: str, rows: pd.Series) -> np.ndarray:
        return np.bincount(self.ranks[name][rows] * self._bins // RANKS, minlength=self._bins)

    def summary(self) -> pd.DataFrame:
        """Give each p-value, and how often the truth is below, in or above the 90% band."""
        ranks = self.ranks[~self.below_floor]
        p_values = {
            name: stats.chisquare(self._histogram(name, ~self.below_floor)).pvalue for name in ranks
        }
        below, above = (ranks < 0.05 * RANKS).mean(), (ranks >= 0.95 * RANKS).mean()
        return pd.DataFrame(
            {"p_value": p_values, "below": below, "covered": 1 - below - above, "above": above}
        )

    @property
    def passed(self) -> bool:
        """Whether all ranks look uniform. A correct sampler fails once in a hundred runs."""
        return bool((self.summary()["p_value"] > _FALSE_ALARMS / self.ranks.shape[1]).all())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust fits with these priors."""
        messages = []
        if not self.passed:
            messages.append(
                f"The ranks of {self.summary()['p_value'].idxmin()} are not uniform, so its bands "
                "are not calibrated. Try the other sampler."
            )
        if (share := self.below_floor.mean()) > 0.01:
            messages.append(
                f"In {format_share(share)} of the replications the true H was within 1% of the "
                "largest loss, which the fit rules out. There it overstates H."
            )
        return tuple(messages)

    def _overview(self) -> Overview:
        rows: list[list[Entry]] = [
            [measure_name(str(name)), Fixed(row["p_value"], 3), *map(Share, row.iloc[1:])]
            for name, row in self.summary().iterrows()
        ]
        columns = ["", "p-value", "Truth below", "In the 90% band", "Truth above"]
        facts = (
            f"{counted(len(self.ranks), 'replication')}: {self.below_floor.sum()} set aside for "
            f"an H under its floor, {self._diverged} with divergences; {self._redrawn} samples "
            "could not be fitted and were drawn again. The ranks "
            f"{'look' if self.passed else 'are not'} uniform."
        )
        table = Table(
            "Uniformity of the ranks, and coverage of the equal-tailed band", columns, rows
        )
        return Overview(f"Calibration of {self._description}", [facts, table], self.warnings)

    def plot_ranks(self) -> "Figure":
        """Plot a histogram of each quantity's ranks over the range that chance allows."""
        from bayestail.plots.calibration import plot_ranks

        return plot_ranks(self)
