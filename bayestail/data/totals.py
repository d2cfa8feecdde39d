"""Rows that sum other rows, and so are not losses."""

import math

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail.data.grid import Grid
from bayestail.data.options import as_written

_STATISTICS = ("average", "mean", "median", "maximum", "minimum", "count")
_TOTAL = (
    r"(grand |sub[- ]?|sous-|zwischen|gesamt)?"
    r"(totals?|totale|totaal|sum|summe|somme|suma|gesamt|ergebnis)"
)
_EXACT_LABEL = rf"(?i)^\W*({_TOTAL}|{'|'.join(_STATISTICS)})\W*$"
# "Fraud total" may be a label, but so may "Total loss" be a kind of claim.
_LOOSE_LABEL = rf"(?i)^\W*{_TOTAL}\b|\b{_TOTAL}\W*$"
# A loss equals the sum of this many others by chance too seldom to matter.
_CONVINCING_RUN = 5
_MOST_STARTS = 500


def _labels(grid: Grid, loss: int) -> tuple[Mask, Mask]:
    """Find the rows with a cell that is a label of a total, and those with one that may be."""
    exact, loose = np.zeros((2, grid.rows.size), dtype=bool)
    for index, column in enumerate(grid.columns):
        if index != loss and column.has_words:
            exact |= column.matches(_EXACT_LABEL)
            loose |= column.matches(_LOOSE_LABEL)
    return exact, loose | exact


def _sparse(grid: Grid, loss: int, has_amount: Mask) -> tuple[Mask, Mask]:
    """Find the rows that lack half, and those that lack all, of the cells that most rows have."""
    others = (filled for index, filled in enumerate(grid.filled) if index != loss)
    usual = [filled for filled in others if (filled & has_amount).sum() >= has_amount.sum() / 2]
    if all(filled.all() for filled in usual):
        return np.zeros_like(has_amount), np.zeros_like(has_amount)
    missing = len(usual) - np.sum(usual, axis=0, dtype=np.int32)
    return 2 * missing >= len(usual), missing == len(usual)


class _Sums:
    """Sums over stretches of rows, compared with an amount to within the rounding of its parts."""

    def __init__(self, values: Floats, counted: Mask) -> None:
        self.sums = np.append(0.0, np.where(counted, values, 0.0).cumsum())
        self.counts = np.append(0, counted.cumsum())
        head = values[counted][:1000]
        exact = (d for d in range(7) if np.allclose(head, head.round(d), rtol=1e-13, atol=0))
        self._unit = next((10.0**-decimals for decimals in exact), 0.0)

    def equal(self, amount: Floats | float, start: np.ndarray | int, end: np.ndarray | int) -> Mask:
        total, count = self.sums[end] - self.sums[start], self.counts[end] - self.counts[start]
        rounding = np.minimum(self._unit * np.sqrt(count), 1e-3 * np.abs(total))
        return (np.abs(amount - total) <= rounding + 1e-12 * np.abs(self.sums[end])) & (total != 0)


def _ambiguous(grid: Grid, loss: int, index: int, why: str) -> InputError:
    row = [int(grid.rows[index])]
    return InputError(
        f"The amount in {grid.cite(loss, index)} may be a total: {why}. If it is, use "
        f"{as_written('skip_rows', row)}; if it is a loss, use {as_written('keep_rows', row)}."
    )


def _marked_totals(values: Floats, has_amount: Mask, marked: Mask, breaks: Mask) -> Mask:
    """Find the marked rows that equal the sum of a stretch above them, or of the one below."""
    found, sums, size = np.zeros_like(marked), _Sums(values, has_amount), values.size
    plain, places = _Sums(values, has_amount & ~marked), np.flatnonzero(marked).tolist()
    after_break = np.maximum.accumulate(np.where(breaks, np.arange(size), 0))
    # Each start of a stretch, with the sum of the totals found before it, which must not count
    # twice.
    starts, taken = [0], [0.0]
    for index, following in zip(places, [*places[1:], size], strict=True):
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


