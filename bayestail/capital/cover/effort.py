"""How many years annual terms get, where those look, and which draws need more of them."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.aggregation.figures import Aggregation
from bayestail.capital.aggregation.layout import stacked
from bayestail.capital.aggregation.single_loss import single_loss_approximation
from bayestail.capital.cover.cell_years import CellYears

# Two standard errors have to be within this share of VaR and ES.
TOLERANCE = 0.01
# One draw's error is itself uncertain. At the tolerance, it reads as high as these 3 times in 100
# and 2 times in 10,000.
_LIKELY_BEYOND, _SURELY_BEYOND = 1.5 * TOLERANCE, 2 * TOLERANCE
# A smaller share of the draws moves no band.
_FEW_ENOUGH = 0.01
_FEWEST_YEARS, _TRIAL_DRAWS = 2**13, 9
# With few draws, more years cost next to nothing.
_FEW_DRAWS, _MORE_IF_FEW = 16, 8
_MORE_IF_HARD = 4, 16
# Of the simulation's random numbers.
_MOST_NUMBERS = 2**25


def importance(
    gross: Aggregation, least: Aggregation, is_strained: Sequence[bool]
) -> tuple[Floats, Floats]:
    """Give each cell's part in bad years, and in the losses that strain the annual terms."""
    with np.errstate(invalid="ignore"):
        parts = stacked(least.totals, "es_contribution")[..., np.argmax(gross.levels)]
        shares = np.nan_to_num(parts / parts.sum(axis=1, keepdims=True)).mean(axis=0)
    strained = [cell.thinned(_TRIAL_DRAWS) for cell in compress(gross.cells, is_strained)]
    notable = np.median(single_loss_approximation(strained, 0.9))
    rates = np.array([np.median(cell.rate_above(notable)) for cell in gross.cells]) * is_strained
    speeds = 0.05 / rates.size + rates / (rates.sum() or 1)
    leads = 0.15 / rates.size + 0.45 * shares + 0.4 * speeds
    return leads / leads.sum(), speeds / speeds.sum()


def common_error(errors: Floats) -> float:
    """Give two standard errors of the least certain total, in the mean square over some draws."""
    return 2 * float(np.sqrt(np.mean(np.square(errors), axis=0)).max())


def _of_each_draw(errors: Floats) -> Floats:
    return 2 * errors.max(axis=(1, 2))


class Effort:
    """The years allowed to `size` draws. Errors are relative, as (draw, measure, level)."""

    def __init__(self, cells: Sequence[CellYears], size: int, scenarios: int) -> None:
        more = _MORE_IF_FEW if size <= _FEW_DRAWS else 1
        self._fitting = _MOST_NUMBERS // sum(cell.ranks + 4 for cell in cells)
        self._most, self._fewest = min(2 * scenarios * more, self._fitting), _FEWEST_YEARS * more
        self.trial_draws = np.unique(np.linspace(0, size - 1, _TRIAL_DRAWS).astype(int))

    def counts(self) -> list[int]:
        """Give the numbers of years to try for all draws, rising."""
        last = int(np.log2(self._most))
        return [2**power for power in range(min(int(np.log2(self._fewest)), last), last + 1)]

    def repeats(self, errors: Floats, count: int) -> Iterator[tuple[int, np.ndarray]]:
        """Give more years than `count`, and the draws that need them. Update `errors` in between.

        Those likely to be beyond the tolerance need them, and at first a few that may be.
        """
        doubtful = 2 * _FEW_DRAWS
        # The first years stay in memory beside these.
        for years in (count * more for more in _MORE_IF_HARD if count * more <= self._fitting / 2):
            own = _of_each_draw(errors)
            needed = max(np.sum(own > _LIKELY_BEYOND), min(np.sum(own > TOLERANCE), doubtful))
            if allowed := min(needed, self._most * own.size // years):
                yield years, np.sort(np.argsort(-own, kind="stable")[:allowed])
            doubtful = 0

    def shortfall(self, errors: Floats) -> float:
        """Give the error to judge: the trial draws', or that of the worst draws if surely high."""
        worst = float(np.quantile(_of_each_draw(errors), 1 - _FEW_ENOUGH, method="higher"))
        return max(common_error(errors[self.trial_draws]), worst * (worst > _SURELY_BEYOND))
