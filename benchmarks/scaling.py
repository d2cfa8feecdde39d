"""Time and memory against the size of the sample, each size in a process of its own."""

import sys
import time
import tracemalloc
from itertools import pairwise

from timing import check, in_new_process, machine

import bayestail as bt

LAW = bt.tails.DualGPD(0.6, 125, 100, 1e10)


def measure(size: int, threshold: str, sampler: str) -> None:
    """Print the seconds and the MB allocated by one warm fit."""
    options = {"upper_bound": 1e10, "sampler": sampler, "random_seed": 1, "progressbar": False}
    bt.fit(LAW.rvs(100, 0), 100, **options).summary()
    losses = LAW.rvs(size, 1)
    start = time.perf_counter()
    bt.fit(losses, threshold, **options).summary()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    _ = bt.fit(losses, threshold, **options).idata
    print(seconds, tracemalloc.get_traced_memory()[1] / 2**20)


def main() -> None:
    print(machine())
    for sampler in ("direct", "nuts"):
        figures = []
        for size in (10**3, 10**4, 10**5, 10**6):
            seconds, memory = map(
                float, in_new_process(__file__, str(size), "100", sampler)[0].split()
            )
            print(f"{sampler}, {size:,} exceedances: {seconds:.3f} s, {memory:.0f} MB allocated")
            figures.append((seconds, memory))
        for index, what in enumerate(("time", "memory")):
            growth = max(b[index] / a[index] for a, b in pairwise(figures))
            check(f"{sampler}: largest growth of {what} for ten times the data", growth, at_most=10)
        output, _, peak = in_new_process(__file__, str(10**7), "95%", sampler)
        print(f"{sampler}, ten million losses: {float(output.split()[0]):.1f} s")
        check(f"{sampler}: peak MB of the whole process", peak, at_most=2000)
    losses, start = LAW.rvs(10**6, 1), time.perf_counter()
    bt.diagnostics.diagnose(losses)
    print(f"diagnose, a million losses: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    measure(int(sys.argv[1]), *sys.argv[2:]) if len(sys.argv) > 1 else main()
