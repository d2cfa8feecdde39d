"""Curves that show how fat a sample's tail is. Large samples give about a thousand rows at most."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from bayestail._arguments import Floats, Seed, as_count, as_number, as_probabilities
from bayestail._errors import InputError
from bayestail.diagnostics.samples import along_path, amounts, in_time_order, spread_out


def running_mean(losses: Any, shuffles: int = 4, random_seed: Seed = 0) -> pd.DataFrame:
    """Compute the mean of the first n losses, in time order and after reshuffling.

    If the curves keep jumping and disagree until the end, the sample mean is not to be trusted.

    Examples
    --------
    >>> running_mean([1, 3, 8])["observed"].tolist()
    [1.0, 2.0, 4.0]
    """
    values, rng = in_time_order(losses), np.random.default_rng(random_seed)
    shown = along_path(values)
    columns = {"observed": values.cumsum()[shown]}
    for number in range(as_count(shuffles, "shuffles", minimum=0, limit="repeats")):
        columns[f"shuffle_{number + 1}"] = rng.permutation(values).cumsum()[shown]
    return pd.DataFrame(columns, pd.Index(shown + 1, name="n")).div(shown + 1, axis=0)


def _distinct(values: Floats) -> tuple[Floats, Any]:
    """Give the distinct values from the largest down, and how many losses reach each."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[::-1], counts[::-1].cumsum()


def mean_excess(
    losses: Any, aggregate: int = 1, standardise: bool = False, random_seed: Seed = 0
) -> pd.DataFrame:
    """Compute e(u) = E[X − u | X > u] at the sample's own values, with the count above each.

    Parameters
    ----------
    aggregate
        First sum the losses in random groups of this size, leaving out the few that do not fill
        a group. With infinite variance the standardised curve hardly changes.
    standardise
        Scale the largest value to 1.

    Examples
    --------
    >>> mean_excess([1, 2, 2, 8])["mean_excess"].to_dict()
    {1.0: 3.0, 2.0: 6.0}
    """
    size = as_count(aggregate, "aggregate")
    values = amounts(losses, at_least=2 * size)
    if size > 1:
        shuffled = np.random.default_rng(random_seed).permutation(values)
        values = shuffled[: values.size - values.size % size].reshape(-1, size).sum(axis=1)
    distinct, reaching = _distinct(values / (values.max() or 1) if standardise else values)
    # Summing the gaps between neighbours, rather than the values, avoids cancellation.
    excess = (-np.diff(distinct) * reaching[:-1]).cumsum() / reaching[:-1]
    shown = spread_out(excess.size)[::-1]
    thresholds = pd.Index(distinct[1:][shown], name="threshold")
    return pd.DataFrame({"mean_excess": excess[shown], "count": reaching[shown]}, thresholds)


def max_to_sum(losses: Any, orders: Sequence[float] = (1, 2, 3, 4)) -> pd.DataFrame:
    """Compute max(Xᵢᵖ)/ΣXᵢᵖ over the first n losses. It tends to 0 just if moment p is finite.

    Examples
    --------
    >>> max_to_sum([1, 1, 2]).loc[3].round(2).to_dict()
    {1: 0.5, 2: 0.67, 3: 0.8, 4: 0.89}
    """
    values = in_time_order(losses)
    scaled, shown = values / (values.max() or 1), along_path(values)
    if any(as_number(order, "An order") <= 0 for order in orders):
        raise InputError("The orders must be positive, such as (1, 2, 3, 4).")
    largest = np.maximum.accumulate(scaled)[shown]
    with np.errstate(invalid="ignore"):  # NaN until the first loss above zero
        columns = {order: largest**order / (scaled**order).cumsum()[shown] for order in orders}
    return pd.DataFrame(columns, pd.Index(shown + 1, name="n")).rename_axis(columns="order")


def positive_descending(losses: Any) -> Floats:
    """Sort the losses above zero, largest first."""
    values = amounts(losses)
    if (values > 0).sum() < 2:
        raise InputError("This needs at least 2 losses above zero. Check the column.")
    return np.sort(values[values > 0])[::-1]


def hill(losses: Any, k: int) -> float:
    """Estimate ξ as the mean of log(X₍ᵢ₎/X₍ₖ₊₁₎) over the k largest losses.

    Examples
    --------
    >>> print(f"{hill([1, 2, 4, 8], k=3):.3f}")
    1.386
    """
    ordered, count = positive_descending(losses), as_count(k, "k")
    if count >= ordered.size:
        raise InputError(
            f"k = {count} needs {count + 1} losses above zero, but there are {ordered.size}. "
            "Lower k."
        )
    return float(np.log(ordered[:count] / ordered[count]).mean())


def hill_curve(losses: Any, ci_prob: float = 0.9) -> pd.DataFrame:
    """Compute Hill's ξ for each k, with a confidence interval that is exact for a Pareto tail.

    The interval does not allow for the bias that comes from going too far into the body.
    """
    ordered, prob = positive_descending(losses), float(as_probabilities(ci_prob, "ci_prob"))
    k = spread_out(ordered.size - 1) + 1
    sums = (-np.diff(np.log(ordered)) * np.arange(1, ordered.size)).cumsum()[k - 1]
    lower, upper = (sums / gammaincinv(k, share) for share in ((1 + prob) / 2, (1 - prob) / 2))
    columns = {"xi": sums / k, "lower": lower, "upper": upper, "threshold": ordered[k]}
    table = pd.DataFrame(columns, pd.Index(k, name="k"))
    table.attrs["ci_prob"] = prob
    return table


def survival(losses: Any) -> pd.Series:
    """Compute the share of all losses that reach each amount above zero.

    Examples
    --------
    >>> survival([0, 1, 1, 5]).to_dict()
    {1.0: 0.75, 5.0: 0.25}
    """
    values = amounts(losses)
    distinct, reaching = _distinct(values[values > 0])
    shown = spread_out(distinct.size)[::-1]
    index = pd.Index(distinct[shown], name="loss")
    return pd.Series(reaching[shown] / values.size, index, name="survival")
