"""The laws of the tail as PyMC distributions, for use in your own model.

Examples
--------
>>> import pymc as pm
>>> with pm.Model():
...     xi = pm.HalfNormal("xi", 1)
...     sigma = pm.LogNormal("sigma", 2, 2)
...     loss = DualGPD("loss", xi=xi, sigma=sigma, threshold=5, upper_bound=1e6, observed=[7, 90])
"""

from bayestail.distributions.laws import (
    GPD,
    CappedGPD,
    DualGPD,
    DualLogNormal,
    TruncatedGPD,
    TruncatedPareto,
)

__all__ = ["GPD", "CappedGPD", "DualGPD", "DualLogNormal", "TruncatedGPD", "TruncatedPareto"]
