"""How often the log-normal family's 90% bands cover the truth on log-normal losses."""

import numpy as np
from scipy import stats
from timing import machine

import bayestail as bt

REPLICATIONS, BOUND, LEVEL = 1000, 1e9, 0.99


def row(spread: float, size: int) -> str:
    """Fit the top 10% of a log-normal. The truth is SciPy's, and has no bound."""
    law, rng, shares = stats.lognorm(spread), np.random.default_rng([size, int(spread)]), []
    quantile = law.isf(0.1 * (1 - LEVEL))
    shortfall = law.mean() * stats.norm.sf(np.log(quantile) / spread - spread) / law.sf(quantile)
    options = {"family": "lognormal", "sampler": "direct", "levels": [LEVEL], "draws": 250}
    for _ in range(REPLICATIONS):
        losses = law.isf(0.1 * rng.random(size))
        own = bt.fit(losses, law.isf(0.1), BOUND, random_seed=rng, **options).law
        draws = own.value_at_risk(LEVEL), own.expected_shortfall(LEVEL)
        shares.append([(draws[0] < quantile).mean(), (draws[1] < shortfall).mean()])
    below, above = 100 * (np.array(shares) < 0.05).mean(0), 100 * (np.array(shares) > 0.95).mean(0)
    cells = (f"{100 - x - y:.0f} ({x:.0f}, {y:.0f})" for x, y in zip(below, above, strict=True))
    return f"| {spread} | {size} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print(f"{machine()}\n| Spread | Exceedances | VaR 99% | ES 99% |\n|---|---|---|---|")
    for case in ((2, 100), (2, 500)):
        print(row(*case), flush=True)
