"""The annual total of dependent cells: exact margins, joined by simulation."""

import copy
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from bayestail._arguments import Floats
from bayestail.capital.aggregation.lattice import HIGHEST, lay
from bayestail.capital.aggregation.single_loss import large_loss, rough_quantile
from bayestail.capital.model.cell import Cell
from bayestail.capital.model.dependence import BATCHES, Dependence
from bayestail.tails.compiling import compiled

# The log odds of the levels at which each cell's quantiles are kept: from 0.1% to 1 − 1e-8.
_LOG_ODDS = np.linspace(-7, 18.5, 640)
_GROWTH = 5.0
_PREDICTIVE_YEARS = 2**19
# The contributions to VaR average over years whose tail probability is within this factor.
WINDOW = 1.25
# Sums this close are not told apart by `ranked`.
_TIE = 1e-6

type SampleFigures = tuple[float, Floats, Floats, Floats]


def quantile_curves(cell: Cell, size: int) -> Floats:
    """Tabulate the quantiles of a cell's total in each draw, on lattices of growing length."""
    levels = expit(_LOG_ODDS)
    chance_of_zero = np.exp(cell.log_chance_of_none())
    curves = np.where(levels <= chance_of_zero[:, None], 0.0, np.nan)
    lengths = 2 * rough_quantile([cell], large_loss(cell, (1 + chance_of_zero) / 2))
    while (rows := np.flatnonzero(np.isnan(curves[:, -1]) & (lengths < 1e290))).size:
        for block, lattice in lay([cell], rows, lengths[rows], size):
            _fill(curves, rows[block], levels, lattice.mass, lattice.steps)
        lengths[rows] *= _GROWTH
    return np.fmax.accumulate(curves, axis=1)


@compiled
def _fill(curves: Floats, rows: np.ndarray, levels: Floats, mass: Floats, steps: Floats) -> None:
    """Read the quantiles that are still missing and within reach."""
    for index, row in enumerate(rows):
        point, below = 0, 0.0
        for place, level in enumerate(levels):
            while point < HIGHEST * mass.shape[1] and below + mass[index, point] < level:
                below += mass[index, point]
                point += 1
            if point >= HIGHEST * mass.shape[1]:
                break
            if np.isnan(curves[row, place]):
                used = (level - below) / mass[index, point]
                curves[row, place] = max(point + used - 0.5, 0.5) * steps[index]


