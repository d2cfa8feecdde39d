"""Reading simulated years, and placing a net figure between two exact ones."""

from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.aggregation.simulation import WINDOW
from bayestail.capital.cover.worst_years import risk, worst_parts
from bayestail.capital.cover.years import Years
from bayestail.capital.model.dependence import BATCHES

# Below this share of the gross figure, a net one is held to the same absolute error.
_NEXT_TO_NOTHING = 1e-3


@dataclass(frozen=True)
class Reader:
    """Reads years at some `levels`. `remote` is as (least/net/gross, cell)."""

    levels: Floats
    remote: Floats

    def risks(self, years: Years) -> Floats:
        """Give what `between` takes, as (4, measure, level)."""
        least, net, gross = (
            risk(own, years.weights, self.levels, remote)
            for own, remote in zip(
                (years.least, years.net, years.gross), self.remote.sum(axis=1), strict=True
            )
        )
        return np.array([least[:2], net[:2], gross[:2], net[[2, 2]]])

    def parts(self, years: Years) -> Floats:
        """Give the net contributions as (measure, level, cell)."""
        if len(years.net) == 1:
            return np.ones((2, self.levels.size, 1))
        shares = np.minimum(np.outer([1, 1 / WINDOW, WINDOW], 1 - self.levels), 1)
        means = worst_parts(years.net, years.weights, shares.ravel()).T
        beyond, inner, outer = means.reshape(*shares.shape, -1)
        near = np.maximum(outer - inner, 0) / (shares[2] - shares[1])[:, None]
        return np.array([near, (beyond + self.remote[1]) / shares[0][:, None]])

    def errors(self, years: Years, least: Floats, gross: Floats) -> Floats:
        """Give the relative standard errors as (measure, level), from the batches' spread."""
        batches = [self.risks(years.batch(index)) for index in range(BATCHES)]
        found = between(least, gross, np.stack(batches, axis=1))
        with np.errstate(invalid="ignore"):
            size = np.maximum(found.mean(axis=0), _NEXT_TO_NOTHING * gross[0])
            return np.nan_to_num(found.std(axis=0, ddof=1) / size) / BATCHES**0.5


def between(least: Floats, gross: Floats, simulated: Floats) -> Floats:
    """Place the net figure between the exact ones as it lies between the simulated ones.

    `simulated` has the least, net and gross figures on its first axis, and then the atom on which
    the net VaR lies, or 0. An atom is exact as it stands.
    """
    low, net, high, atom = simulated
    with np.errstate(all="ignore"):
        place = np.clip(np.nan_to_num((net - low) / (high - low), posinf=1), 0, 1)
        unbounded = least + np.nan_to_num(net - low, posinf=np.inf)
        found = np.where(np.isinf(gross), unbounded, least + place * (gross - least))
        return np.where((atom > 0) & np.isfinite(net), atom + (net - atom) * found / net, found)


def scaled(parts: Floats, totals: Floats) -> Floats:
    """Scale the cells' parts, on the last axis, to add up to the totals."""
    with np.errstate(all="ignore"):
        found = parts * (totals / parts.sum(axis=-1))[..., None]
    even = np.broadcast_to((totals / parts.shape[-1])[..., None], parts.shape)
    is_endless = np.isinf(parts).any(axis=-1, keepdims=True)
    return np.where(is_endless, parts, np.where(np.isfinite(found), found, even))
