"""The records of a sample: their sizes, their number, and what lay hidden above each."""

from typing import Any

import numpy as np
import pandas as pd

from bayestail._arguments import Seed, as_count, as_number
from bayestail.diagnostics.samples import along_path, in_time_order

# More records than this have a probability below 1e-20 among any feasible number of losses.
_MOST_RECORDS = 80


def _record_positions(values: np.ndarray) -> Any:
    return np.flatnonzero(np.append(True, values[1:] > np.maximum.accumulate(values)[:-1]))


def records(losses: Any) -> pd.DataFrame:
    """List each loss that beat all before it, and its ratio to the previous record.

    Equalling a record does not beat it. Under a thin tail the ratios fall towards 1.

    Examples
    --------
    >>> records([2, 1, 6, 6, 9])["ratio"].to_dict()
    {1: nan, 3: 3.0, 5: 1.5}
    """
    values = in_time_order(losses)
    positions = _record_positions(values)
    found = pd.Series(values[positions], pd.Index(positions + 1, name="n"))
    return pd.DataFrame({"record": found, "ratio": found / found.where(found > 0).shift()})


def top_two_ratio(losses: Any) -> pd.Series:
    """Compute the ratio of the largest to the second largest of the first n losses.

    Examples
    --------
    >>> top_two_ratio([2, 1, 6, 6]).to_dict()
    {2: 2.0, 3: 3.0, 4: 1.0}
    """
    values = in_time_order(losses)
    largest = np.maximum.accumulate(values)
    second = np.maximum.accumulate(np.minimum(values[1:], largest[:-1]))
    shown = along_path(values[1:])
    ratios = largest[1:][shown] / np.where(second[shown] > 0, second[shown], np.nan)
    return pd.Series(ratios, pd.Index(shown + 2, name="n"), name="ratio")


def record_count_law(n: int) -> pd.Series:
    """Give the exact probability of each number of records among n independent losses.

    The i-th loss is a record with probability 1/i, independently of the others.

    Examples
    --------
    >>> (6 * record_count_law(3)).round().to_dict()
    {1: 2.0, 2: 3.0, 3: 1.0}
    """
    size = as_count(n, "n")
    # P(r records) = e_{r−1}(1, 1/2, …, 1/(n−1))/n, with e the elementary symmetric polynomials.
    reciprocals, symmetric, chances = 1 / np.arange(1, size), np.ones(size), []
    for _ in range(min(size, _MOST_RECORDS)):
        chances.append(symmetric[-1] / size)
        symmetric[1:], symmetric[0] = (symmetric[:-1] * reciprocals).cumsum(), 0
    counts = pd.RangeIndex(1, len(chances) + 1, name="records")
    return pd.Series(chances, counts, name="probability")


def record_test(losses: Any, random_seed: Seed = 0) -> pd.Series:
    """Test the number of records against its exact law under independence.

    Too many records suggest that losses are growing, and too few that they are shrinking. Ties
    are broken at random, which keeps the law exact.

    Returns
    -------
    pandas.Series
        `n`, `records`, `expected`, the chances of at least (`p_more`) and at most (`p_fewer`)
        that many, and the two-sided `p_value`.
    """
    values = in_time_order(losses)
    contenders = values[values == np.maximum.accumulate(values)]
    order = np.lexsort((np.random.default_rng(random_seed).random(contenders.size), contenders))
    count, law = _record_positions(np.argsort(order)).size, record_count_law(values.size)
    more, fewer = min(law.loc[count:].sum(), 1), min(law.loc[:count].sum(), 1)
    counts = {"n": values.size, "records": count, "expected": law @ law.index}
    chances = {"p_more": more, "p_fewer": fewer, "p_value": min(1, 2 * min(more, fewer))}
    return pd.Series(counts | chances)


def hidden_moment_path(losses: Any, order: float = 1) -> pd.DataFrame:
    """Estimate, for each record but the last, the moment that was hidden above it.

    That is the sum of Xᵖ over the later losses above the record, divided by the number of later
    losses: Algorithm 1 of Carreira, McGovern, Richman and Sharpe (2024). A plain sample may hold
    negative values here.

    Examples
    --------
    >>> hidden_moment_path([2, 1, 6, 4, 9])["hidden_moment"].to_dict()
    {1: 4.75, 3: 4.5}
    """
    values = in_time_order(losses, signed=True)
    positions, ordered = _record_positions(values)[:-1], np.sort(values)
    # Whatever exceeds a record came after it, so one sorted sum serves every record.
    above = values.size - np.searchsorted(ordered, values[positions], side="right")
    sums = (ordered[::-1][: above.max(initial=0)] ** as_number(order, "order")).cumsum()[above - 1]
    columns = {"record": values[positions], "hidden_moment": sums / (values.size - 1 - positions)}
    return pd.DataFrame(columns, pd.Index(positions + 1, name="n"))
