"""The effective sample sizes and R-hat of Vehtari and others (2021), as ArviZ gives them.

ArviZ ranks each quantity three times and transforms it three times over all lags, which takes
longer than a direct fit. Here it is sorted once, and only the lags that count are computed.
"""

import math
from functools import lru_cache, partial

import numpy as np
from scipy.special import ndtri

from bayestail._arguments import Floats
from bayestail.tails.compiling import compiled

# Chains that are still correlated at this lag are left to ArviZ's transform.
_MOST_LAGS = 200
FIGURES = ("ess_bulk", "ess_tail", "r_hat")


@lru_cache(maxsize=4)
def _scores(size: int) -> Floats:
    """Give the normal score of each rank from 1 up, in halves."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


@compiled
def _normalised(ordered: Floats, order: np.ndarray, scores: Floats) -> Floats:
    result, first = np.empty(ordered.size), 0
    for last in range(ordered.size):
        if last + 1 == ordered.size or ordered[last + 1] != ordered[last]:
            for place in range(first, last + 1):
                result[order[place]] = scores[first + last]
            first = last + 1
    return result


@compiled
def _folded(ordered: Floats, order: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Order an even number of values by their distance from the median."""
    distances, places, above = np.empty(ordered.size), np.empty_like(order), ordered.size // 2
    below, median = above - 1, (ordered[above - 1] + ordered[above]) / 2
    for rank in range(ordered.size):
        is_below = above == ordered.size or (
            below >= 0 and median - ordered[below] < ordered[above] - median
        )
        taken = below if is_below else above
        distances[rank], places[rank] = abs(ordered[taken] - median), order[taken]
        below, above = (below - 1, above) if is_below else (below, above + 1)
    return distances, places


@partial(compiled, reorders_sums=True)
def _covariance(centred: Floats, lag: int) -> float:
    total, length = 0.0, centred.shape[1]
    for chain in centred:
        later = chain[lag:]
        for place in range(length - lag):
            total += chain[place] * later[place]
    return total / centred.size


@compiled
def _mixing(values: Floats, chains: int) -> tuple[float, float]:
    """Give the ESS by Geyer's initial monotone sequence, NaN if that is long, and R-hat."""
    centred, means = values.reshape(chains, -1).copy(), np.empty(chains)
    for index in range(chains):
        means[index] = centred[index].mean()
        centred[index] -= means[index]
    length, variance = centred.shape[1], _covariance(centred, 0)
    within, between = variance * length / (length - 1), means.var() * chains / (chains - 1)
    whole = variance + between
    if whole == 0:
        return float(values.size), math.nan
    even, odd = 1.0, 1 - (within - _covariance(centred, 1)) / whole
    lag, total, least = 1, 0.0, math.inf
    while lag < length - 3 and even + odd > 0:
        least = min(least, even + odd)
        total += least
        if lag > _MOST_LAGS:
            return math.nan, math.nan
        even = 1 - (within - _covariance(centred, lag + 1)) / whole
        odd = 1 - (within - _covariance(centred, lag + 2)) / whole
        lag += 2
    time = 2 * total - 1
    if even > 0 or even + odd >= 0:
        time += even
    return values.size / max(time, 1 / math.log10(values.size)), math.sqrt(whole / within)


def by_arviz(draws: Floats) -> list[float]:
    """Ask ArviZ itself."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        bulk, tail = (
            array_stats.ess(draws, method="bulk"),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        )
        return [
            float(bulk),
            float(tail),
            float(array_stats.rhat(draws)) if len(draws) > 1 else np.nan,
        ]


def convergence(draws: Floats) -> dict[str, float]:
    """Compute the two ESS and R-hat over (chain, draw); NaN where they have no meaning."""
    if not draws.min() < draws.max():
        return dict.fromkeys(FIGURES, np.nan)
    finite, half, halves = np.clip(draws, -1e300, 1e300), draws.shape[1] // 2, 2 * len(draws)
    split = np.concatenate([finite[:, :half], finite[:, -half:]]).ravel()
    order, scores = split.argsort(), _scores(split.size)
    ordered = split[order]
    bulk, r_hat = _mixing(_normalised(ordered, order, scores), halves)
    of_spread = _mixing(_normalised(*_folded(ordered, order), scores), halves)[1]
    every = ordered if ordered.size == finite.size else np.sort(finite, axis=None)
    # The same draws lie at or under a quantile as under the last one before it.
    ends = (every[int(share * (every.size - 1))] for share in (0.05, 0.95))
    low, high = (_mixing((split <= end).astype(float), halves)[0] for end in ends)
    figures = [bulk, min(low, high), max(r_hat, of_spread) if len(draws) > 1 else np.nan]
    return dict(
        zip(
            FIGURES,
            by_arviz(finite) if math.isnan(bulk + low + high + of_spread) else figures,
            strict=True,
        )
    )
