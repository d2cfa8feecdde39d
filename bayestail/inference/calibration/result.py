"""The result of simulation-based calibration."""

from typing import TYPE_CHECKING

import pandas as pd

from bayestail._display import Entry, Fixed, Front, Overview, Share, Table
from bayestail._findings import messages
from bayestail._formatting import counted
from bayestail.inference.calibration.record import CalibrationRecord
from bayestail.inference.fit.tables import measure_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Calibration(Front[CalibrationRecord]):
    """The rank of the truth among 99 posterior draws, in each replication.

    Attributes
    ----------
    ranks
        A row for each replication and a column for each quantity, from 0 to 99.
    below_floor
        The replications whose true H is under 1.01 times their largest loss, where the fit's prior
        of H starts. Their rank of H is 0 by construction, so the tests leave them out.
    """

    def __init__(self, record: CalibrationRecord) -> None:
        super().__init__(record)
        self.ranks = record.ranks.copy()
        self.below_floor = record.below_floor.copy()

    def summary(self) -> pd.DataFrame:
        """Give each p-value, and how often the truth is below, in or above the 90% band."""
        return self._record.summary()

    @property
    def passed(self) -> bool:
        """Whether all ranks look uniform. A correct sampler fails once in a hundred runs."""
        return self._record.passed

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust fits with these priors."""
        return messages(self._record.findings)

    def _overview(self) -> Overview:
        rows: list[list[Entry]] = [
            [measure_name(str(name)), Fixed(row["p_value"], 3), *map(Share, row.iloc[1:])]
            for name, row in self.summary().iterrows()
        ]
        columns = ["", "p-value", "Truth below", "In the 90% band", "Truth above"]
        facts = (
            f"{counted(len(self.ranks), 'replication')}: {self.below_floor.sum()} set aside for "
            f"an H under its floor, {self._record.diverged} with divergences; "
            f"{self._record.redrawn} samples, or simulated judgements, that a fit would refuse "
            "were drawn again. The ranks "
            f"{'look' if self.passed else 'are not'} uniform."
        )
        table = Table("Uniformity of the ranks, and coverage of the band", columns, rows)
        return Overview(f"Calibration of {self._record.description}", [facts, table], self.warnings)

    def plot_ranks(self) -> "Figure":
        """Plot a histogram of each quantity's ranks over the range that chance allows."""
        from bayestail.plots.calibration import plot_ranks

        return plot_ranks(self._record)
