"""Turning a cell's random numbers into the sums of its years.

The work is cut into short loops over years, for which the compiler uses vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.cover.design import COMMON_NORMALS, Design
from bayestail.tails.compiling import compiled

# The work arrays of so many years fit in the processor's cache.
YEARS_AT_ONCE = 2048
# A tower with no gap adds up to the whole loss, so its last part has no variance of its own.
_ROUNDING = 1e-9


class Ladder(NamedTuple):
    """Rising `losses`: `body_size` equally likely ones, a 0 for no loss, and then the tail's.

    The tail's lie a `step` of hazard apart. `moments` are the `running_moments` of either part.
    """

    losses: Floats
    moments: Floats
    body_size: int
    step: float


class Rates(NamedTuple):
    """Each year's expected numbers of exceedances and of smaller losses. Short arrays repeat."""

    large: Floats
    small: Floats
    log_large: Floats


class _Places(NamedTuple):
    """Each year's place on a ladder. The rungs are unsigned, which makes look-ups quicker."""

    rungs: np.ndarray
    fractions: Floats


@compiled
def running_moments(losses: Floats, chances: Floats, terms: Floats) -> Floats:
    """Add up Y, Y², Y³, and each layer's Z, Z² and ZY, as rows, from the smallest loss to each."""
    sums = np.zeros((3 + 3 * len(terms), losses.size + 1))
    for i, y in enumerate(losses):
        for k in range(len(terms) + 1):
            z = min(max(y - terms[k - 1, 0], 0.0), terms[k - 1, 1]) if k else y
            part, m = chances[i] * z, 3 * k
            sums[m, i + 1] = sums[m, i] + part
            sums[m + 1, i + 1] = sums[m + 1, i] + part * z
            sums[m + 2, i + 1] = sums[m + 2, i] + part * y * (1.0 if k else y)
    return sums


@compiled
def look_up(table: Floats, places: Floats, out: Floats) -> None:
    """Interpolate a table at places from 0 to just under its last index."""
    for year in range(places.size):
        # An unsigned index spares the test for a negative one.
        at = np.uint32(places[year])
        out[year] = table[at] + (places[year] - at) * (table[at + np.uint32(1)] - table[at])


@compiled
def _place(
    arrivals: Floats, log_arrivals: Floats, rates: Rates, ladder: Ladder, out: _Places
) -> None:
    """Find on the ladder the loss of one rank in each year."""
    (large, small, log_large), size, (rungs, fractions) = rates, ladder.body_size, out
    per_step, last = 1 / ladder.step, ladder.losses.size - size - 2 - 1e-9
    for year in range(rungs.size):
        in_tail = min(max((log_large[year] - log_arrivals[year]) * per_step, 0.0), last)
        left = large[year] + small[year] - arrivals[year]
        in_body = min(left / small[year], 1 - 1e-9) * size if left > 0 else size
        place = size + 1 + in_tail if arrivals[year] < large[year] else in_body
        rung = np.uint32(place)
        rungs[year], fractions[year] = rung, place - rung


@compiled
def _read(values: Floats, rises: Floats, places: _Places, out: Floats) -> None:
    rungs, fractions = places
    for year in range(rungs.size):
        out[year] = values[rungs[year]] + fractions[year] * rises[rungs[year]]


@compiled
def _add_claims(losses: Floats, retention: float, limit: float, claims: Floats) -> None:
    for year in range(losses.size):
        claims[year] += min(max(losses[year] - retention, 0.0), limit)


@compiled
def _moments_below(moments: Floats, size: int, places: _Places, rates: Rates, out: Floats) -> None:
    """Give some yearly moments of the losses below each place; the body has `size` rungs."""
    rungs, (large, small, _) = places.rungs, rates
    for index in range(len(moments)):
        running, own = moments[index], out[index]
        _read(running, running[1:] - running[:-1], places, own)
        of_body = running[size]
        for year in range(rungs.size):
            in_body = small[year] * own[year] if rungs[year] < size else 0.0
            in_tail = large[year] * own[year] + small[year] * of_body
            own[year] = in_tail if rungs[year] > size else in_body


