"""One cell's simulated years: its total, and the part of it that falls in each layer.

The largest losses of a year are simulated one by one. The rest are many and small, and enter by the
moments of their sum.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv, ndtr

from bayestail._arguments import Floats
from bayestail.capital.cover.design import FEWEST_RANKS, Design
from bayestail.capital.cover.layer import Layer, has_annual_terms, top_of
from bayestail.capital.model.cell import Cell
from bayestail.capital.model.dependence import DEEPEST
from bayestail.capital.model.retained import part_mean
from bayestail.tails.compiling import compiled
from bayestail.tails.law import map_parameters

# Between so many steps of hazard, a straight line is off by under 0.1% for ξ = 2.
_STEPS, _BODY_STEPS = 512, 512
_MOST_RANKS = 64
_SCORES = np.linspace(-6, 6, 49)
_DRAWS_AT_ONCE = 64


class CellYears:
    """Simulates a cell's gross losses against the layers that cover it."""

    def __init__(self, cell: Cell, layers: Sequence[Layer]) -> None:
        self.cell, self.layers = cell, layers
        self._terms = np.reshape([(each.retention, each.limit) for each in layers], (-1, 2))
        self._large = cell.rate * cell.severity.tail_fraction
        # Rarer losses are cut here, and what they add to the means is known exactly.
        self._last_hazard = np.log(np.maximum(self._large / DEEPEST, math.e))
        self.deepest = cell.severity.tail.isf(np.exp(-self._last_hazard))
        self._block: tuple[int, Floats, Floats] = -1, np.empty(0), np.empty(0)

    @property
    def is_mixed(self) -> bool:
        """Whether the counts are negative binomial."""
        return any(dispersion.any() for _, _, dispersion in self.cell.parts)

    @property
    def ranks(self) -> int:
        """How many losses to simulate: in nearly every year, all that bear on annual terms."""
        law, hits = self.cell.severity, 0.0
        for each in filter(has_annual_terms, self.layers):
            # A layer that starts at 0 takes the small losses whole, so only their sum matters.
            start = each.retention or top_of(each)
            hits = max(hits, float(np.quantile(self.cell.rate * law.sf(start), 0.9)))
        return int(np.clip(hits + 3 * math.sqrt(hits) + 4, FEWEST_RANKS, _MOST_RANKS))

    def mean_between(self, start: float | Floats, end: float | Floats) -> Floats:
        """Give the yearly mean of the exceedances' parts between two amounts."""
        means = part_mean(self.cell.severity.tail, start, end)
        return self._large * np.where(self._large > 0, means, 0.0)

    @cached_property
    def _body(self) -> Floats:
        """Equally likely losses below the threshold, rising."""
        body = self.cell.severity.body
        if body.size <= _BODY_STEPS:
            return body if body.size else np.zeros(1)
        sums = np.interp(
            np.linspace(0, body.size, _BODY_STEPS + 1),
            np.arange(body.size + 1),
            np.append(0, body.cumsum()),
        )
        return np.diff(sums) * _BODY_STEPS / body.size

    @cached_property
    def _body_moments(self) -> Floats:
        return _running_moments(
            self._body, np.full(self._body.size, 1 / self._body.size), self._terms
        )

    def _tables(self, draw: int) -> tuple[Floats, Floats]:
        """Give a draw's losses at equal steps of hazard, and its log factors at `_SCORES`."""
        if (block := draw // _DRAWS_AT_ONCE) != self._block[0]:
            rows = slice(block * _DRAWS_AT_ONCE, (block + 1) * _DRAWS_AT_ONCE)
            law = map_parameters(self.cell.severity.tail, lambda values: values[rows, None])
            losses = law.isf(
                np.exp(-np.outer(self._last_hazard[rows], np.linspace(0, 1, _STEPS + 1)))
            )
            factors = np.zeros((len(losses), len(self.cell.parts), _SCORES.size))
            for part, (_, _, dispersion) in enumerate(self.cell.parts):
                mixed = dispersion[rows] > 1e-9
                own = dispersion[rows][mixed, None]
                factors[mixed, part] = np.log(own * gammaincinv(1 / own, ndtr(_SCORES)) + 1e-30)
            self._block = block, losses, factors
        return self._block[1][draw % _DRAWS_AT_ONCE], self._block[2][draw % _DRAWS_AT_ONCE]

    def simulate(self, draw: int, design: Design) -> Floats:
        """Give the total and then each layer's sum of Z, with the year as the last axis."""
        losses, factors = self._tables(draw)
        step = self._last_hazard[draw] / _STEPS
        chances = -np.diff(np.exp(-step * np.arange(_STEPS + 1)))
        moments = _running_moments((losses[1:] + losses[:-1]) / 2, chances, self._terms)
        rates = np.array([[large[draw], small[draw]] for large, small, _ in self.cell.parts])
        tables = losses, step, moments, self._body, self._body_moments, factors
        return _simulate(
            design.arrivals, design.log_arrivals, design.normals, rates, *tables, self._terms
        )


@compiled
def _running_moments(losses: Floats, chances: Floats, terms: Floats) -> Floats:
    """Add up Y, Y², Y³, and each layer's Z, Z² and ZY, from the smallest loss to each."""
    sums = np.zeros((losses.size + 1, 3 + 3 * len(terms)))
    for i, y in enumerate(losses):
        sums[i + 1] = sums[i]
        for k in range(len(terms) + 1):
            z = min(max(y - terms[k - 1, 0], 0.0), terms[k - 1, 1]) if k else y
            sums[i + 1, 3 * k] += chances[i] * z
            sums[i + 1, 3 * k + 1] += chances[i] * z * z
            sums[i + 1, 3 * k + 2] += chances[i] * z * y * (1.0 if k else y)
    return sums


@compiled
def _simulate(
    arrivals: Floats,
    log_arrivals: Floats,
    normals: Floats,
    rates: Floats,
    losses: Floats,
    step: float,
    moments: Floats,
    body: Floats,
    body_moments: Floats,
    factors: Floats,
    terms: Floats,
) -> Floats:
    years, ranks = arrivals.shape
    result, rest = np.zeros((1 + len(terms), years)), np.zeros(moments.shape[1])
    is_mixed, per_step, last = factors.any(), 1 / step, losses.size - 1 - 1e-9
    large, small = rates[:, 0].sum(), rates[:, 1].sum()
    log_large, lowest = math.log(large + 1e-300), terms[:, 0].min() if len(terms) else math.inf
    for year in range(years):
        if is_mixed:
            large = small = 0.0
            for part in range(len(rates)):
                place = min(max(4 * (normals[year, part] + 6), 0.0), _SCORES.size - 1.001)
                i = int(place)
                factor = math.exp(
                    factors[part, i] + (place - i) * (factors[part, i + 1] - factors[part, i])
                )
                large, small = large + factor * rates[part, 0], small + factor * rates[part, 1]
            log_large = math.log(large + 1e-300)
        total, place, loss, arrival = 0.0, 0.0, 0.0, 0.0
        for rank in range(ranks):
            arrival = arrivals[year, rank]
            if arrival < large:
                place = min(max((log_large - log_arrivals[year, rank]) * per_step, 0.0), last)
                i = int(place)
                loss = losses[i] + (place - i) * (losses[i + 1] - losses[i])
            elif arrival < large + small:
                place = min((large + small - arrival) / small, 1 - 1e-9) * body.size
                loss = body[int(place)]
            else:
                break
            total += loss
            if loss > lowest:
                for k in range(len(terms)):
                    result[k + 1, year] += min(max(loss - terms[k, 0], 0.0), terms[k, 1])
        result[0, year] = total
        if arrival >= large + small:
            continue
        i = int(place)
        for m in range(rest.size if loss > lowest else 3):
            if arrival < large:
                within = moments[i, m] + (place - i) * (moments[i + 1, m] - moments[i, m])
                rest[m] = large * within + small * body_moments[-1, m]
            else:
                rest[m] = small * (
                    body_moments[i, m] + (place - i) * (body_moments[i + 1, m] - body_moments[i, m])
                )
        if not rest[1] > 0:
            continue
        # A normal with the right skewness, by the first step of Cornish and Fisher.
        spread, normal = math.sqrt(rest[1]), normals[year, 2]
        bend = min(rest[2] / (6 * rest[1] * spread), 0.3)
        score = (normal + bend * (normal * normal - 1)) / math.sqrt(1 + 2 * bend * bend)
        room = max(rest[0] + spread * score, 0.0)
        result[0, year] += room
        for k in range(1, len(terms) + 1 if loss > lowest else 1):
            along = rest[3 * k + 2] / spread
            across = math.sqrt(max(rest[3 * k + 1] - along * along, 0.0))
            part_in = min(max(rest[3 * k] + along * score + across * normals[year, 3], 0.0), room)
            result[k, year] += part_in
            room -= part_in
    return result
