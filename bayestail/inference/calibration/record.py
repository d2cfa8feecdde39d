"""The ranks of a calibration, and what they show."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bayestail._findings import Finding, judged
from bayestail._formatting import format_share

# The truth is ranked among 99 draws.
RANKS = 100
_FALSE_ALARMS = 0.01


@dataclass(frozen=True, eq=False)
class CalibrationRecord:
    """A row for each replication, and the counts of those that were redrawn or diverged."""

    ranks: pd.DataFrame
    below_floor: pd.Series
    redrawn: int
    diverged: int
    description: str

    @property
    def bins(self) -> int:
        """As many as leave about 15 replications in each."""
        return next((bins for bins in (20, 10) if (~self.below_floor).sum() >= 15 * bins), 5)

    def histogram(self, name: str, rows: pd.Series) -> np.ndarray:
        """Count the ranks of one quantity in some replications."""
        return np.bincount(self.ranks[name][rows] * self.bins // RANKS, minlength=self.bins)

    def summary(self) -> pd.DataFrame:
        """Test each quantity's ranks, and count the misses of its 90% band."""
        tested = ~self.below_floor
        ranks = self.ranks[tested]
        p_values = {name: stats.chisquare(self.histogram(name, tested)).pvalue for name in ranks}
        below, above = (ranks < 0.05 * RANKS).mean(), (ranks >= 0.95 * RANKS).mean()
        return pd.DataFrame(
            {"p_value": p_values, "below": below, "covered": 1 - below - above, "above": above}
        )

    @property
    def passed(self) -> bool:
        """Whether all ranks look uniform."""
        return bool((self.summary()["p_value"] > _FALSE_ALARMS / self.ranks.shape[1]).all())

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Reasons to distrust fits with these priors."""
        uneven = (
            f"The ranks of {self.summary()['p_value'].idxmin()} are not uniform, so its bands "
            "are not calibrated. Try the other sampler."
        )
        share = self.below_floor.mean()
        too_near = (
            f"In {format_share(share)} of the replications the true H was within 1% of the "
            "largest loss, which the fit rules out. There it overstates H."
        )
        return judged("ranks", not self.passed, uneven), judged("floor", share > 0.01, too_near)
