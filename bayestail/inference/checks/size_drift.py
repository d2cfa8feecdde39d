"""Do the exceedances keep their size over time?"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from bayestail._findings import Finding, tested
from bayestail.inference.problem.problem import Problem

_FEWEST = 10
# Below this rank correlation a drift is of no account, however many losses make it certain.
_LEAST_CORRELATION = 0.05
_MOST_USED = 20_000


def _score(problem: Problem, days: Any) -> tuple[float, int]:
    """Give the rank correlation of size with time, and the number of independent pairs."""
    losses = problem.exceedances
    if days is None:
        steps = np.diff(problem.losses[: 2 * _MOST_USED])
        if max((steps >= 0).sum(), (steps <= 0).sum()) > 0.9 * steps.size:  # sorted by size
            return 0.0, 0
    times = (
        np.arange(losses.size)
        if days is None
        else days[problem.losses > problem.threshold].astype(int)
    )
    kept = slice(None, None, 1 + losses.size // _MOST_USED)
    if losses.size < 3 or not np.ptp(losses[kept]) or not np.ptp(times[kept]):
        return 0.0, 0
    return np.corrcoef(rankdata(losses[kept]), rankdata(times[kept]))[0, 1], losses[kept].size - 1


def check_size_drift(samples: Iterable[tuple[Problem, Any]]) -> Iterator[Finding]:
    """Test Spearman's correlation of size with date, or else with order, over one or more cells."""
    samples = list(samples)
    correlations, sizes = np.transpose([_score(*sample) for sample in samples])
    if sizes.sum() < _FEWEST:
        return
    correlation = np.average(correlations, weights=sizes)
    p_value = 2 * ndtr(-abs(correlation) * math.sqrt(sizes.sum()))
    when = "in the order given" if samples[0][1] is None else "over time"
    message = (
        f"The exceedances {'grow' if correlation > 0 else 'shrink'} {when} (rank correlation "
        f"{correlation:.2f}), but the fit gives them one law, so the next ones are probably "
        f"{'under' if correlation > 0 else 'over'}stated. Adjust the amounts for inflation or "
        "exposure, or use only the recent losses."
    )
    yield tested(
        "size_drift", p_value, message, correlation, matters=abs(correlation) > _LEAST_CORRELATION
    )