class SimulatedYears:
    """Weighted joint outcomes of cells with these `curves`, as (draw, cell, level).

    The same years serve every draw.
    """

    def __init__(self, curves: Floats, dependence: Dependence, seed: int) -> None:
        self._curves, self._seed = curves, seed
        tails, self.weights = dependence.draw(curves.shape[1], seed)
        position = np.interp(-logit(tails), _LOG_ODDS, np.arange(_LOG_ODDS.size))
        below = np.minimum(position.astype(int), _LOG_ODDS.size - 2)
        self._fraction = position - below
        self._index = below + _LOG_ODDS.size * np.arange(curves.shape[1])[:, None]

    def of_draws(self, rows: slice) -> "SimulatedYears":
        """Keep some of the draws."""
        other = copy.copy(self)
        other._curves = self._curves[rows]
        return other

    def samples(self) -> Iterator["RankedSample"]:
        """Give the years of each draw."""
        for curves in map(np.ravel, self._curves):
            totals = curves.take(self._index) + self._fraction * np.diff(curves).take(self._index)
            yield RankedSample(totals, self.weights)

    def predictive(self) -> tuple[Floats, Floats, np.ndarray]:
        """Pair each year with several draws; give the totals, their weights and the draws."""
        count, curves = self.weights.size, self._curves.reshape(len(self._curves), -1)
        repeats = max(1, _PREDICTIVE_YEARS // count)
        draws = np.random.default_rng(self._seed).permutation(count * repeats) % len(curves)
        index = self._index.repeat(repeats, axis=1)
        fraction = self._fraction.repeat(repeats, axis=1)
        totals = (1 - fraction) * curves[draws, index] + fraction * curves[draws, index + 1]
        return totals, self.weights.repeat(repeats) / repeats, draws


@compiled
def ranked(sums: Floats, weights: Floats) -> tuple[np.ndarray, Floats, Floats, Floats]:
    """Give the order of falling amounts; in that order, them, their weights and those added up.

    This is a radix sort on the first seven digits, several times quicker than NumPy's `argsort`.
    """
    keys = ~(sums.view(np.int64) >> 30) & (2**33 - 1)
    order, spare = np.arange(sums.size), np.empty(sums.size, np.int64)
    for shift in (0, 11, 22):
        starts = np.zeros(2049, np.int64)
        for key in keys:
            starts[(key >> shift & 2047) + 1] += 1
        starts = starts.cumsum()
        for year in order:
            digit = keys[year] >> shift & 2047
            spare[starts[digit]] = year
            starts[digit] += 1
        order, spare = spare, order
    amounts, own, above, total = np.empty(sums.size), np.empty(sums.size), np.empty(sums.size), 0.0
    for place, year in enumerate(order):
        total += weights[year]
        amounts[place], own[place], above[place] = sums[year], weights[year], total
    return order, amounts, own, above


def weighted(values: Floats, weights: Floats) -> Floats:
    """Sum over the years. BLAS would start threads of its own, and round by their number."""
    return np.einsum("...y,y->...", values, weights)


class RankedSample:
    """Weighted years of the cells' totals, ranked from the worst year down."""

    def __init__(self, totals: Floats, weights: Floats) -> None:
        self._totals, self._weights = totals, weights
        sums = totals.sum(axis=0) if len(totals) > 1 else np.ascontiguousarray(totals[0])
        self._order, self._sums, self._ranked_weights, self._tail = ranked(sums, weights)

    def quantile(self, level: float) -> float:
        """Give a quantile of the sum."""
        rank = int(np.searchsorted(self._tail, 1 - level))
        return float(self._sums[min(rank, self._sums.size - 1)])

    def percentile(self, amount: float) -> float:
        """Give the probability of a smaller sum, counting an equal one as half."""
        weight = self._ranked_weights @ ((self._sums < amount) + 0.5 * (self._sums == amount))
        return float(weight / self._tail[-1])

    def chances_above(self, amounts: Floats) -> Floats:
        """Give the probability of a larger sum than each amount."""
        larger = self._sums.size - np.searchsorted(self._sums[::-1], amounts * (1 + _TIE), "right")
        return np.minimum(np.where(larger > 0, self._tail[larger - 1], 0.0), 1.0)

    def _windows(self, level: float) -> tuple[np.ndarray, Floats, Floats]:
        """Give the worst years, with their weights in the tail and next to the quantile."""
        share = 1 - level
        first, last = np.searchsorted(self._tail, [share / WINDOW, share * WINDOW])
        weights = self._ranked_weights[: last + 1]
        in_tail = np.clip(share - self._tail[: last + 1] + weights, 0, weights)
        return self._order[: last + 1], in_tail, weights * (np.arange(weights.size) >= first)

    def figures(self, level: float, caps: Floats, stop_loss: Floats) -> SampleFigures:
        """Estimate VaR, the contributions to VaR and ES, and the standard errors of VaR and ES.

        `stop_loss` is each cell's exact mean excess over its cap. It takes the place of the
        simulated one, so the remote tail, which decides ES, adds no noise.
        """
        share, quantile = 1 - level, self.quantile(level)
        in_tail, near = np.zeros((2, self._weights.size))
        years, *weights = self._windows(level)
        in_tail[years], near[years] = weights
        excess = np.maximum(self._totals - caps, 0)
        beyond_level = weighted(self._totals, in_tail) - weighted(excess, self._weights) + stop_loss
        shortfall = np.maximum(beyond_level, 0) / share
        at_quantile = weighted(self._totals, near)

        def standard_error(terms: Floats) -> float:
            return float(terms.reshape(BATCHES, -1).sum(axis=1).std(ddof=1) * np.sqrt(BATCHES))

        overshoot = (self._totals.sum(axis=0) - quantile) * in_tail
        beyond = overshoot - excess.sum(axis=0) * self._weights
        rise = self.quantile(1 - share / WINDOW) - self.quantile(1 - share * WINDOW)
        slope = rise / (WINDOW - 1 / WINDOW)
        errors = np.array([slope * standard_error(in_tail), standard_error(beyond)]) / share
        return quantile, quantile * at_quantile / (at_quantile.sum() or 1), shortfall, errors
