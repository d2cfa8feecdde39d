"""The annual total of independent cells on a lattice, by the fast Fourier transform.

Losses beyond a quantile cannot change it, and ES follows from the mean and what lies below.
So each level and draw gets its own short lattice that ends soon after its VaR, however far away
H is. The lattice is refined until halving the step no longer changes the answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize.elementwise import find_root

from bayestail._arguments import Floats
from bayestail._tasks import blocks
from bayestail.capital.model.cell import Cell
from bayestail.tails.law import formulas_of

# Mass that wraps around is damped by exp(−12); rounding errors grow by at most as much.
_TILT = 12.0
# The quantile must lie between these shares of the lattice's length.
LOWEST, TARGET, HIGHEST = 0.4, 0.62, 0.8
FIRST_SIZE, _LARGEST_SIZE = 512, 2**20
# The lattices of this many values fit in the processor's cache.
VALUES_AT_ONCE = 2**15
# At worst the error falls as the root of the step, and is then 2.4 times the last change.
_ERROR_PER_CHANGE = 2.5
_MOST_PASSES = 80
# The error of a small contribution is proportional to the step, so extrapolation removes nine
# tenths of it, and it may change that much more. Below the last share, rounding would decide.
_SMALL_SHARE, _EXTRAPOLATION_GAIN, _NEGLIGIBLE_SHARE = 0.01, 10.0, 1e-5
# Cover leaves some cells next to nothing, and those are not worth a finer lattice.
_NEGLIGIBLE_IF_COVERED = 0.01


@dataclass(frozen=True)
class TailFigures:
    """VaR, ES and their Euler contributions at one level; the draw is the first axis."""

    value_at_risk: Floats
    var_contribution: Floats
    es_contribution: Floats
    error: Floats

    @property
    def expected_shortfall(self) -> Floats:
        """The sum of the contributions."""
        return self.es_contribution.sum(axis=-1)


def convolve(
    cells: Sequence[Cell], rows: np.ndarray, lengths: Floats, size: int, *, by_cell: bool = True
) -> Floats:
    """Give P(S = s) and then, if `by_cell`, each E[Sᵢ; S = s], as an array (1 + cell, draw, s)."""
    steps, points = lengths / size, np.arange(size)
    tilt = np.exp(-_TILT / size * points)
    exponent = np.zeros((rows.size, size // 2 + 1), dtype=complex)
    spectra = np.zeros((len(cells) if by_cell and len(cells) > 1 else 0, *exponent.shape), complex)
    for index, cell in enumerate(cells):
        for rates, part in zip(cell.lattice_rates(rows, steps, size), cell.parts, strict=True):
            rates *= tilt
            own, dispersion = fft.rfft(rates), part[2][rows, None]
            slope = 1.0
            if dispersion.any():
                slope = 1 - dispersion * own
                # Where the dispersion is next to nothing, the logarithm would lose its digits.
                usable = dispersion > 1e-9
                # NumPy's own complex logarithm takes several times as long.
                logarithm = np.log(np.abs(slope)) + 1j * np.angle(slope)
                own = np.where(usable, -logarithm / np.where(usable, dispersion, 1), own)
            exponent += own
            if spectra.size:
                weighted = fft.rfft(rates * points)
                spectra[index] += weighted / slope if dispersion.any() else weighted
    total = np.exp(exponent)
    result = np.empty((1 + by_cell * len(cells), rows.size, size))
    np.divide(fft.irfft(total), tilt, out=result[0])
    for index, spectrum in enumerate(spectra, start=1):
        np.divide(fft.irfft(spectrum * total), tilt, out=result[index])
    if by_cell and len(cells) == 1:
        result[1] = result[0] * points
    result[1:] *= steps[:, None]
    return result


def _read(lattice: Floats, lengths: Floats, means: Floats, level: float) -> Floats:
    """Read off VaR, its contributions and those of ES, side by side; VaR is inf if out of reach."""
    mass, weighted = lattice[0], lattice[1:]
    rows, size = np.arange(len(mass)), mass.shape[1]
    cdf = mass.cumsum(axis=1)
    reached = cdf[:, :-1] >= level
    at = reached.argmax(axis=1)
    with np.errstate(all="ignore"):
        used = 1 - (cdf[rows, at] - level) / mass[rows, at]
        quantile = np.where(reached.any(axis=1), (at + used - 0.5) * lengths / size, np.inf)
        below = np.clip((at + used)[:, None] - np.arange(size), 0, 1)
        shortfall = (means - np.einsum("cds,ds->dc", weighted, below)) / (1 - level)
        beside = at + np.where(used > 0.5, 1, -1)
        lean = np.abs(used - 0.5)
        blend = (1 - lean) * weighted[:, rows, at] + lean * weighted[:, rows, beside]
        near = np.maximum(blend, 0).T
        shares = near / near.sum(axis=1, keepdims=True)
    return np.column_stack([quantile, shares, np.maximum(shortfall, 0)])


def _relative_change(new: Floats, old: Floats, cell_count: int, negligible: float) -> Floats:
    """Compare VaR, and each contribution to ES."""
    parts, before = new[:, -cell_count:], old[:, -cell_count:]
    with np.errstate(all="ignore"):
        total = parts.sum(axis=1, keepdims=True)
        limits = negligible * total, _SMALL_SHARE * total
        allowance = np.clip(_EXTRAPOLATION_GAIN * parts, *limits)
        scale = np.maximum(parts, allowance)
        change = np.where(np.isinf(scale), 0.0, np.abs(parts - before) / scale).max(axis=1)
        return np.maximum(change, np.abs(old[:, 0] / new[:, 0] - 1))


def _extrapolated(fine: Floats, coarse: Floats) -> Floats:
    """Carry the contributions on to a step of zero, keeping their total."""
    with np.errstate(all="ignore"):
        parts = np.maximum(2 * fine - coarse, 0)
        parts *= fine.sum(axis=1, keepdims=True) / parts.sum(axis=1, keepdims=True)
    return np.where(np.isfinite(parts).all(axis=1, keepdims=True), parts, fine)


def _refine(
    evaluate: Callable[[np.ndarray, Floats, int], Floats],
    guess: Floats,
    means: Floats,
    chance_of_zero: Floats,
    negligible: float,
    level: float,
    tolerance: float,
) -> tuple[TailFigures, int]:
    """Move and refine each lattice until it settles; also return the largest size needed."""
    count, cells = means.shape
    lengths, sizes = guess / TARGET, np.full(count, FIRST_SIZE)
    found = np.column_stack([np.zeros((count, 1 + cells)), means / (1 - level)])
    coarser = found[:, -cells:].copy()
    active = chance_of_zero < level
    error = np.where(active, np.inf, 0.0)
    comparable = np.zeros(count, dtype=bool)
    for _ in range(_MOST_PASSES):
        if not active.any():
            break
        size = int(sizes[active].min())
        rows = np.flatnonzero(active & (sizes == size))
        parts = [rows[part] for part in blocks(rows.size, VALUES_AT_ONCE // size)]
        new = np.concatenate(
            [_read(evaluate(p, lengths[p], size), lengths[p], means[p], level) for p in parts]
        )
        position = new[:, 0] / lengths[rows]
        placed = (position >= LOWEST) & (position <= HIGHEST)
        change = _ERROR_PER_CHANGE * _relative_change(new, found[rows], cells, negligible)
        error[rows] = np.where(placed & comparable[rows], change, np.inf)
        coarser[rows] = np.where((placed & comparable[rows])[:, None], found[rows], new)[:, -cells:]
        found[rows], comparable[rows] = new, placed
        active[rows] = ~(error[rows] <= tolerance) & ~(placed & (size >= _LARGEST_SIZE))
        sizes[rows[placed & active[rows]]] *= 2
        moved = np.where(np.isinf(position), 2.0, np.maximum(position, 1 / size) / TARGET)
        lengths[rows] *= np.where(placed, 1.0, moved)
    shortfall = _extrapolated(found[:, -cells:], coarser)
    # At an atom, interpolation can put the quantile a fraction of a step above ES.
    quantile = np.minimum(found[:, 0], shortfall.sum(axis=1))
    contributions = quantile[:, None] * found[:, 1 : 1 + cells]
    return TailFigures(quantile, contributions, shortfall, error), int(sizes.max())


def _rate_above(cells: Sequence[Cell], amount: float | Floats) -> Floats:
    return np.sum([cell.rate_above(amount) for cell in cells], axis=0)


def single_loss_approximation(cells: Sequence[Cell], level: float | Floats) -> Floats:
    """Find the amount that one loss or another exceeds at a yearly rate of 1 − level."""
    with np.errstate(divide="ignore"):
        shares = [np.minimum((1 - level) / (len(cells) * cell.rate), 1) for cell in cells]
    high = np.max([cell.severity.tail.isf(shares[i]) for i, cell in enumerate(cells)], axis=0)
    amounts = np.array(high, float)
    targets = np.broadcast_to(1 - level, high.shape)

    def surplus(log_amount: Floats, draws: np.ndarray) -> Floats:
        amounts[draws] = np.exp(log_amount)
        return np.log((_rate_above(cells, amounts) / targets)[draws] + 1e-300)

    bracket = np.log(high * 1e-12 + 1e-300), np.log(high + 1e-290)
    root = find_root(surplus, bracket, args=(np.arange(high.size),), tolerances={"xatol": 1e-6})
    # Without a change of sign, the amount lies at one end or the other.
    found = np.where(root.success, root.x, np.where(root.f_bracket[0] > 0, *bracket[::-1]))
    return np.where(_rate_above(cells, 0.0) > 1 - level, np.exp(found), 0.0)


def rough_quantile(cells: Sequence[Cell], level: float | Floats) -> Floats:
    """Guess a quantile: the one large loss, plus the mean of all others. It is never 0."""
    large = single_loss_approximation(cells, level)
    large = np.where(large > 0, large, formulas_of(cells[0].severity.tail).typical_excess)
    rows = np.arange(large.size)
    others = [rates[:, 0] for cell in cells for rates in cell.lattice_rates(rows, large, 1)]
    return large * (1 - np.sum(others, axis=0))


def _chance_of_zero(cells: Sequence[Cell]) -> Floats:
    return np.exp(sum(cell.log_chance_of_none() for cell in cells))


def _negligible(cells: Sequence[Cell]) -> float:
    return _NEGLIGIBLE_IF_COVERED if any(c.retained.ceded for c in cells) else _NEGLIGIBLE_SHARE


def tail_figures(
    cells: Sequence[Cell], level: float, tolerance: float, *, by_cell: bool = True
) -> tuple[TailFigures, int]:
    """Compute the figures of each draw; also return the largest lattice that was needed.

    Unless they are wanted `by_cell`, the whole total is the one contribution.
    """

    def evaluate(rows: np.ndarray, lengths: Floats, size: int) -> Floats:
        if by_cell:
            return convolve(cells, rows, lengths, size)
        mass = convolve(cells, rows, lengths, size, by_cell=False)[0]
        return np.array([mass, mass * np.outer(lengths / size, np.arange(size))])

    means = np.column_stack([cell.mean for cell in cells])
    means = means if by_cell else means.sum(axis=1, keepdims=True)
    guess = rough_quantile(cells, level)
    return _refine(
        evaluate, guess, means, _chance_of_zero(cells), _negligible(cells), level, tolerance
    )


def predictive_figures(
    cells: Sequence[Cell], level: float, guess: float, tolerance: float
) -> TailFigures:
    """Compute the figures of the law that averages over the draws, as if it were one draw."""
    draws = np.arange(cells[0].rate.size)

    def evaluate(_: np.ndarray, lengths: Floats, size: int) -> Floats:
        total = np.zeros((1 + len(cells), 1, size))
        for part in blocks(draws.size, VALUES_AT_ONCE // size):
            lattices = convolve(cells, draws[part], lengths.repeat(draws[part].size), size)
            total[:, 0] += lattices.sum(axis=1)
        return total / draws.size

    means = np.array([[cell.mean.mean() for cell in cells]])
    start = np.array([guess or float(np.median(rough_quantile(cells, level)))])
    chance_of_zero = _chance_of_zero(cells).mean(keepdims=True)
    return _refine(evaluate, start, means, chance_of_zero, _negligible(cells), level, tolerance)[0]


def exceedance_probability(cells: Sequence[Cell], amount: float, tolerance: float) -> Floats:
    """Compute P(S > amount) in each draw, refining until its mean over the draws settles."""
    if not 0 < amount < np.inf:
        return 1 - _chance_of_zero(cells) * (amount >= 0) if amount <= 0 else 0 * cells[0].rate
    draws, before = np.arange(cells[0].rate.size), np.inf
    for size in (2**power for power in range(8, 21)):
        # The amount lies midway between two points, so no point's mass has to be split.
        last = int(TARGET * size)
        lengths = np.full(draws.size, amount * size / (last + 0.5))
        below = [
            convolve(cells, draws[part], lengths[part], size, by_cell=False)[0, :, : last + 1].sum(
                axis=1
            )
            for part in blocks(draws.size, VALUES_AT_ONCE // size)
        ]
        chances = np.clip(1 - np.concatenate(below), 0, 1)
        if abs(chances.mean() - before) <= tolerance * chances.mean() + 1e-10:
            break
        before = chances.mean()
    return chances