@compiled
def _draw_rest(mean: Floats, square: Floats, cube: Floats, normals: Floats) -> None:
    """Replace the moments of a sum by a draw of it, its spread and its score."""
    for year in range(mean.size):
        spread, normal = math.sqrt(max(square[year], 1e-200)), np.float64(normals[year])
        # A normal with the right skewness, by the first step of Cornish and Fisher.
        bend = min(cube[year] / (6 * spread * spread * spread), 0.3)
        score = (normal + bend * (normal * normal - 1)) / math.sqrt(1 + 2 * bend * bend)
        mean[year] = max(mean[year] + spread * score, 0.0) if square[year] > 0 else 0.0
        square[year], cube[year] = spread, score


@compiled
def _add_product(first: Floats, second: Floats, sign: float, totals: Floats) -> None:
    for year in range(totals.size):
        totals[year] += sign * first[year] * second[year]


@compiled
def _load(moments: Floats, terms: Floats, spread: Floats, layer: int, loadings: Floats) -> None:
    """Fill a layer's row of the Cholesky factor of that sum and the layers' parts of it.

    A loss that reaches one layer has filled any below it, which gives their covariance.
    """
    own, square = loadings[layer], moments[layer, 1]
    for year in range(spread.size):
        own[0, year], own[layer + 1, year] = moments[layer, 2, year] / spread[year], square[year]
    for other in range(layer):
        lower, upper = (other, layer) if terms[other, 0] < terms[layer, 0] else (layer, other)
        column, pivot = own[other + 1], loadings[other, other + 1]
        column[:] = terms[lower, 1] * moments[upper, 0]
        for before in range(other + 1):
            _add_product(own[before], loadings[other, before], -1.0, column)
        for year in range(spread.size):
            column[year] = column[year] / pivot[year] if pivot[year] > 0 else 0.0
    left = own[layer + 1]
    for before in range(layer + 1):
        _add_product(own[before], own[before], -1.0, left)
    for year in range(spread.size):
        left[year] = math.sqrt(left[year]) if left[year] > _ROUNDING * square[year] else 0.0


@compiled
def _take(parts: Floats, left: Floats, claims: Floats) -> None:
    for year in range(claims.size):
        part = min(max(parts[year], 0.0), left[year])
        claims[year] += part
        left[year] -= part


@compiled
def _add(values: Floats, totals: Floats) -> None:
    for year in range(totals.size):
        totals[year] += values[year]


@compiled
def sums_of_years(design: Design, rates: Rates, ladder: Ladder, terms: Floats) -> Floats:
    """Give the years' totals, their largest losses and then each layer's sums of Z, as rows."""
    ranks, years = design.arrivals.shape
    result, size = np.zeros((2 + len(terms), years)), math.gcd(years, YEARS_AT_ONCE)
    places, losses = _Places(np.empty(size, np.uint32), np.empty(size)), np.empty(size)
    rest, parts = np.empty((3, size)), np.empty(size)
    of_layers, loadings = (
        np.empty((len(terms), 3, size)),
        np.empty((len(terms), len(terms) + 1, size)),
    )
    rises = np.diff(ladder.losses)
    rises[: ladder.body_size + 1] = 0.0
    for first in range(0, years, size):
        block = slice(first, first + size)
        at = slice(first % rates.large.size, first % rates.large.size + size)
        own = Rates(rates.large[at], rates.small[at], rates.log_large[at])
        for rank in range(ranks):
            _place(
                design.arrivals[rank][block], design.log_arrivals[rank][block], own, ladder, places
            )
            _read(ladder.losses, rises, places, losses)
            _add(losses, result[0][block])
            if rank == 0:
                _add(losses, result[1][block])
            for k in range(len(terms)):
                _add_claims(losses, terms[k, 0], terms[k, 1], result[2 + k][block])
        _moments_below(ladder.moments[:3], ladder.body_size, places, own, rest)
        _draw_rest(rest[0], rest[1], rest[2], design.normals[2][block])
        _add(rest[0], result[0][block])
        for k in range(len(terms)):
            if not (losses > terms[k, 0]).any():
                of_layers[k], loadings[k] = 0.0, 0.0
                continue
            moments = ladder.moments[3 * k + 3 : 3 * k + 6]
            _moments_below(moments, ladder.body_size, places, own, of_layers[k])
            _load(of_layers, terms, rest[1], k, loadings)
            parts.fill(0.0)
            _add(of_layers[k, 0], parts)
            _add_product(loadings[k, 0], rest[2], 1.0, parts)
            for j in range(k + 1):
                _add_product(
                    loadings[k, j + 1], design.normals[COMMON_NORMALS + j][block], 1.0, parts
                )
            _take(parts, rest[0], result[2 + k][block])
    return result
