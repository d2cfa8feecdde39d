"""The axes of a grid of boxes, which close in on a posterior."""

from dataclasses import dataclass, replace

import numpy as np

from bayestail._arguments import Floats
from bayestail.inference.priors.restricted import RestrictedPrior

# A box with this share of the fullest one's mass is over five standard deviations out.
_NEGLIGIBLE = 1e-6
_WIDEST = 100.0
# A range has settled when the posterior fills this much of it.
_FILLED = 0.6
# Boxes that hold equal parts of this power of the density resolve both the peak and the tails.
_TEMPERING = 0.3


@dataclass(frozen=True)
class Axis:
    """The `edges` of boxes, within `limits`. With an `origin`, they are logs of a value less it."""

    edges: Floats
    limits: tuple[float, float]
    origin: float | None

    @classmethod
    def of(cls, prior: RestrictedPrior, size: int, origin: float = 0.0) -> "Axis":
        """Span the bulk of a prior. The axis may move anywhere in the prior's range."""
        is_log = prior.parameter.is_log
        marks = np.append(prior.ppf(np.array([0.5, 1e-4, 1 - 1e-4])), [prior.lower, prior.upper])
        with np.errstate(divide="ignore"):
            marks = np.log(marks - origin) if is_log else marks
        low, high, lower, upper = np.clip(marks[1:], marks[0] - _WIDEST, marks[0] + _WIDEST)
        return cls(np.linspace(low, high, size + 1), (lower, upper), origin if is_log else None)

    @property
    def centres(self) -> Floats:
        """The middle of each box."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def values(self, points: Floats) -> Floats:
        """Map points to the parameter."""
        return points if self.origin is None else self.origin + np.exp(points)

    def log_masses(self, prior: RestrictedPrior, power: float) -> Floats:
        """Give the log of each box's mass under a prior that is raised to a power."""
        values = self.values(self.centres)
        heights = power * prior.logpdf(values) + (power - 1) * prior.parameter.log_jacobian(
            values, np
        )
        return heights + np.log(np.diff(self.edges)) + (0 if self.origin is None else self.centres)

    def draw(self, boxes: np.ndarray, rng: np.random.Generator) -> Floats:
        """Draw the parameter evenly within some boxes."""
        return self.values(self.edges[boxes] + np.diff(self.edges)[boxes] * rng.random(boxes.size))

    def closer(self, masses: Floats) -> tuple["Axis", bool]:
        """Move to where the masses are, and say whether it was there already."""
        first, last = np.flatnonzero(masses >= _NEGLIGIBLE * masses.max())[[0, -1]]
        (start, end), size = self.edges[[0, -1]], masses.size
        low = self.edges[first - 1] if first else max(start - (end - start) / 2, self.limits[0])
        high = (
            self.edges[last + 2]
            if last < size - 1
            else min(end + (end - start) / 2, self.limits[1])
        )
        if start <= low and high <= end and high - low >= _FILLED * (end - start):
            return self, True
        return replace(self, edges=np.linspace(low, high, size + 1)), False

    def finer(self, masses: Floats, size: int) -> "Axis":
        """Cut the range into more boxes, which are narrowest where the masses are."""
        # A box beside a wall may have mass that its centre does not show.
        padded = np.pad(masses / masses.max(), 1)
        heights = (np.convolve(padded, [0.25, 0.5, 0.25], "valid") + _NEGLIGIBLE) ** _TEMPERING
        running = np.append(0, heights.cumsum())
        return replace(
            self, edges=np.interp(np.linspace(0, running[-1], size + 1), running, self.edges)
        )
