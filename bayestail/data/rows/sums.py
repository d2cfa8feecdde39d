"""Amounts that equal the sum of a stretch of others."""

import math

import numpy as np

from bayestail._arguments import Floats, Mask

_MOST_STARTS = 500


def last_place(amounts: Floats) -> float:
    """Give the last decimal place that is used."""
    exact = (d for d in range(7) if np.allclose(amounts, amounts.round(d), rtol=1e-13, atol=0))
    return next((10.0**-decimals for decimals in exact), 0.0)


class Sums:
    """Sums over stretches of rows, compared with an amount to within the rounding of its parts."""

    def __init__(self, values: Floats, counted: Mask) -> None:
        self.sums = np.append(0.0, np.where(counted, values, 0.0).cumsum())
        self.counts = np.append(0, counted.cumsum())
        self._unit = last_place(values[counted][:1000])

    def equal(self, amount: Floats | float, start: np.ndarray | int, end: np.ndarray | int) -> Mask:
        total, count = self.sums[end] - self.sums[start], self.counts[end] - self.counts[start]
        rounding = np.minimum(self._unit * np.sqrt(count), 1e-3 * np.abs(total))
        return (np.abs(amount - total) <= rounding + 1e-12 * np.abs(self.sums[end])) & (total != 0)


def marked_sums(values: Floats, has_amount: Mask, marked: Mask, breaks: Mask) -> Mask:
    """Find the marked rows that equal the sum of a stretch above them, or of the one below."""
    found, sums, size = np.zeros_like(marked), Sums(values, has_amount), values.size
    plain, places = Sums(values, has_amount & ~marked), np.flatnonzero(marked).tolist()
    after_break = np.maximum.accumulate(np.where(breaks, np.arange(size), 0))
    # Each start of a stretch, with the sum of the totals found before it, which must not count
    # twice.
    starts, taken = [0], [0.0]
    for index, following in zip(places, [*places[1:], size], strict=False):
        amount, recent = values[index], np.array([0, *starts[-_MOST_STARTS:]])
        within = taken[-1] - np.array([0.0, *taken[-_MOST_STARTS:]])
        above = sums.equal(amount + within, recent, index).any() or plain.equal(
            amount, after_break[index], index
        )
        several = plain.counts[following] - plain.counts[index] > 1
        below = several and plain.equal(amount, index, following)
        if (
            above
            or plain.equal(amount, 0, size)
            or (below and (found[starts[-1] - 1] or not plain.counts[index]))
        ):
            found[index] = True
            starts.append(index + 1)
            taken.append(taken[-1] + amount)
    return found


def links(values: Floats, candidates: Mask, fewest: int) -> list[int]:
    """Follow rows that each sum all, and at least `fewest`, since the last such row."""
    sums, places = Sums(values, candidates), np.flatnonzero(candidates)
    chain: list[int] = []
    start, position, window = 0, fewest, 64
    while position < places.size:
        rows = places[position : position + window]
        hits = np.flatnonzero(sums.equal(values[rows], start, rows))
        if hits.size:
            chain.append(int(rows[hits[0]]))
            start, position, window = chain[-1] + 1, position + hits[0] + fewest + 1, 64
        else:
            position, window = position + window, min(2 * window, 2**16)
    return chain


def closed_chain(values: Floats, candidates: Mask) -> list[int]:
    """Find subtotals in a bare column: a chain of sums that runs to its end."""
    chain, places = links(values, candidates, 2), np.flatnonzero(candidates)
    if (
        len(chain) > 1
        and chain[-1] == places[-2]
        and math.isclose(values[chain].sum(), values[places[-1]], rel_tol=1e-3)
    ):
        return [*chain, int(places[-1])]
    if chain and chain[-1] == places[-1] and len(chain) > 1:
        return chain
    return []


def may_end_in_total(amounts: Floats) -> bool:
    """Rule out most samples quickly: no end is the sum of the rest, or of those just before it."""
    if amounts.min() == amounts.max():
        return False
    last, whole = amounts[-1], amounts.sum()
    if np.isclose([2 * amounts[0], 2 * last, 3 * last], whole, rtol=2e-3, atol=0).any():
        return True
    before = amounts[-2::-1][:100_000]
    before = before[:1000] if before[:1000].sum() > 2 * last >= 0 else before
    return bool((np.abs(before.cumsum() - last) <= 1e-3 * abs(last)).any())
