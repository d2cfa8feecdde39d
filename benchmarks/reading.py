"""Reading a clean CSV file, against `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import check, machine, median_seconds

import bayestail as bt


def main() -> None:
    print(machine())
    rng = np.random.default_rng(1)
    for size in (10**5, 10**6, 10**7):
        table = pd.DataFrame(
            {
                "loss": (1000 * rng.pareto(1, size)).round(2),
                "date": np.datetime64("2000-01-01") + rng.integers(7000, size=size).astype("m8[D]"),
                "group": rng.choice(["Retail banking", "Trading and sales", "Payments"], size),
            }
        )
        for columns in (["loss"], ["loss", "date", "group"]):
            with tempfile.TemporaryDirectory() as folder:
                table[columns].to_csv(path := Path(folder) / "losses.csv", index=False)
                tasks = {
                    "pandas": lambda _, p=path: pd.read_csv(p),
                    "ours": lambda _, p=path: bt.read_losses(p),
                }
                seconds = median_seconds(tasks, 7)
            what = f"{size:,} rows of {', '.join(columns)} ({seconds['ours']:.3f} s) / pandas"
            check(what, seconds["ours"] / seconds["pandas"], at_most=3)


if __name__ == "__main__":
    main()
