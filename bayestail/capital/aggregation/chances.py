"""The chance that the total of independent cells exceeds an amount, and by how much on average."""

import math
from collections.abc import Sequence

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.aggregation.lattice import TARGET, is_rough, lay
from bayestail.capital.model.cell import Cell, chance_of_zero

_TOLERANCE = 0.01
_SIZES = tuple(4**power for power in range(4, 10))
_FINE_DRAWS = 48
# A chance this far below the mean of the draws is held to the same absolute error.
_SMALL, _ROUNDING = 0.1, 1e-10
# A lattice spreads an atom over a few points. An amount on one is read just beyond them, which
# moves it by a thousandth on the rough lattice, and by 0.002% on the finest.
_ROUGH_SIZE, _CLEARANCE = 4096, 3
_NEAR_PILE = 0.01


def is_near_pile(cells: Sequence[Cell], amounts: Floats) -> np.ndarray:
    """Tell where the losses that crowd under H could pass for an atom."""
    piles = np.array([cell.pile for cell in cells])
    return (np.abs(amounts[:, None] / piles - 1) < _NEAR_PILE).any(axis=1)


def _above(mass: Floats, place: float) -> Floats:
    return 1 - mass[:, : int(place)].sum(axis=1) - place % 1 * mass[:, int(place)]


def exceedance_probability(
    cells: Sequence[Cell],
    amounts: Floats,
    sizes: Sequence[int] = _SIZES,
    size_at_atoms: int = _SIZES[-1],
) -> Floats:
    """Compute P(S > amount), as (draw, amount), on lattices of growing `sizes`."""
    count, is_plain = cells[0].rate.size, (amounts > 0) & np.isfinite(amounts)
    chances = np.where(amounts > 0, 0.0, 1 - chance_of_zero(cells)[:, None] * (amounts == 0))
    errors, active = np.zeros(chances.shape), np.tile(is_plain, (count, 1))
    may_be_atom = ~is_near_pile(cells, amounts)
    for size in sizes:
        draws, columns = np.nonzero(active)
        point = int(TARGET * size)
        for block, lattice in lay(cells, draws, amounts[columns] * size / point, size):
            fine = _above(lattice.mass, point + 0.5)
            error = np.abs(fine - _above(lattice.coarser().mass, point / 2 + 0.5))
            rough = is_rough(lattice.mass, np.full(fine.size, point + 0.5))
            clear = _above(lattice.mass, point + _CLEARANCE + 1)
            found = draws[block], columns[block]
            chances[found] = np.clip(np.where(rough & may_be_atom[found[1]], clear, fine), 0, 1)
            is_settled = (size >= size_at_atoms) & may_be_atom[found[1]]
            within_reach = _above(lattice.mass, point - _CLEARANCE) - clear
            errors[found] = np.where(rough, ~is_settled * within_reach, error)
        active &= (
            errors > _TOLERANCE * np.maximum(chances, _SMALL * chances.mean(axis=0)) + _ROUNDING
        )
    return chances


def _mean_up_to(mass: Floats, point: int) -> Floats:
    return point - (mass[:, :point] * np.arange(point, 0, -1)).sum(axis=1)


def mean_excess(cells: Sequence[Cell], amount: float, within: Floats) -> Floats:
    """Compute each draw's E[(S − amount)₊], `within` an absolute error."""
    means, below = np.sum([cell.mean for cell in cells], axis=0), np.zeros(within.size)
    if not 0 < amount < math.inf:
        return means if amount == 0 else below
    errors = np.full(within.size, np.inf)
    for size in _SIZES:
        draws, point = np.flatnonzero(errors > within), 2 * int(TARGET * size / 2)
        for block, lattice in lay(cells, draws, np.full(draws.size, amount * size / point), size):
            fine = _mean_up_to(lattice.mass, point) * amount / point
            coarse = _mean_up_to(lattice.coarser().mass, point // 2) * 2 * amount / point
            below[draws[block]], errors[draws[block]] = fine, np.abs(fine - coarse)
    return np.maximum(means - below, 0)


def summed_chances(cells: Sequence[Cell], amounts: Floats) -> Floats:
    """Add that up over the draws, for amounts that are themselves only good to a thousandth.

    Where losses pile up at H it takes lattices 16 times finer than elsewhere. They move all draws
    much alike, so a few draws show by how much.
    """
    quick = exceedance_probability(cells, amounts, [x for x in _SIZES if x <= _ROUGH_SIZE])
    few = slice(None, None, math.ceil(len(quick) / _FINE_DRAWS))
    of_few = [cell.of_draws(few) for cell in cells]
    fine = exceedance_probability(of_few, amounts, size_at_atoms=_ROUGH_SIZE).sum(axis=0)
    before = quick[few].sum(axis=0)
    return quick.sum(axis=0) * np.divide(fine, before, np.ones(fine.size), where=before > 0)
