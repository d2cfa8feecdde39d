"""What is kept of one loss once layers have taken their parts."""

import math
from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.law import TailLaw


@dataclass(frozen=True)
class Retained:
    """Each of the `ceded` parts is (start, end, share), and they do not overlap."""

    ceded: tuple[tuple[float, float, float], ...] = ()

    @property
    def segments(self) -> list[tuple[float, float, float]]:
        """The whole range of a loss in order, as (start, end, the share that is kept)."""
        segments, reached = [], 0.0
        for start, end, share in sorted(self.ceded):
            segments += [(reached, start, 1.0), (max(start, reached), end, 1 - share)]
            reached = end
        return [each for each in (*segments, (reached, math.inf, 1.0)) if each[0] < each[1]]

    @property
    def kinks(self) -> list[float]:
        """The amounts at which the kept share changes."""
        return [start for start, _, _ in self.segments[1:]]

    def __call__(self, losses: Floats) -> Floats:
        """Give what is kept."""
        parts = (kept * (np.clip(losses, start, end) - start) for start, end, kept in self.segments)
        return np.sum(list(parts), axis=0)

    def largest_within(self, amount: float | Floats) -> Floats:
        """Give the largest loss of which no more than an amount is kept."""
        loss, before = np.asarray(amount, dtype=float), 0.0
        for start, end, kept in self.segments if self.ceded else ():
            inside = start + (amount - before) / kept if kept else end
            loss = np.where(amount >= before, np.minimum(inside, end), loss)
            before += kept * (end - start) if kept else 0.0
        return loss

    def mean_beyond(self, law: TailLaw, amount: float | Floats) -> Floats:
        """Give the mean of what is kept of a loss's excess over an amount."""
        total = np.zeros(law.shape)
        for start, end, kept in self.segments:
            if kept and end > np.min(amount):
                total += kept * part_mean(law, np.maximum(start, amount), end)
        return total


def part_mean(law: TailLaw, start: float | Floats, end: float | Floats) -> Floats:
    """Give the mean part of a loss between two amounts, which may be the wrong way round."""
    return law.layer_mean(np.minimum(start, 1e300), np.maximum(np.minimum(start, 1e300), end))
