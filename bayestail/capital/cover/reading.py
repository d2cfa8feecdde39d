"""Reading simulated years, and placing a net figure between two exact ones."""

from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.aggregation.simulation import RankedSample
from bayestail.capital.cover.years import Years
from bayestail.capital.model.dependence import BATCHES
from bayestail.tails.compiling import compiled

# The leading bits of a float cut each doubling of the amount into 128 buckets.
# They are offset, so that no round amount lies on an edge.
_DROPPED_BITS, _BUCKETS, _OFFSET = 45, 4096, 0x5555555555
# VaR is on an atom if years equal to it hold this share of the tail.
_ATOM, _HAIR = 0.05, 1e-9
# Below this share of the gross figure, a net one is held to the same absolute error.
_NEXT_TO_NOTHING = 1e-3


@compiled
def _risk(sums: Floats, weights: Floats, levels: Floats) -> Floats:
    """Give VaR, ES and VaR again if it is on an atom, by level. Only one bucket is sorted."""
    bits, top = sums.view(np.int64), 0
    for year in range(sums.size):
        top = max(top, (bits[year] + _OFFSET) >> _DROPPED_BITS)
    # Each bucket is a linked list: its `last` year, and for each year the one `before` it.
    last, before = np.full(_BUCKETS, -1, np.int32), np.empty(sums.size, np.int32)
    chances, means = np.zeros(_BUCKETS), np.zeros(_BUCKETS)
    for year in range(sums.size):
        key = np.uint32(min(top - ((bits[year] + _OFFSET) >> _DROPPED_BITS), _BUCKETS - 1))
        before[year], last[key] = last[key], year
        chances[key] += weights[year]
        means[key] += weights[year] * sums[year]
    result, room = np.zeros((3, levels.size)), np.empty(sums.size, np.int32)
    for place, level in enumerate(levels):
        bucket, chance, mean, quantile = 0, 0.0, 0.0, 0.0
        while bucket < _BUCKETS - 1 and chance + chances[bucket] < 1 - level:
            bucket, chance, mean = bucket + 1, chance + chances[bucket], mean + means[bucket]
        count, member = 0, last[bucket]
        while member >= 0:
            room[count], member = member, before[member]
            count += 1
        for member in room[np.argsort(-sums[room[:count]])]:
            quantile = sums[member]
            if chance + weights[member] >= 1 - level:
                break
            chance, mean = chance + weights[member], mean + weights[member] * quantile
        result[0, place] = quantile
        result[1, place] = quantile + (mean - chance * quantile) / (1 - level)
        equal = room[:count][np.abs(sums[room[:count]] - quantile) <= _HAIR * quantile]
        if equal.size > BATCHES and weights[equal].sum() >= _ATOM * (1 - level):
            result[2, place] = quantile
    return result


def risk(totals: Floats, weights: Floats, levels: Floats, remote: float) -> Floats:
    """Give those of the cells' sum, with the `remote` mean that the simulation cuts off."""
    found = _risk(
        totals.sum(axis=0) if len(totals) > 1 else np.ascontiguousarray(totals[0]), weights, levels
    )
    found[1] += remote / (1 - levels)
    return found


@dataclass(frozen=True)
class Reader:
    """Reads years at some `levels`. `remote` is as (least/net/gross, cell)."""

    levels: Floats
    remote: Floats

    def risks(self, years: Years) -> Floats:
        """Give what `between` takes, as (4, measure, level)."""
        pairs = zip((years.least, years.net, years.gross), self.remote.sum(axis=1), strict=True)
        least, net, gross = (risk(own, years.weights, self.levels, cut) for own, cut in pairs)
        return np.array([least[:2], net[:2], gross[:2], net[[2, 2]]])

    def parts(self, years: Years) -> Floats:
        """Give the net contributions as (measure, level, cell)."""
        if len(years.net) == 1:
            return np.ones((2, self.levels.size, 1))
        sample = RankedSample(years.net, years.weights)
        parts = np.stack([sample.contributions(level) for level in self.levels], axis=1)
        parts[1] += self.remote[1] / (1 - self.levels)[:, None]
        return parts

    def errors(self, years: Years, least: Floats, gross: Floats) -> Floats:
        """Give the relative standard errors as (measure, level), from the batches' spread."""
        batches = [self.risks(years.batch(index)) for index in range(BATCHES)]
        found = between(least, gross, np.stack(batches, axis=1))
        with np.errstate(invalid="ignore"):
            size = np.maximum(found.mean(axis=0), _NEXT_TO_NOTHING * gross[0])
            return np.nan_to_num(found.std(axis=0, ddof=1) / size) / BATCHES**0.5


def between(least: Floats, gross: Floats, simulated: Floats) -> Floats:
    """Place the net figure between the exact ones as it lies between the simulated ones.

    `simulated` has the least, net and gross figures on its first axis, and then the atom on which
    the net VaR lies, or 0. An atom is exact as it stands.
    """
    low, net, high, atom = simulated
    with np.errstate(all="ignore"):
        place = np.clip(np.nan_to_num((net - low) / (high - low), posinf=1), 0, 1)
        unbounded = least + np.nan_to_num(net - low, posinf=np.inf)
        found = np.where(np.isinf(gross), unbounded, least + place * (gross - least))
        return np.where((atom > 0) & np.isfinite(net), atom + (net - atom) * found / net, found)


def scaled(parts: Floats, totals: Floats) -> Floats:
    """Scale the cells' parts, on the last axis, to add up to the totals."""
    with np.errstate(all="ignore"):
        found = parts * (totals / parts.sum(axis=-1))[..., None]
    even = np.broadcast_to((totals / parts.shape[-1])[..., None], parts.shape)
    is_endless = np.isinf(parts).any(axis=-1, keepdims=True)
    return np.where(is_endless, parts, np.where(np.isfinite(found), found, even))
