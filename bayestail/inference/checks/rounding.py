"""Do round amounts near the threshold distort the fit?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayestail._findings import Finding
from bayestail._formatting import format_amount
from bayestail.inference.problem.heaps import Heaps, clear_of_heaps
from bayestail.inference.problem.problem import Problem
from bayestail.inference.record import FitRecord
from bayestail.inference.sampling.direct import approximate
from bayestail.tails.law import shape_of

# In standard deviations of the shape. A shift of this size takes a 90% band down to 86%.
_LARGEST_SHIFT = 0.5
_MOST_TRIED = 6


def _shapes(
    problem: Problem, threshold: float, fitted: float | None = None
) -> tuple[float, float, float] | None:
    """Fit the shape to the losses as they are and with the heaps spread out; give the shift too.

    `fitted` is the posterior median of the first, if the default priors gave one.
    """
    recorded = problem.by_data_alone(threshold=threshold)
    if recorded is None:
        return None
    book = problem.book
    amounts = book.used.amounts.copy()
    rows, lows, highs, places = recorded.heaps.ranges(np.where(book.censored, -1.0, amounts))
    lows = np.maximum(lows, book.conditions.floors[rows])
    spread = lows + places * (highs - lows)
    amounts[rows] = np.minimum(spread, problem.largest / book.conditions.factors[rows])
    unrounded = book.with_rows(replace(book.used, amounts=amounts))
    if (spread_out := recorded.by_data_alone(book=unrounded)) is None:
        return None
    name = shape_of(problem.law).name
    as_recorded = approximate(recorded)[0][name]
    centres, spreads = approximate(spread_out)
    # A heap just above the threshold can make a second mode, far from the one found here.
    if fitted is not None and abs(fitted - as_recorded) > spreads[name]:
        as_recorded = fitted
    return as_recorded, centres[name], abs(as_recorded - centres[name]) / spreads[name]


def _safe_threshold(problem: Problem) -> float | None:
    known, amount = problem.losses[~problem.book.censored], problem.threshold
    lowest_limit = problem.losses.min(where=problem.book.censored, initial=np.inf)
    for _ in range(_MOST_TRIED):
        clear = clear_of_heaps(amount, known)
        found = _shapes(problem, clear) if clear < lowest_limit else None
        if found and found[2] <= _LARGEST_SHIFT:
            return clear
        if not (higher := known[known > max(amount, clear)]).size:
            break
        amount = float(np.quantile(higher, 0.2))
    return None


def _step(heaps: Heaps, nearest: int) -> float | None:
    """Find the largest round step of which most heaps are multiples, or that suits a lone one."""
    amount = heaps.amounts[nearest]
    top = amount if heaps.amounts.size >= 3 else heaps.widths[nearest]
    for step in np.outer(10.0 ** (np.floor(np.log10(top)) - np.arange(3)), (5, 2.5, 2, 1)).ravel():
        is_multiple = np.abs(heaps.amounts / step - np.round(heaps.amounts / step)) < 1e-6
        fits = is_multiple[nearest] and np.average(is_multiple, weights=heaps.counts**0.5) > 0.75
        if fits and heaps.widths[nearest] / 10 <= step < 1.01 * top:
            return float(step)
    return None


def check_heaps(fit: FitRecord) -> Iterator[Finding]:
    """Measure how far the shape would move if the heaped losses had not been rounded."""
    problem, heaps = fit.problem, fit.problem.heaps
    threshold = problem.threshold / problem.book.conditions.factors.max()
    is_heaped = heaps.counts[heaps.centres + heaps.widths / 2 > threshold].any()
    name = shape_of(problem.law).name
    has_beliefs = problem.stated_priors.keys() & problem.priors.keys() or problem.judgements
    is_plain = not (has_beliefs or problem.in_joint_model)
    fitted = float(np.median(fit.posterior[name])) if is_plain else None
    found = _shapes(problem, problem.threshold, fitted) if is_heaped else None
    if found is None or found[2] <= _LARGEST_SHIFT:
        yield Finding("heaps", statistic=found[2] if found else 0.0)
        return
    recorded, unrounded, shift = found
    distances = np.abs(heaps.amounts - threshold) / heaps.widths
    nearest = int((heaps.counts / (1 + distances) ** 2).argmax())
    remedy = "Get the exact amounts if you can."
    if (step := _step(heaps, nearest) or 0) > problem.book.conditions.steps.max():
        remedy = f"If they were rounded, say so with Recording(rounded_to={step:_.10g})."
    # Indexing moves each year's heaps by a factor of its own, which leaves no gap between them.
    if not problem.book.prices_of and (safe := _safe_threshold(problem)) is not None:
        remedy += f" A threshold of {safe:,.10g} is clear of them."
    message = (
        f"Round amounts are heaped near the threshold: {heaps.counts[nearest]:,.0f} losses equal "
        f"{format_amount(heaps.amounts[nearest])}. They put {name} at "
        f"{recorded:z.2f}, where unrounded losses would give about {unrounded:z.2f}. {remedy}"
    )
    yield Finding("heaps", message, shift)
