"""Reading simulated years, and placing a net figure between two exact ones."""

from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.aggregation.simulation import RankedSample
from bayestail.capital.cover.years import Years
from bayestail.capital.model.dependence import BATCHES
from bayestail.tails.compiling import compiled

# The leading bits of a float cut each doubling of the amount into 128 buckets.
_DROPPED_BITS, _BUCKETS = 45, 4096


@compiled
def _risk(sums: Floats, weights: Floats, levels: Floats) -> Floats:
    """Give VaR and ES as (measure, level). Only the years in the bucket of a VaR are sorted."""
    bits, top = sums.view(np.int64), 0
    for year in range(sums.size):
        top = max(top, bits[year] >> _DROPPED_BITS)
    # Each bucket is a linked list: its `last` year, and for each year the one `before` it.
    last, before = np.full(_BUCKETS, -1, np.int32), np.empty(sums.size, np.int32)
    chances, means = np.zeros(_BUCKETS), np.zeros(_BUCKETS)
    for year in range(sums.size):
        key = np.uint32(min(top - (bits[year] >> _DROPPED_BITS), _BUCKETS - 1))
        before[year], last[key] = last[key], year
        chances[key] += weights[year]
        means[key] += weights[year] * sums[year]
    result, room = np.zeros((2, levels.size)), np.empty(sums.size, np.int32)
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
    return result


def risk(totals: Floats, weights: Floats, levels: Floats, remote: float) -> Floats:
    """Give VaR and ES of the cells' sum, with the `remote` mean that the simulation cuts off."""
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
        """Give VaR and ES as (least/net/gross, measure, level)."""
        pairs = zip((years.least, years.net, years.gross), self.remote.sum(axis=1), strict=True)
        return np.array([risk(own, years.weights, self.levels, cut) for own, cut in pairs])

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
            return np.nan_to_num(found.std(axis=0, ddof=1) / found.mean(axis=0)) / BATCHES**0.5


def between(least: Floats, gross: Floats, simulated: Floats) -> Floats:
    """Place the net figure between the exact ones as it lies between the simulated ones.

    `simulated` has those three, in the order least, net, gross, on its first axis.
    """
    low, net, high = simulated
    with np.errstate(all="ignore"):
        place = np.clip(np.nan_to_num((net - low) / (high - low), posinf=1), 0, 1)
        unbounded = least + np.nan_to_num(net - low, posinf=np.inf)
        return np.where(np.isinf(gross), unbounded, least + place * (gross - least))


def scaled(parts: Floats, totals: Floats) -> Floats:
    """Scale the cells' parts, on the last axis, to add up to the totals."""
    with np.errstate(all="ignore"):
        found = parts * (totals / parts.sum(axis=-1))[..., None]
    even = np.broadcast_to((totals / parts.shape[-1])[..., None], parts.shape)
    is_endless = np.isinf(parts).any(axis=-1, keepdims=True)
    return np.where(is_endless, parts, np.where(np.isfinite(found), found, even))
