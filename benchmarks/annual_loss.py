"""8 cells and 1,000 draws, against a plain FFT on 2¹⁸ points for each draw."""

import sys
import time

import numpy as np
from scipy import fft
from timing import check, in_new_process, machine

import bayestail as bt

DRAWS, BOUND, LEVELS = 1000, 1e8, np.array([0.99, 0.995, 0.999])
RNG = np.random.default_rng(1)
SHAPES = RNG.normal(np.linspace(0.8, 1.3, 8)[:, None], 0.12, (8, DRAWS))
SCALES = RNG.lognormal(np.log(np.linspace(100, 800, 8))[:, None], 0.15, (8, DRAWS))
RATES = np.array([4, 50, 19, 10, 2, 80, 30, 7])[:, None] * RNG.gamma(100, 0.01, (8, DRAWS))


def ours() -> object:
    laws = {
        str(cell): bt.tails.DualGPD(SHAPES[cell], SCALES[cell], 100, BOUND) for cell in range(8)
    }
    return bt.annual_loss(dict(zip(laws, RATES, strict=True)), laws, LEVELS)


def plain(draw: int, size: int, *, standalone: bool) -> np.ndarray:
    """Give VaR and each cell's contribution to ES from one grid over four times the bound."""
    step = 4 * BOUND / size
    points, tilt = step * np.arange(size), np.exp(-12 * np.arange(size) / size)
    edges = np.append(points, 4 * BOUND)[: size // 4 + 2]
    exponents, weighted, means = [], [], []
    for cell in range(8):
        law = bt.tails.DualGPD(SHAPES[cell, draw], SCALES[cell, draw], 100, BOUND)
        rates = np.zeros(size)
        rates[: edges.size - 1] = RATES[cell, draw] * -np.diff(
            -np.diff(law.layer_mean(edges)) / step, prepend=1
        )
        exponents.append(fft.rfft(rates * tilt) - RATES[cell, draw])
        weighted.append(fft.rfft(rates * points * tilt))
        means.append(rates @ points)
        if standalone:
            own = fft.irfft(np.exp(exponents[-1])) / tilt
            _ = np.searchsorted(own.cumsum(), LEVELS), (own * points).cumsum()
    total = np.exp(np.sum(exponents, axis=0))
    cdf = (fft.irfft(total) / tilt).cumsum()
    at = np.searchsorted(cdf, LEVELS)
    below = [
        np.interp(LEVELS, cdf, (fft.irfft(spectrum * total) / tilt).cumsum())
        for spectrum in weighted
    ]
    return np.vstack([points[at], (np.array(means)[:, None] - below) / (1 - LEVELS)])


def main() -> None:
    print(machine())
    bt.annual_loss({"warm-up": 1}, {"warm-up": bt.tails.DualGPD(1, 1, 1, 100)})
    start = time.perf_counter()
    year = ours()
    seconds = time.perf_counter() - start
    print(f"annual_loss, every figure at three levels: {seconds:.2f} s")
    for standalone in (True, False):
        start = time.perf_counter()
        for draw in range(10):
            plain(draw, 2**18, standalone=standalone)
        scaled = (time.perf_counter() - start) * DRAWS / 10
        check(
            f"plain FFT {'with' if standalone else 'without'} stand-alone figures ({scaled:.0f} "
            "s) / ours",
            scaled / seconds,
            at_least=20,
        )
    draws = range(0, DRAWS, 100)
    exact = np.array([plain(draw, 2**21, standalone=False) for draw in draws])
    parts, shortfall = year["es_contribution"].values[draws], exact[:, 1:].sum(axis=1)
    errors, large = np.abs(parts / exact[:, 1:] - 1), exact[:, 1:] > 0.01 * shortfall[:, None]
    for what, error in (
        ("VaR", np.abs(year["value_at_risk"].values[draws] / exact[:, 0] - 1)),
        ("ES", np.abs(parts.sum(axis=1) / shortfall - 1)),
        ("a contribution of over 1% of ES", errors[large]),
        ("a smaller contribution", errors[~large]),
    ):
        check(f"largest error of {what}, against 2²¹ points, in %", 100 * error.max(), at_most=0.5)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        ours()
    else:
        # First, because a child inherits its parent's peak.
        check("peak MB of the whole process", in_new_process(__file__, "memory")[2], at_most=1000)
        main()
