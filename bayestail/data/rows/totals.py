"""Rows that sum other rows, and so are not losses."""

import math

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail.data.grid import Grid
from bayestail.data.options import as_written
from bayestail.data.rows.sums import (
    Sums,
    closed_chain,
    links,
    marked_sums,
    may_end_in_total,
)

_STATISTIC = (
    r"(?i)^\W*(average|avg|mean|median|max(imum)?|min(imum)?|count|n|sd|variance|"
    r"(std|st|standard)\.? ?(dev(iation)?)?)\W*$"
)
_TOTAL = (
    r"(grand |sub[- ]?|sous-|zwischen|gesamt)?"
    r"(totals?|totale|totaal|sum|summe|somme|suma|gesamt|ergebnis)"
)
_EXACT_LABEL = rf"(?i)^\W*{_TOTAL}\W*$"
# "Fraud total" may be a label, but so may "Total loss" be a kind of claim.
_LOOSE_LABEL = rf"(?i)^\W*{_TOTAL}\b|\b{_TOTAL}\W*$"
# A loss equals the sum of this many others by chance too seldom to matter.
_CONVINCING_RUN = 5
_MOST_IN_SUMMARY = 20


def _labels(grid: Grid, loss: int) -> Mask:
    """Find the rows with the label of a total, with what may be one, and with a statistic's."""
    found = np.zeros((3, grid.rows.size), dtype=bool)
    for index, column in enumerate(grid.columns):
        if index != loss and column.has_words:
            for rows, pattern in zip(found, (_EXACT_LABEL, _LOOSE_LABEL, _STATISTIC), strict=True):
                rows |= column.matches(pattern)
    found[1] |= found[0]
    # Beside other cells, "Maximum" or "N" describes a loss.
    if found[2].any():
        found[2] &= grid.filled.sum(axis=0) <= 2
    return found


def _sparse(grid: Grid, loss: int, has_amount: Mask) -> tuple[Mask, Mask]:
    """Find the rows that lack half, and those that lack all, of the cells that most rows have."""
    others = (filled for index, filled in enumerate(grid.filled) if index != loss)
    usual = [filled for filled in others if (filled & has_amount).sum() >= has_amount.sum() / 2]
    if all(filled.all() for filled in usual):
        return np.zeros_like(has_amount), np.zeros_like(has_amount)
    missing = len(usual) - np.sum(usual, axis=0, dtype=np.int32)
    return 2 * missing >= len(usual), missing == len(usual)


def _ambiguous(grid: Grid, loss: int, index: int, why: str) -> InputError:
    row = [int(grid.rows[index])]
    return InputError(
        f"The amount in {grid.cite(loss, index)} may be a total: {why}. If it is, use "
        f"{as_written('skip_rows', row)}; if it is a loss, use {as_written('keep_rows', row)}."
    )


def _dated_totals(
    grid: Grid, loss: int, values: Floats, plain: Mask, marked: Mask, exact: Mask
) -> Mask:
    """Find totals among marked rows with a date, which are losses unless the sums say otherwise."""
    found, sums, places = np.zeros_like(marked), Sums(values, plain), np.flatnonzero(marked)
    starts = np.append(0, places[:-1] + 1)
    is_sum = sums.equal(values[places], starts, places)
    parts = np.where(is_sum, sums.counts[places] - sums.counts[starts], 0)
    is_whole = sums.equal(values[places], 0, values.size)
    is_whole |= exact[places] & np.isclose(values[places], sums.sums[-1], rtol=1e-4, atol=0)
    parts[is_whole] = sums.counts[-1]
    found[places] = exact[places] & (parts > 1)
    if 2 * (parts > 0).sum() > places.size and parts.max() > 2:
        if parts.sum() < _CONVINCING_RUN and not found.any():
            raise _ambiguous(grid, loss, places[parts.argmax()], "it equals the sum of other rows")
        found[places] = parts > 0
    return found


def _unmarked_totals(
    grid: Grid, loss: int, values: Floats, candidates: Mask, protected: Mask
) -> list[int]:
    """Find totals that nothing but their amount gives away."""
    amounts = values if candidates.all() else values[candidates]
    if amounts.size < 4 or not may_end_in_total(amounts):
        return []
    places = np.flatnonzero(candidates)
    sums, first, last = Sums(values, candidates), int(places[0]), int(places[-1])
    is_alone = grid.filled.any(axis=1).sum() == 1
    found = closed_chain(values, candidates) if is_alone else []
    for index, start, end in ((last, 0, last), (first, first + 1, values.size)):
        if not found and sums.equal(values[index], start, end):
            found = [index]
    if not found or protected[found].any():
        return []
    if not is_alone or places.size - len(found) < _CONVINCING_RUN:
        raise _ambiguous(grid, loss, found[-1], "it equals the sum of other rows")
    return found


