"""Fifteen years of a bank that does not exist. Every loss is simulated, from the laws given here.

The lines are among those of Moscadelli (2004), and their tails are somewhat lighter than his.
Amounts are euros; the laws are in the prices of 2026, and the file in the money of the day.
"""

import numpy as np
import pandas as pd
from scipy import stats

from bayestail.tails.dual import DualGPD
from bayestail.tails.truncated_pareto import TruncatedPareto

THRESHOLD, BOUND, INFLATION = 1e5, 5e9, 0.03
YEARS, PRICES_OF = np.arange(2011, 2026), 2026
REPORTED_FROM = {2011: 20_000, 2017: 10_000}
# Each line's exceedances a year, and their ξ and σ.
LINES = {
    "Retail banking": (30.0, 0.65, 7e4),
    "Commercial banking": (14.0, 0.85, 1.1e5),
    "Trading and sales": (10.0, 0.9, 1.2e5),
    "Payment and settlement": (8.0, 0.75, 8e4),
    "Asset management": (6.0, 0.7, 1e5),
    "Corporate finance": (0.5, 1.0, 2.5e5),
}
# The losses below the threshold, of which there are so many for each one above it.
SMALL, SMALL_PER_LARGE = TruncatedPareto(1.6, 1e4, THRESHOLD), 6.0
# This risk has no rows. The study's judgements are what an expert who knew its law would say.
UNSEEN = {"Cyber": (0.1, DualGPD(0.8, 1e7, 1e7, BOUND))}
_PAID_IN_PARTS, _MOST_DAYS_BETWEEN = 0.15, 120


def _events(rng: np.random.Generator) -> pd.DataFrame:
    """Draw the losses. Only uniform numbers are taken, whose stream NumPy does not change."""
    parts = []
    for line, (rate, xi, sigma) in LINES.items():
        for mean, law in (
            (rate, DualGPD(xi, sigma, THRESHOLD, BOUND)),
            (SMALL_PER_LARGE * rate, SMALL),
        ):
            years = YEARS.repeat(stats.poisson.ppf(rng.random(YEARS.size), mean).astype(int))
            days = (years - 1970).astype("M8[Y]") + (365 * rng.random(years.size)).astype("m8[D]")
            amounts = law.isf(rng.random(years.size)) / (1 + INFLATION) ** (PRICES_OF - years)
            limits = pd.Series(REPORTED_FROM).asof(years).to_numpy()
            parts.append(
                pd.DataFrame({"loss": amounts.round(2), "date": days, "group": line})[
                    amounts >= limits
                ]
            )
    events = pd.concat(parts).sort_values("date", kind="stable", ignore_index=True)
    return events.assign(event=[f"SIM-{number:05}" for number in range(1, len(events) + 1)])


def as_csv() -> bytes:
    """Write the bank's file, in which some events were booked in two rows."""
    rng = np.random.default_rng(2026)
    first = _events(rng)
    later = first[rng.random(len(first)) < _PAID_IN_PARTS].copy()
    later["loss"] = (later["loss"] * (0.1 + 0.5 * rng.random(len(later)))).round(2)
    later["date"] += (1 + _MOST_DAYS_BETWEEN * rng.random(len(later))).astype("m8[D]")
    later = later[later["date"].dt.year <= YEARS[-1]]
    first.loc[later.index, "loss"] -= later["loss"]
    rows = pd.concat([first, later]).sort_values("date", kind="stable")
    return rows.to_csv(index=False, float_format="%.2f", lineterminator="\n").encode()
