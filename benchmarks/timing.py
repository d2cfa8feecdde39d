"""Timing and reporting for the benchmarks."""

import os
import platform
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import bayestail as bt

warnings.simplefilter("ignore", bt.TailWarning)


def machine() -> str:
    """Describe the hardware and the interpreter."""
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def median_seconds(tasks: dict[str, Callable[[int], object]], rounds: int) -> dict[str, float]:
    """Time the tasks in turn, round after round, so that a busy moment hits them alike.

    Each gets the number of the round, and runs once beforehand to warm up.
    """
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for number in range(rounds + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task(number)
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def in_new_process(*arguments: str) -> tuple[str, float, float]:
    """Run Python with these arguments; give its output, its seconds and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    )


def check(
    what: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a figure beside its target."""
    met = value >= at_least if at_least is not None else value <= (at_most or 0)
    target = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
    print(f"{what}: {value:.3g} ({target}: {'met' if met else 'MISSED'})", flush=True)
