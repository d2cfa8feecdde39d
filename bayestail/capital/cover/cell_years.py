"""One cell's simulated years: its total, and the part of it that falls in each layer.

The largest losses of a year are simulated one by one. The rest are many and small, and enter by the
moments of their sum.
"""

import math
from collections.abc import Iterator, Sequence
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
_SPREADS = 48


class CellYears:
    """Simulates a cell's gross losses against the layers that cover it."""

    def __init__(self, cell: Cell, layers: Sequence[Layer]) -> None:
        self.cell, self.layers = cell, layers
        self._terms = np.reshape([(each.retention, each.limit) for each in layers], (-1, 2))
        self._large = cell.rate * cell.severity.tail_fraction
        # Rarer losses are cut here, and what they add to the means is known exactly.
        self._last_hazard = np.log(np.maximum(self._large / DEEPEST, math.e))
        self.deepest = cell.severity.tail.isf(np.exp(-self._last_hazard))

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

    def mean_beyond(self, start: float, end: float) -> Floats:
        """Give the yearly mean of the losses' parts between two amounts and beyond the cut."""
        if end <= max(start, self.deepest.min()):
            return np.zeros(self._large.shape)
        means = part_mean(self.cell.severity.tail, np.maximum(start, self.deepest), end)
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

    @cached_property
    def _factors(self) -> Floats:
        """The log of each gamma factor at `_SCORES`, as (draw, part, score)."""
        spreads = np.sqrt([dispersion for _, _, dispersion in self.cell.parts]).T
        if not spreads.max() > 1e-4:
            return np.zeros((*spreads.shape, _SCORES.size))
        # That logarithm is all but linear in the spread, and dear to compute for every draw.
        grid = np.expm1(np.linspace(0, np.log1p(spreads.max()), _SPREADS))
        variances = grid[1:, None] ** 2
        table = np.log(variances * gammaincinv(1 / variances, ndtr(_SCORES)) + 1e-30)
        return np.stack([np.interp(spreads, grid, [0, *column]) for column in table.T], axis=-1)

    def simulate(self, draws: np.ndarray, design: Design) -> Iterator[Floats]:
        """Give each draw's totals, largest losses and then each layer's sums of Z, as rows."""
        law = map_parameters(self.cell.severity.tail, lambda values: values[draws, None])
        survival = np.exp(-np.outer(self._last_hazard[draws], np.linspace(0, 1, _STEPS + 1)))
        random = design.arrivals, design.log_arrivals, design.normals
        for draw, losses, chances in zip(draws, law.isf(survival), -np.diff(survival), strict=True):
            moments = _running_moments((losses[1:] + losses[:-1]) / 2, chances, self._terms)
            rates = np.array([[large[draw], small[draw]] for large, small, _ in self.cell.parts])
            of_tail = losses, self._last_hazard[draw] / _STEPS, moments
            others = self._body, self._body_moments, self._factors[draw], self._terms
            yield _simulate(*random, rates, *of_tail, *others)


@compiled
def _running_moments(losses: Floats, chances: Floats, terms: Floats) -> Floats:
    """Add up Y, Y², Y³, and each layer's Z, Z² and ZY, from the smallest loss to each."""
    sums = np.zeros((losses.size + 1, 3 + 3 * len(terms)))
    for i, y in enumerate(losses):
        for k in range(len(terms) + 1):
            z = min(max(y - terms[k - 1, 0], 0.0), terms[k - 1, 1]) if k else y
            part, m = chances[i] * z, 3 * k
            sums[i + 1, m] = sums[i, m] + part
            sums[i + 1, m + 1] = sums[i, m + 1] + part * z
            sums[i + 1, m + 2] = sums[i, m + 2] + part * y * (1.0 if k else y)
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
    result, rest = np.zeros((2 + len(terms), years)), np.zeros(moments.shape[1])
    rises, of_body = np.diff(losses), body_moments[-1]
    is_mixed, per_step, last = factors.any(), 1 / step, losses.size - 1 - 1e-9
    large, small = float(rates[:, 0].sum()), float(rates[:, 1].sum())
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
        total = largest = place = loss = arrival = 0.0
        for rank in range(ranks):
            arrival = arrivals[year, rank]
            if arrival < large:
                place = min(max((log_large - log_arrivals[year, rank]) * per_step, 0.0), last)
                # An unsigned index spares the test for a negative one.
                at = np.uint32(place)
                loss = losses[at] + (place - at) * rises[at]
            elif arrival < large + small:
                place = min((large + small - arrival) / small, 1 - 1e-9) * body.size
                loss = body[int(place)]
            else:
                break
            total += loss
            largest = max(largest, loss)
            if loss > lowest:
                for k in range(len(terms)):
                    result[k + 2, year] += min(max(loss - terms[k, 0], 0.0), terms[k, 1])
        result[0, year], result[1, year] = total, largest
        if arrival >= large + small:
            continue
        i = int(place)
        part_way, wanted = place - i, rest.size if loss > lowest else 3
        if arrival < large:
            for m in range(wanted):
                within = moments[i, m] + part_way * (moments[i + 1, m] - moments[i, m])
                rest[m] = large * within + small * of_body[m]
        else:
            for m in range(wanted):
                rise = body_moments[i + 1, m] - body_moments[i, m]
                rest[m] = small * (body_moments[i, m] + part_way * rise)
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
            result[k + 1, year] += part_in
            room -= part_in
    return result
