"""Fit up to a date, and see where the later years fall."""

import dataclasses
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayestail._arguments import child_seed
from bayestail._errors import InputError
from bayestail._tasks import with_progress
from bayestail.capital.aggregation.figures import Aggregation
from bayestail.capital.aggregation.simulation import RankedSample
from bayestail.capital.backtest.record import BacktestRecord
from bayestail.capital.checks import check_estimates
from bayestail.capital.model.cell import Cell
from bayestail.capital.model.estimation import COPULA_STREAM, estimate
from bayestail.capital.model.period import ONE_DAY, Period, as_day, decimal_years
from bayestail.capital.model.plan import Plan, naming
from bayestail.capital.record import CapitalRecord
from bayestail.inference.checks.threshold_choice import with_chosen_threshold
from bayestail.inference.problem.describing import changed

QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}
_MOST_DRAWS = 250


def _earlier(plan: Plan, until: np.datetime64) -> Plan:
    """Cut a plan off at a date. Thresholds given as percentiles see only the earlier losses."""
    cells = {}
    for name, cell in plan.cells.items():
        assert cell.days is not None
        early, problem = cell.days <= until, cell.problem
        if not early.any():
            raise InputError(
                f"Cell {name!r} has no loss up to {until}. Backtest from a later date."
            )
        with naming(name):
            sample = {"losses": problem.losses[early], "censored": problem.censored[early]}
            problem = changed(problem, **sample, threshold=cell.threshold)
            problem = with_chosen_threshold(problem, cell.threshold, plan.settings.random_seed)
        cells[name] = dataclasses.replace(cell, problem=problem, days=cell.days[early])
    assert plan.period.first is not None
    return dataclasses.replace(plan, cells=cells, period=Period.between(plan.period.first, until))


def _largest_loss(cells: list[Cell], observed: float) -> dict[str, float]:
    def cdf(amount: float) -> float:
        return float(np.exp(sum(cell.log_chance_of_none(amount) for cell in cells)).mean())

    def quantile(share: float) -> float:
        if cdf(0.0) >= share:
            return 0.0
        return float(np.exp(brentq(lambda x: cdf(np.exp(x)) - share, -200, 600, xtol=1e-6)))

    below = cdf(np.nextafter(observed, 0)) if observed > 0 else 0.0
    found = {f"largest_{name}": quantile(share) for name, share in QUANTILES.items()}
    return {"largest": observed, "largest_percentile": (below + cdf(observed)) / 2} | found


def run_backtest(capital: CapitalRecord, until: Any, progressbar: bool) -> BacktestRecord:
    """Fit the losses up to a date, and predict each year after it."""
    plan = capital.estimates.plan
    period = plan.period
    cut = as_day(until, "the date of the backtest", last=True)
    if (
        period.first is None
        or period.last is None
        or any(c.days is None for c in plan.cells.values())
    ):
        raise InputError("A backtest needs the dates of the losses. Add a date column.")
    if not period.first < cut < period.last:
        raise InputError(f"The backtest's date {cut} must lie inside the period {period}.")
    earlier = _earlier(plan, cut)
    estimates = estimate(earlier, quickly=True)
    times = decimal_years(np.concatenate([np.asarray(cell.days) for cell in plan.cells.values()]))
    losses = np.concatenate([cell.problem.losses for cell in plan.cells.values()])
    edges = Period.between(cut + ONE_DAY, period.last).edges
    seed = child_seed(plan.settings.random_seed, COPULA_STREAM)

    def rows() -> Iterator[dict[str, Any]]:
        sample, sampled_length = None, None
        for start, end in pairwise(edges):
            ahead = estimates.cells(start - edges[0], end - edges[0])
            cells = {name: cell.thinned(_MOST_DRAWS) for name, cell in ahead.items()}
            # Without a trend, all whole years have the same law.
            if (
                sample is None
                or end - start != sampled_length
                or any(c.trend for c in plan.cells.values())
            ):
                aggregation = Aggregation(cells, [0.95], capital.dependence, seed)
                totals, weights, _ = aggregation.years.predictive()
                sample, sampled_length = RankedSample(totals, weights), end - start
            seen = losses[(times >= start) & (times < end)]
            row: dict[str, Any] = {
                "year": int(start // 1),
                "length": end - start,
                "losses": seen.size,
            }
            row |= {"total": seen.sum(), "total_percentile": sample.percentile(seen.sum())}
            row |= {f"total_{name}": sample.quantile(share) for name, share in QUANTILES.items()}
            yield row | _largest_loss(list(cells.values()), seen.max(initial=0.0))

    table = pd.DataFrame(with_progress(rows(), edges.size - 1, "Backtest" if progressbar else None))
    findings = tuple(check_estimates(earlier, estimates.fits))
    return BacktestRecord(table.set_index("year"), str(earlier.period), findings)
