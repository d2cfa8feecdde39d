"""The laws of a loss above a threshold, in NumPy, broadcasting over draws."""

from bayestail.tails.capped import CappedGPD
from bayestail.tails.dual import DualGPD
from bayestail.tails.gpd import GPD
from bayestail.tails.law import TailLaw
from bayestail.tails.lognormal import DualLogNormal
from bayestail.tails.truncated import TruncatedGPD
from bayestail.tails.truncated_pareto import TruncatedPareto

__all__ = [
    "GPD",
    "CappedGPD",
    "DualGPD",
    "DualLogNormal",
    "TailLaw",
    "TruncatedGPD",
    "TruncatedPareto",
]
