"""Whole jobs beside an earlier release, each in a new process.

    git worktree add ../released b4f1563
    python benchmarks/studies.py ../released [JOB ...]

Every job runs once beforehand, so that both versions find what they keep on disk. Commands
are timed whole, and Python jobs from after their imports.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import check, in_new_process, machine, median_seconds

import bayestail as bt

HERE = Path(__file__).resolve().parent.parent
QUIET = {"random_seed": 1, "progressbar": False}
FIT = ["fit", "example:health-breaches", "--threshold", "10000", "--upper-bound", "3.2e8"]
SAMPLE = bt.tails.DualGPD(1.2, 1, 0, 1e6).rvs(500, 1)


def book(cells: int) -> pd.DataFrame:
    """Ten years with 10 to 60 losses a year in each cell, a quarter of them above 100,000."""
    rng, parts = np.random.default_rng(1), []
    for cell in range(cells):
        count = rng.poisson(10 * rng.uniform(10, 60))
        large = bt.tails.DualGPD(rng.uniform(0.5, 1.2), 1e5, 1e5, 1e10).rvs(count, rng)
        losses = np.where(rng.random(count) < 0.25, large, rng.uniform(1e4, 1e5, count))
        dates = np.datetime64("2010-01-01") + rng.integers(0, 3652, count).astype("m8[D]")
        parts.append(pd.DataFrame({"loss": losses, "date": dates, "group": f"cell {cell}"}))
    return pd.concat(parts, ignore_index=True)


def capital(cells: int, draws: int = 1000, **options: object) -> bt.Capital:
    own = {"sampler": "direct", "draws": draws // 4} | QUIET | options
    return bt.allocate_capital(book(cells), 1e5, 1e10, **own)


def seconds_of(job: Callable[[], object]) -> float:
    _ = bt.allocate_capital, bt.sensitivity_study  # these load on first use
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def pooled_study() -> float:
    result, parts = capital(7, pooling=True, sampler="nuts"), ["priors", "upper_bound", "threshold"]
    return seconds_of(partial(bt.sensitivity_study, result, parts=parts, **QUIET))


def fit_and_summary() -> float:
    def job(seed: int) -> object:
        return bt.fit(SAMPLE, 0, 1e6, sampler="direct", random_seed=seed).summary()

    return median_seconds({"job": job}, 100)["job"]


def scenarios() -> float:
    """Give the time of 200 of our own warm NUTS refits over that of 200 scenarios."""
    fit = bt.fit(SAMPLE, 0, 1e6, **QUIET)
    priors = {f"{mu}": {"xi": f"Normal({mu}, 0.5)"} for mu in np.linspace(0, 2, 200)}
    tasks = {
        "refits": lambda _: [fit.refit(priors=x, **QUIET) for x in list(priors.values())[::10]],
        "study": lambda _: bt.sensitivity_study(fit, priors, parts=[], **QUIET).summary(),
    }
    seconds = median_seconds(tasks, 7)
    return 10 * seconds["refits"] / seconds["study"]


INSIDE: dict[str, Callable[[], float]] = {
    "cells": lambda: seconds_of(partial(capital, 56)),
    "pooled": pooled_study,
    "summary": fit_and_summary,
    "scenarios": scenarios,
}


def run(version: Path, *arguments: str) -> tuple[str, float, float]:
    os.environ["PYTHONPATH"] = str(version)
    return in_new_process(*arguments)


def alternately(jobs: list[Callable[[], float]], rounds: int) -> list[float]:
    rows = [[job() for job in jobs] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*rows[1:], strict=True)]


def beside(
    what: str, released: Path, job: Callable[[Path], float], target: float, rounds: int = 1
) -> None:
    old, new = alternately([partial(job, released), partial(job, HERE)], rounds)
    check(f"{what}: {old:.3g} s then, {new:.3g} s now; times faster", old / new, at_least=target)


def inside(name: str, version: Path) -> float:
    return float(run(version, __file__, "--inside", name)[0])


def linear() -> None:
    capital(2)
    for sizes in ([(6, 1000), (20, 1000), (60, 1000)], [(8, 400), (8, 1200), (8, 4000)]):
        for cells, draws in sizes:
            seconds = min(seconds_of(partial(capital, cells, draws)) for _ in range(2))
            print(
                f"{cells} cells, {draws} draws: {seconds:.2f} s, "
                f"{1e6 * seconds / cells / draws:.0f} µs each"
            )


def main(released: Path, jobs: list[str]) -> None:
    print(machine())
    os.chdir(tempfile.mkdtemp())  # the current folder must not decide which version is imported
    if "fit" in jobs:
        commands = ["-m", "bayestail", *FIT], ["-c", "import pymc, nutpie"]
        ours, floor = alternately([lambda own=own: run(HERE, *own)[1] for own in commands], 3)
        check(f"bayestail fit by NUTS: {ours:.3g} s, over that import", ours / floor, at_most=2)
    if "study" in jobs:
        study = [
            "-m",
            "bayestail",
            "run",
            str(released / "models/health-breaches.toml"),
            "--out",
            "out",
        ]
        beside("Its health-breaches.toml", released, lambda version: run(version, *study)[1], 3)
    if "cells" in jobs:
        beside("56 cells", released, partial(inside, "cells"), 4, rounds=3)
        check("  peak MB", run(HERE, __file__, "--inside", "cells")[2], at_most=1000)
    if "pooled" in jobs:
        beside("Sensitivity of 7 pooled cells", released, partial(inside, "pooled"), 6)
    if "summary" in jobs:
        beside("A direct fit with its summary", released, partial(inside, "summary"), 2, rounds=3)
    if "scenarios" in jobs:
        check("200 NUTS refits over 200 scenarios", inside("scenarios", HERE), at_least=10)
    if "linear" in jobs:
        linear()


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--inside":
        print(INSIDE[sys.argv[2]]())
    else:
        main(Path(sys.argv[1]).resolve(), sys.argv[2:] or ["fit", "study", *INSIDE, "linear"])