def _hidden_subtotals(
    grid: Grid, loss: int, values: Floats, kept: Mask, totals: Mask, protected: Mask
) -> list[int]:
    """Find the subtotals that make the rows add up to a multiple of their own grand total."""
    grand = int(np.where(totals, np.abs(values), -1).argmax())
    times = values[kept].sum() / values[grand] if values[grand] else 0
    if round(times) not in (2, 3, 4) or abs(times - round(times)) > 1e-3 or protected.any():
        return []
    for order in (np.arange(values.size), np.arange(values.size)[::-1]):
        for fewest in (1, 2):
            chain = order[links(values[order], kept[order], fewest)]
            if round(times) == 2 and math.isclose(values[chain].sum(), values[grand], rel_tol=1e-3):
                return chain.tolist()
    if totals.sum() > 1:  # the largest may be a subtotal itself
        return []
    largest = int(np.where(kept, values, -np.inf).argmax())
    why = f"the rows add up to {round(times)} times the total in row {grid.rows[grand]}"
    raise _ambiguous(grid, loss, largest, why)


def _before_last(rows: Mask) -> Mask:
    """Mark everything up to the last of some rows."""
    return np.maximum.accumulate(rows[::-1])[::-1]


def _is_statistic(values: Floats, ordinary: Mask, labelled: Mask) -> bool:
    """Tell whether a labelled amount is the mean, median, end or count of the ordinary ones."""
    if not (labelled.any() and (losses := values[ordinary]).size):
        return False
    figures = [losses.mean(), np.median(losses), losses.min(), losses.max(), losses.size]
    return bool(np.isclose(values[labelled][:, None], figures, rtol=2e-3).any())


def find_totals(grid: Grid, loss: int, values: Floats, breaks: Mask, protected: Mask) -> Mask:
    """Find the totals among the rows with an amount, or raise if one cannot be told from a loss.

    `breaks` are rows that separate sections, and `protected` ones are losses on the user's word.
    """
    has_amount = ~np.isnan(values)
    if not has_amount.any():
        return has_amount
    (exact, loose, statistic), (sparse, bare) = _labels(grid, loss), _sparse(grid, loss, has_amount)
    marked = (loose | statistic | sparse) & has_amount & ~protected
    totals = np.zeros_like(marked)
    if marked.any():
        dated = grid.dated(marked & ~(exact & sparse))
        marked &= ~dated
        totals = marked_sums(values, has_amount, marked, breaks)
        if dated.any():
            plain = has_amount & ~dated & ~totals & ~(marked & (exact | statistic))
            totals |= _dated_totals(grid, loss, values, plain, dated, exact)
        ordinary = has_amount & ~marked & ~totals
        # Below a break, what stands among statistics is not more of the table.
        block = has_amount & ~_before_last(breaks & _before_last(has_amount))
        if (
            (block & statistic).any()
            and block.sum() <= _MOST_IN_SUMMARY
            and (ordinary & ~block).any()
        ):
            unknown = block & ordinary & ~protected & ~grid.dated(block)
            marked, ordinary, sparse = marked | unknown, ordinary & ~unknown, sparse | unknown
        in_footer = ~_before_last(ordinary)
        largest = np.abs(values) >= np.abs(values[ordinary]).max(initial=0)
        set_apart = np.maximum.accumulate((breaks | totals) & in_footer)
        is_confirmed = _is_statistic(values, ordinary, statistic & marked & in_footer)
        stands_out = sparse | (in_footer & (largest | set_apart | is_confirmed))
        totals |= (exact | statistic) & marked & stands_out & (exact | ordinary.any())
        suspect = largest & (exact | bare | (loose & (sparse | in_footer)))
        suspect |= (sparse & set_apart) | (statistic & in_footer)
        if ordinary.any() and (doubtful := marked & ~totals & suspect).any():
            why = "its row is unlike the others, though it is not their sum"
            raise _ambiguous(grid, loss, int(doubtful.argmax()), why)
    totals[_unmarked_totals(grid, loss, values, has_amount & ~totals, protected)] = True
    if totals.any():
        totals[_hidden_subtotals(grid, loss, values, has_amount & ~totals, totals, protected)] = (
            True
        )
    return totals
