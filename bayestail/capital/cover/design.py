"""The random numbers of simulated years, chosen to favour the tail. All draws share them.

A cell's j-th largest loss of a year is the one that is exceeded Γⱼ times on average, where Γ are
the arrival times of a Poisson process of rate 1. A bad year is one in which some Γⱼ is small, or
the year's gamma factor is high. So in most years one of those is pushed into its tail: in one cell,
or in the arrivals of all cells merged, since a shared annual limit is used up by losses anywhere.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaincinv, ndtr, ndtri

from bayestail._arguments import Floats
from bayestail.capital.model.dependence import BATCHES, DEEPEST, pushed_density, pushed_share

# The share of the years in which nothing, the factor, the sum beyond the last rank, or the loss of
# each rank is pushed.
_PLAIN, _FACTOR, _REST = 0, -1, -2
_NORMAL_OF = {_PLAIN: 0, _FACTOR: 0, _REST: 2}
_IN_ONE_CELL = {1: 0.36, 2: 0.04, 4: 0.02, _FACTOR: 0.08, _PLAIN: 0.16, _REST: 0.3}
_MERGED = {2: 0.1, 3: 0.1, 5: 0.08, 8: 0.06}
# Only the largest loss still adds to ES beyond this tail probability.
_SHALLOW = 1e-4
FEWEST_RANKS = 8
# Two gamma factors and the sum of the losses beyond the last rank; then one for each layer's part.
COMMON_NORMALS = 3
_SOBOL_DIMENSIONS = 256


class Design(NamedTuple):
    """A cell's arrival times and their logs as (rank, year), and its normals, a row each."""

    arrivals: Floats
    log_arrivals: Floats
    normals: Floats


def _depth(way: int) -> float:
    return DEEPEST if way == 1 else _SHALLOW


def _chance_by(rank: int, times: Floats) -> Floats:
    """Give the chance that an arrival comes by some times: `gammainc`, but quicker.

    Past the first rank it is exact only to 1e-16, which is nothing beside `_SHALLOW`.
    """
    terms = np.zeros(times.shape)
    for order in range(rank - 1, 0, -1):
        terms = (1 + terms) * times / order
    return -np.expm1(-times) - np.exp(-times) * terms


def _moved(times: Floats, before: Floats, wanted: Floats) -> Floats:
    """Move one arrival. Those before it keep their proportions, and those after it their gaps."""
    return np.where(times <= before, times * (wanted / before), times + wanted - before)


def _sobol(dimensions: int, count: int, rng: np.random.Generator) -> Floats:
    size, power = min(dimensions, _SOBOL_DIMENSIONS), math.ceil(math.log2(count / BATCHES))
    sets = [stats.qmc.Sobol(size, rng=rng).random_base2(power) for _ in range(BATCHES)]
    return np.vstack(sets).clip(1e-12, 1 - 1e-12)


def _merged(arrivals: Sequence[Floats], speeds: Floats) -> Floats:
    """Give the first arrivals of all cells on one clock, on which each runs at its speed."""
    first = np.full((len(arrivals[0]), max(_MERGED)), np.inf)
    for own, speed in zip(arrivals, speeds, strict=True):
        first = np.sort(np.hstack([first, own[:, : max(_MERGED)] / speed]))[:, : max(_MERGED)]
    return first


def draw_years(
    ranks: Sequence[int],
    is_mixed: Sequence[bool],
    layers: int,
    leads: Floats,
    speeds: Floats,
    count: int,
    seed: int,
    pushes_rest: bool = False,
) -> tuple[list[Design], Floats]:
    """Draw years of independent cells, and their weights, in `BATCHES` scrambled Sobol sets.

    Each cell has so many `ranks` of losses, at most so many `layers`, and a gamma factor if it
    `is_mixed`. It is pushed by itself in the share `leads` of such years, and brings the share
    `speeds` of the merged arrivals.
    A bad year of many light losses is found only if it `pushes_rest`.
    """
    rng, cells = np.random.default_rng(seed), len(ranks)
    normal_count = COMMON_NORMALS + max(layers, 1)
    width = max(ranks) + normal_count
    sobol = _sobol(2 + width * cells, count, rng)
    ways = [
        (way, cell) for way in _IN_ONE_CELL if pushes_rest or way != _REST for cell in range(cells)
    ]
    shares = np.array([_IN_ONE_CELL[w] * leads[c] * (w != _FACTOR or is_mixed[c]) for w, c in ways])
    ways, shares = ways + [(way, -1) for way in _MERGED], np.append(shares, list(_MERGED.values()))
    shares /= shares.sum()
    choice = np.minimum(np.searchsorted(shares.cumsum(), sobol[:, 1]), shares.size - 1)
    arrivals, normals = [], []
    for cell, own_ranks in enumerate(ranks):
        uniform = sobol[:, 2 + width * cell : 2 + width * (cell + 1)]
        uniform = np.hstack(
            [uniform, rng.uniform(1e-12, 1, (len(sobol), width - uniform.shape[1]))]
        )
        arrivals.append(-np.log(uniform[:, :own_ranks]).cumsum(axis=1))
        normals.append(ndtri(uniform[:, -normal_count:]))
    first = _merged(arrivals, speeds)
    for index, (way, cell) in enumerate(ways):
        years = np.flatnonzero(choice == index)
        pushed = sobol[years, :1] if way == _PLAIN else pushed_share(sobol[years, :1], _depth(way))
        rank = max(way, 1)
        if way in (_FACTOR, _REST):
            normals[cell][years, _NORMAL_OF[way]] = -ndtri(pushed[:, 0])
        elif cell >= 0:
            own = arrivals[cell][years]
            arrivals[cell][years] = _moved(own, own[:, [rank - 1]], gammaincinv(rank, pushed))
        else:
            before, wanted = first[years, rank - 1, None], gammaincinv(rank, pushed)
            for own, speed in zip(arrivals, speeds, strict=True):
                own[years] = speed * _moved(own[years] / speed, before, wanted)
    first, density = _merged(arrivals, speeds), np.zeros(len(sobol))
    del sobol, uniform
    for (way, cell), share in zip(ways, shares, strict=True):
        times = arrivals[cell] if cell >= 0 else first
        chance = (
            ndtr(-normals[cell][:, _NORMAL_OF[way]])
            if way < 1
            else _chance_by(way, times[:, way - 1])
        )
        density += share * (1 if way == _PLAIN else pushed_density(chance, _depth(way)))
    single: Any = np.float32
    designs = []
    # Each cell's numbers in double precision are let go as soon as they are copied.
    while arrivals:
        own, scores = arrivals.pop(0), normals.pop(0)
        rows = (np.ascontiguousarray(x.T, single) for x in (own, np.log(own), scores))
        designs.append(Design(*rows))
    return designs, 1 / density / density.size
