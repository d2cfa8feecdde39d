"""Do the exceedances keep their size over time?"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from bayestail._findings import Finding, tested
from bayestail.inference.checks.places import medians, places
from bayestail.inference.record import FitRecord

_FEWEST = 10
# Below this rank correlation a drift is of no account, however many losses make it certain.
_LEAST_CORRELATION = 0.05
_MOST_USED = 20_000


def _score(fit: FitRecord) -> tuple[float, int]:
    """Give the rank correlation of size with time, and the number of independent pairs."""
    problem = fit.problem
    losses, days = problem.exceedances, problem.book.used.days
    if days is None:
        steps = np.diff(problem.losses[: 2 * _MOST_USED])
        if max((steps >= 0).sum(), (steps <= 0).sum()) > 0.9 * steps.size:  # sorted by size
            return 0.0, 0
    step = 1 + losses.size // _MOST_USED
    times = (
        np.arange(losses.size) if days is None else days[problem.split.is_exceedance].astype(int)
    )
    times, sizes = times[::step], losses[::step]
    # Where limits move over time, the amounts drift though their law does not.
    if losses.size and (problem.book.is_inexact or problem.is_censored.any()):
        sizes = places(problem, medians(fit), step)
    # So do the losses of a heap, which only the index sets apart.
    if problem.book.prices_of and problem.heaps.counts.sum() > losses.size / 2:
        return 0.0, 0
    if sizes.size < 3 or not np.ptp(sizes) or not np.ptp(times):
        return 0.0, 0
    return np.corrcoef(rankdata(sizes), rankdata(times))[0, 1], sizes.size - 1


def check_size_drift(fits: Iterable[FitRecord], copies: float = 1.0) -> Iterator[Finding]:
    """Test Spearman's correlation of size with date, or else with order, over one or more cells.

    Each exceedance may be one of so many `copies` of the same evidence.
    """
    fits = list(fits)
    correlations, sizes = np.transpose([_score(fit) for fit in fits])
    if sizes.sum() < _FEWEST:
        return
    correlation = np.average(correlations, weights=sizes)
    p_value = 2 * ndtr(-abs(correlation) * math.sqrt(sizes.sum() / copies))
    is_indexed = fits[0].problem.book.prices_of
    remedy = "Try another index" if is_indexed else "Give a price index, as in Recording(index=…)"
    when = "in the order given" if fits[0].problem.book.used.days is None else "over time"
    message = (
        f"The exceedances {'grow' if correlation > 0 else 'shrink'} {when} (rank correlation "
        f"{correlation:.2f}), but the fit gives them one law, so the next ones are probably "
        f"{'under' if correlation > 0 else 'over'}stated. {remedy}, or use only the "
        "recent losses."
    )
    yield tested(
        "size_drift", p_value, message, correlation, matters=abs(correlation) > _LEAST_CORRELATION
    )
