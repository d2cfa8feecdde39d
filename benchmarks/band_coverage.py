"""How often the 90% bands cover the truth under the default priors, beside a bootstrap of the MLE.

Each cell shows the coverage in percent, and in brackets how often the truth lay below and above
the band. Above is the costly side: the risk was understated.
"""

from typing import Any

import numpy as np
from scipy import stats
from timing import machine

import bayestail as bt

REPLICATIONS, RESAMPLES, BOUND, LEVEL = 1000, 300, 1e6, 0.99
HEADER = "| Shadow mean | VaR 99% | ES 99% | Bootstrap: shadow mean | VaR 99% | ES 99% |"


def measures(law: Any) -> np.ndarray:
    return np.array([law.mean(), law.value_at_risk(LEVEL), law.expected_shortfall(LEVEL)])


def bootstrap(losses: np.ndarray, bound: float, rng: np.random.Generator) -> np.ndarray:
    """Give the percentile band of the dual MLE, profiled over a fine grid of θ = ξ/σ."""
    excess = -bound * np.log1p(-losses / bound)
    negative = -np.tanh(np.linspace(0.005, 4, 200)) / excess.max()
    theta = np.concatenate([negative, np.geomspace(1e-3, 1e3, 1000) / np.median(excess)])
    shares = (
        rng.multinomial(losses.size, np.full(losses.size, 1 / losses.size), RESAMPLES) / losses.size
    )
    xi = shares @ np.log1p(np.outer(excess, theta))
    best = np.where(xi > -0.5, -np.log(xi / theta) - xi, -np.inf).argmax(axis=1)
    xi = xi[np.arange(RESAMPLES), best]
    return np.quantile(
        measures(bt.tails.DualGPD(xi, xi / theta[best], 0, bound)), [0.05, 0.95], axis=1
    )


def row(case: tuple[int, tuple[str, Any, int, float]]) -> str:
    seed, (name, law, size, bound) = case
    rng = np.random.default_rng(seed)
    if isinstance(law, bt.tails.TailLaw):
        truth = measures(law)
    else:
        quantile = law.ppf(LEVEL)
        truth = np.array(
            [law.mean(), quantile, bt.diagnostics.hidden_moment(law, quantile) / (1 - LEVEL)]
        )
    misses, refused = [], 0
    while len(misses) < REPLICATIONS:
        losses = law.rvs(size, random_state=rng)
        if losses.max() >= np.nextafter(bound, 0):  # at H, which the user would then raise
            refused += 1
            continue
        fit = bt.fit(losses, 0, bound, sampler="direct", levels=[LEVEL], random_seed=rng)
        ours = np.quantile(measures(fit.law).reshape(3, -1), [0.05, 0.95], axis=1)
        low, high = np.hstack([ours, bootstrap(losses, bound, rng)])
        misses.append([np.tile(truth, 2) < low, np.tile(truth, 2) > high])
    cells = [
        f"{100 - below - above:.0f} ({below:.0f}, {above:.0f})"
        for below, above in 100 * np.mean(misses, axis=0).T
    ]
    return f"| {name} | {size} | {' | '.join(cells)} | {refused / (refused + REPLICATIONS):.1%} |"


def dual(xi: float) -> bt.tails.DualGPD:
    return bt.tails.DualGPD(xi, 1, 0, BOUND)


class Excess(stats.rv_continuous):
    """The excess of a law over its 90th percentile."""

    def __init__(self, law: Any = None, **options: Any) -> None:
        self.law, self.start = law, law.ppf(0.9)
        super().__init__(**options | {"a": 0})

    def _updated_ctor_param(self) -> dict[str, Any]:
        return super()._updated_ctor_param() | {"law": self.law}

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return 10 * self.law.pdf(x + self.start)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return 10 * self.law.sf(x + self.start)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.law.isf((1 - q) / 10) - self.start


RIGHT = [
    (f"{xi}", dual(xi), size, BOUND) for xi in (0.2, 0.5, 0.85, 1.2, 1.6) for size in (25, 100, 500)
]
WRONG_LAWS = {
    "log-normal, spread 2, top 10%": (Excess(stats.lognorm(2))(), BOUND),
    "Burr(2, 0.7), top 10%": (Excess(stats.burr12(2, 0.7))(), BOUND),
    "hard truncation at H, ξ = 1.2": (bt.tails.TruncatedGPD(1.2, 1, 0, BOUND), BOUND),
    "ξ = 1.2, H ten times too high": (dual(1.2), 10 * BOUND),
    "ξ = 1.2, H ten times too low": (dual(1.2), BOUND / 10),
}
WRONG = [
    (name, law, size, bound) for name, (law, bound) in WRONG_LAWS.items() for size in (100, 500)
]

if __name__ == "__main__":
    print(machine())
    for first, cases in (("ξ", RIGHT), ("Truth", WRONG)):
        print(f"\n| {first} | Exceedances {HEADER} Refused |\n{'|---' * 9}|")
        for line in map(row, enumerate(cases)):
            print(line, flush=True)
