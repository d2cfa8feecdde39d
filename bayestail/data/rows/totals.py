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
    r"(?i)^\W*(average|avg|mean|median|maximum|minimum|count|variance|"
    r"(std?|standard)\.? ?dev(iation)?)\W*$"
)
# These are also codes and names, and count only beside other statistics.
_SHORT_STATISTIC = r"(?i)^\W*(max|min|n|sd|std)\W*$"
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
# A total may miss its parts by this share, if it is out of date or some are withheld.
_STALE = 0.1


def _labels(grid: Grid, loss: int, has_amount: Mask, sparse: Mask, breaks: Mask) -> Mask:
    """Find the rows with the label of a total, with what may be one, and with a statistic's."""
    found = np.zeros((4, grid.rows.size), dtype=bool)
    for index, column in enumerate(grid.columns):
        if index != loss and column.has_words:
            for rows, pattern in zip(
                found, (_EXACT_LABEL, _LOOSE_LABEL, _STATISTIC, _SHORT_STATISTIC), strict=True
            ):
                rows |= column.matches(pattern)
    found[1] |= found[0]
    exact, _, statistic, short = found
    if statistic.any() or short.any():
        in_footer = ~_before_last(has_amount & ~(exact | statistic | short))
        in_footer |= _last_block(has_amount, breaks)
        # Among the losses, or beside other cells, "Maximum" describes a loss.
        is_described = statistic & ((~in_footer & ~sparse) | (grid.filled.sum(axis=0) > 2))
        statistic &= not is_described.any()
        statistic |= short & np.maximum.accumulate(in_footer & (breaks | exact | statistic))
    return found[:3]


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
    amounts, is_exact, everything = values[places], exact[places], np.full(places.size, values.size)
    above = np.append(0, places[:-1] + 1), places
    stretches = above, (places, np.append(places[1:], values.size)), (0 * places, everything)
    parts, gaps = np.zeros(places.size, dtype=int), np.full(places.size, np.inf)
    for starts, ends in stretches:
        counts, totals = (x[ends] - x[starts] for x in (sums.counts, sums.sums))
        parts = np.maximum(parts, counts * sums.equal(amounts, starts, ends))
        with np.errstate(all="ignore"):
            gaps = np.fmin(gaps, np.where(counts > 2, np.abs(np.log(amounts / totals)), np.inf))
    # A company may be called Total, but not so often that its losses could be sums by chance.
    is_rare = is_exact & (is_exact.sum() <= 3 or np.median(gaps[is_exact]) < _STALE)
    found[places] = is_rare & ((parts > 1) | (gaps < _STALE))
    if 2 * (parts > 0).sum() > places.size and parts.max() > 2:
        if parts.sum() < _CONVINCING_RUN and not found.any():
            raise _ambiguous(grid, loss, places[parts.argmax()], "it equals the sum of other rows")
        found[places] |= parts > 0
    is_last = ~_before_last(plain)[places]
    has_gaps = (np.isnan(values) & grid.filled.any(axis=0))[: places[-1]].any()
    may_be_sum = (gaps < math.log(2)) | (has_gaps & (amounts >= sums.sums[-1]))
    if (doubtful := is_rare & is_last & may_be_sum & ~found[places]).any():
        raise _ambiguous(
            grid, loss, places[doubtful.argmax()], "it is called so, and ends the table"
        )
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


def _last_block(has_amount: Mask, breaks: Mask) -> Mask:
    """Find the last few amounts, if a break sets them apart from the others."""
    block = has_amount & ~_before_last(breaks & _before_last(has_amount))
    return block & (block.sum() <= _MOST_IN_SUMMARY) & (has_amount & ~block).any()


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
    sparse, bare = _sparse(grid, loss, has_amount)
    exact, loose, statistic = _labels(grid, loss, has_amount, sparse, breaks)
    marked = (loose | statistic | sparse) & has_amount & ~protected
    totals = np.zeros_like(marked)
    if marked.any():
        dated = grid.dated(marked & ~(exact & sparse))
        for column in (each for each in grid.columns if each.has_words and dated.any()):
            dated &= ~column.matches(r"(?i)^\W*(grand |sub[- ]?)totals?\W*$")
        marked &= ~dated
        totals = marked_sums(values, has_amount, marked, breaks)
        if dated.any():
            plain = has_amount & ~dated & ~totals & ~(marked & (exact | statistic))
            totals |= _dated_totals(grid, loss, values, plain, dated, exact)
        ordinary = has_amount & ~marked & ~totals
        # Below a break, what stands among statistics is not more of the table.
        block = _last_block(has_amount, breaks)
        if (block & statistic).any():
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
