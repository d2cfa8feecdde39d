"""The obesity index P(X₁ + X₄ > X₂ + X₃) of four ordered draws X₁ ≤ X₂ ≤ X₃ ≤ X₄."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestail._arguments import Floats, Seed, as_floats, as_probabilities
from bayestail._errors import InputError
from bayestail.diagnostics.any_law import check_law
from bayestail.diagnostics.samples import amounts
from bayestail.tails.law import TailLaw

_EXACT_UP_TO = 120
_SETS = 200_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(72)


class ObesityIndex(float):
    """The index as a number, with `standard_error`, `lower`, `upper` and `exact` beside it.

    The error and the interval are those of the index of the law behind the sample, and include
    any error of simulation. `exact` says whether every set of four was counted.
    """

    standard_error: float
    lower: float
    upper: float
    exact: bool


def _index(value: float, error: float, ci_prob: float, exact: bool) -> ObesityIndex:
    index = ObesityIndex(value)
    reach = error * ndtri((1 + ci_prob) / 2)
    index.standard_error = float(error)
    index.exact = exact
    index.lower, index.upper = np.clip([value - reach, value + reach], 0, 1).tolist()
    return index


def _score(first: Any, second: Any, third: Any, fourth: Any) -> Floats:
    """Give 1 if the top gap is the wider, 0 if the bottom one is, and ½ if they are equal."""
    lead = (fourth - third) - (second - first)
    # Equal gaps between decimal amounts differ in their last bits.
    return np.where(np.abs(lead) <= 1e-14 * (np.abs(fourth) + np.abs(first)), 0.5, lead > 0)


def _count_all(ordered: Floats) -> tuple[float, float]:
    size, totals = ordered.size, np.zeros(ordered.size)
    for second in range(1, size - 2):
        for third in range(second + 1, size - 1):
            scores = _score(
                ordered[:second, None], ordered[second], ordered[third], ordered[third + 1 :]
            )
            totals[:second] += scores.sum(axis=1)
            totals[third + 1 :] += scores.sum(axis=0)
            totals[[second, third]] += scores.sum()
    whole = totals.sum() / 4
    if size == 4:
        return whole, math.nan
    jackknife = (whole - totals) / math.comb(size - 1, 4)
    return whole / math.comb(size, 4), math.sqrt((size - 1) * jackknife.var())


def _simulate(ordered: Floats, rng: np.random.Generator) -> tuple[float, float]:
    picks = rng.integers(ordered.size, size=(_SETS, 7))
    picks = picks[(np.diff(np.sort(picks), axis=1) > 0).all(axis=1)]
    # Two sets that share one loss show how much a single loss matters.
    scores = [_score(*ordered[np.sort(sets)].T) for sets in (picks[:, :4], picks[:, 3:])]
    (variance, shared), _ = np.cov(scores)
    sampling = 16 * max(shared, 0) / ordered.size
    return float(np.mean(scores)), math.sqrt(sampling + (variance + shared) / (2 * len(picks)))


def _of_law(law: Any, upper_tail: float) -> float:
    """Integrate 24·P(X₄ > x₂ + x₃ − x₁) over the survival probabilities s₁ > s₂ > s₃."""
    # A cubic map crowds the nodes at both ends, where the integrand is not smooth.
    x = (_NODES + 1) / 2
    nodes, weights = x * x * (3 - 2 * x), 3 * x * (1 - x) * _WEIGHTS
    first = nodes[:, None, None]
    second = first * nodes[:, None]
    lowest, middle, high = (
        law.isf(upper_tail * share) for share in (first, second, second * nodes)
    )
    beyond = law.sf(high + (middle - lowest)) / upper_tail
    index = 24 * float(weights @ (first * second * beyond @ weights) @ weights)
    if isinstance(law, TailLaw) and law.atom_at_bound:
        index += min(float(law.pdf(law.upper_bound)) / upper_tail, 1) ** 4 / 2
    return index


def obesity_index(
    losses: Any, upper_tail: float = 1.0, ci_prob: float = 0.9, random_seed: Seed = 0
) -> ObesityIndex:
    """Compute P(X₁ + X₄ > X₂ + X₃): ½ for a symmetric law, ¾ for the exponential, more if fatter.

    A set of four in which the two sums are equal counts as one half.

    Parameters
    ----------
    losses
        A sample, a law from `bayestail.tails`, or a frozen SciPy law. Up to 120 values, every
        set of four is counted; beyond that, 400,000 random sets.
    upper_tail
        The share of the largest values to use.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{obesity_index(stats.expon()):.4f}, {obesity_index([1, 2, 4, 8, 9]):.1f}")
    0.7500, 0.5
    """
    prob, share = float(as_probabilities(ci_prob, "ci_prob")), as_floats(upper_tail, "upper_tail")
    if share.ndim or not 0 < share <= 1:
        raise InputError("upper_tail is a share of the sample above 0 and up to 1, such as 0.1.")
    if hasattr(losses, "isf"):
        return _index(_of_law(check_law(losses), float(share)), 0.0, prob, exact=True)
    ordered = np.sort(amounts(losses, at_least=4, signed=True))
    ordered = ordered[ordered.size - round(float(share) * ordered.size) :]
    if ordered.size < 4:
        raise InputError(
            f"The upper tail holds {ordered.size} losses, and the index needs 4. Raise upper_tail."
        )
    exact = ordered.size <= _EXACT_UP_TO
    value, error = (
        _count_all(ordered) if exact else _simulate(ordered, np.random.default_rng(random_seed))
    )
    return _index(value, error, prob, exact)


def obesity_curve(losses: Any, ci_prob: float = 0.9, random_seed: Seed = 0) -> pd.DataFrame:
    """Compute the index, with its interval, of ever smaller upper tails down to 20 losses."""
    values = amounts(losses, at_least=5, signed=True)
    counts = np.unique(np.geomspace(min(20, values.size), values.size, 8).round().astype(int))
    found = [obesity_index(values, count / values.size, ci_prob, random_seed) for count in counts]
    rows = [(float(index), index.lower, index.upper) for index in found]
    table = pd.DataFrame(rows, pd.Index(counts, name="k"), ["obesity_index", "lower", "upper"])
    table.attrs["ci_prob"] = ci_prob
    return table