def _chain(values: Floats, candidates: Mask) -> list[int]:
    """Follow rows that each sum all since the last such row; keep them if they run to the end."""
    sums, places = _Sums(values, candidates), np.flatnonzero(candidates)
    chain: list[int] = []
    start, position, window = 0, 2, 64
    while position < places.size:
        rows = places[position : position + window]
        hits = np.flatnonzero(sums.equal(values[rows], start, rows))
        if hits.size:
            chain.append(int(rows[hits[0]]))
            start, position, window = chain[-1] + 1, position + hits[0] + 2, 64
        else:
            position, window = position + window, min(2 * window, 2**16)
    if (
        len(chain) > 1
        and chain[-1] == places[-2]
        and math.isclose(values[chain].sum(), values[places[-1]], rel_tol=1e-3)
    ):
        return [*chain, int(places[-1])]
    if chain and chain[-1] == places[-1] and len(chain) > 1:
        return chain
    return []


def _may_end_in_total(amounts: Floats) -> bool:
    """Rule out most samples quickly: no end is the sum of the rest, or of those just before it."""
    if amounts.min() == amounts.max():
        return False
    last, whole = amounts[-1], amounts.sum()
    if np.isclose([2 * amounts[0], 2 * last, 3 * last], whole, rtol=2e-3, atol=0).any():
        return True
    return bool((np.abs(amounts[-2::-1][:100_000].cumsum() - last) <= 1e-3 * abs(last)).any())


def _unmarked_totals(
    grid: Grid, loss: int, values: Floats, candidates: Mask, protected: Mask
) -> list[int]:
    """Find totals that nothing but their amount gives away."""
    amounts = values if candidates.all() else values[candidates]
    if amounts.size < 4 or not _may_end_in_total(amounts):
        return []
    places = np.flatnonzero(candidates)
    sums, first, last = _Sums(values, candidates), int(places[0]), int(places[-1])
    is_alone = grid.filled.any(axis=1).sum() == 1
    found = _chain(values, candidates) if is_alone else []
    for index, start, end in ((last, 0, last), (first, first + 1, values.size)):
        if not found and sums.equal(values[index], start, end):
            found = [index]
    if not found or protected[found].any():
        return []
    if not is_alone or places.size - len(found) < _CONVINCING_RUN:
        raise _ambiguous(grid, loss, found[-1], "it equals the sum of other rows")
    return found


def find_totals(grid: Grid, loss: int, values: Floats, breaks: Mask, protected: Mask) -> Mask:
    """Find the totals among the rows with an amount, or raise if one cannot be told from a loss.

    `breaks` are rows that separate sections, and `protected` ones are losses on the user's word.
    """
    has_amount = ~np.isnan(values)
    if not has_amount.any():
        return has_amount
    (exact, loose), (sparse, bare) = _labels(grid, loss), _sparse(grid, loss, has_amount)
    marked = (loose | sparse) & has_amount & ~protected
    totals = np.zeros_like(marked)
    if marked.any():
        totals = _marked_totals(values, has_amount, marked, breaks)
        ordinary = has_amount & ~marked
        in_footer = ~np.maximum.accumulate(ordinary[::-1])[::-1]
        largest = np.abs(values) >= np.abs(values[ordinary]).max(initial=0)
        set_apart = np.maximum.accumulate((breaks | totals) & in_footer)
        totals |= exact & marked & (sparse | (in_footer & (largest | set_apart)))
        suspect = (largest & (exact | bare | (loose & (sparse | in_footer)))) | (sparse & set_apart)
        if ordinary.any() and (doubtful := marked & ~totals & suspect).any():
            raise _ambiguous(
                grid,
                loss,
                int(doubtful.argmax()),
                "its row is unlike the others, though it is not their sum",
            )
    totals[_unmarked_totals(grid, loss, values, has_amount & ~totals, protected)] = True
    return totals
