"""One-year forecasts of the annual total on real books, under each model of the counts.

    python benchmarks/forecasts.py [FILE.csv ...]

Each file has the columns loss and date, over whole years. The two bundled books are always used.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from timing import machine

import bayestail as bt

MOST_FORECASTS, FIRST_YEARS = 15, 4
TRENDS = (False, True, "drift")


def forecasts(losses: pd.DataFrame, trend: bool | str) -> pd.DataFrame:
    """Forecast each of the last years, with the default threshold and a remote H."""
    first, last = (int(year) for year in losses["date"].dt.year.agg(["min", "max"]))
    options = {"sampler": "direct", "draws": 100, "levels": [0.95], "progressbar": False}
    capital = bt.allocate_capital(
        losses[["loss", "date"]],
        upper_bound=100 * losses["loss"].max(),
        trend=trend,
        period=(first, last),
        random_seed=1,
        **options,
    )
    until = max(first + FIRST_YEARS - 1, last - MOST_FORECASTS)
    table = capital.backtest(until, rolling=True, progressbar=False).table
    # A year with no loss counts as one with the smallest, since the score is on the log scale.
    smallest = losses["loss"][losses["loss"] > 0].min()
    seen, low, high = np.log(table[["total", "total_5%", "total_95%"]].clip(smallest)).to_numpy().T
    below, above = np.maximum(low - seen, 0), np.maximum(seen - high, 0)
    score = high - low + 2 / 0.1 * (below + above)
    return pd.DataFrame({"below": below > 0, "above": above > 0, "score": score})


def row(name: str, tables: list[pd.DataFrame]) -> str:
    cells = [
        f"{t['below'].mean():.1%}, {t['above'].mean():.1%}; {t['score'].mean():.2f}" for t in tables
    ]
    return f"| {name} | {len(tables[0])} | {' | '.join(cells)} |"


if __name__ == "__main__":
    books = {
        "health-breaches": bt.load_example("health-breaches").query("'2010' <= date < '2015'"),
        "wildlife-strikes": bt.load_example("wildlife-strikes").query("date < '2002'"),
    }
    books |= {Path(file).stem: bt.read_losses(file) for file in sys.argv[1:]}
    print(machine(), "\nEach cell: below, above; mean interval score\n")
    print('| Book | Forecasts | Steady | `trend=True` | `"drift"` |\n|---|---|---|---|---|')
    found = {}
    for name, losses in books.items():
        found[name] = [forecasts(losses, trend) for trend in TRENDS]
        print(row(name, found[name]), flush=True)
    print(row("All", [pd.concat(tables) for tables in zip(*found.values(), strict=True)]))
