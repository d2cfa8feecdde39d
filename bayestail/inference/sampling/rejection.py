"""Independent draws from a density in a few dimensions, by rejection under a fitted envelope.

The bound on density/envelope is the largest ratio seen among all the proposals and some probes.
What lies above that bound holds about one draw's worth of mass. A poor envelope shows as a low
acceptance rate, and is then refitted or given up: it costs time, not accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail._tasks import blocks
from bayestail.inference.sampling.envelope import (
    Envelope,
    LogDensity,
    StudentT,
    approximate_at_mode,
)

_FEWEST_PROPOSALS = 4000
_GOOD_RATE = 0.3
_WORST_RATE = 0.01
_MOST_REFITS = 14
# Small enough for the work arrays of the likelihood to stay in the processor's cache.
_BLOCK = 4096
# Why a direct sampler gives up.
IRREGULAR = "the posterior is too irregular for it to resolve"
IMPOSSIBLE = "the priors leave the losses no probability where it looked"
UNFAITHFUL = "its fast likelihood does not match the exact one"


class UnservedError(InputError):
    """The direct sampler cannot vouch for its draws from this posterior."""

    @classmethod
    def because(cls, reason: str) -> "UnservedError":
        """Word the error with its remedy."""
        return cls(f"The direct sampler cannot serve this fit: {reason}. Use sampler='nuts'.")


@dataclass(frozen=True)
class _Proposals:
    points: Floats
    log_ratios: Floats

    def of(self, kept: slice) -> "_Proposals":
        return _Proposals(self.points[:, kept], self.log_ratios[kept])

    def rate(self, log_bound: float) -> float:
        return float(np.exp(self.log_ratios - log_bound).mean())


def _assess(log_density: LogDensity, envelope: Envelope, points: Floats) -> _Proposals:
    heights = [log_density(points[:, block]) for block in blocks(points.shape[1], _BLOCK)]
    return _Proposals(points, np.concatenate(heights) - envelope.logpdf(points))


def sample_by_rejection(
    log_density: LogDensity,
    starts: Floats,
    width: float,
    count: int,
    rng: np.random.Generator,
    probes: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """Draw `count` independent points, as an array of shape (dimension, count).

    Parameters
    ----------
    starts
        Guesses of the mode, a column each.
    width
        A guess of the standard deviations.
    probes
        Maps the mode to places where mass could hide from an envelope fitted around it.
    """
    heights = log_density(starts)
    if not np.isfinite(heights.max()):
        raise UnservedError.because(IMPOSSIBLE)
    peak = approximate_at_mode(log_density, starts[:, heights.argmax()], width)
    suspects = starts if probes is None else np.hstack([starts, probes(peak.centre)])
    envelope = fitted = Envelope((peak,), np.ones(1))
    anchors: list[StudentT] = []
    for refit in range(_MOST_REFITS + 1):
        size = max(_FEWEST_PROPOSALS, count) if refit == 0 else 3 * _FEWEST_PROPOSALS
        both = _assess(log_density, envelope, np.hstack([envelope.draw(size, rng), suspects]))
        batch, probed = both.of(slice(size)), both.of(slice(size, None))
        # Each refit that fails to reach a good rate lowers the bar.
        least_rate = _GOOD_RATE * (_WORST_RATE / _GOOD_RATE) ** (refit / _MOST_REFITS)
        while True:
            bound = max(batch.log_ratios.max(), probed.log_ratios.max())
            rate = batch.rate(bound)
            size = batch.log_ratios.size
            if not rate >= least_rate:
                break
            wanted = (count + 5 * math.sqrt(count)) / rate
            if size >= wanted:
                is_accepted = rng.standard_exponential(size) > bound - batch.log_ratios
                if (accepted := np.flatnonzero(is_accepted)).size >= count:
                    return batch.points.take(accepted[:count], axis=1)
            missing = max(int(1.02 * wanted) - size, 200)
            more = _assess(log_density, envelope, envelope.draw(missing, rng))
            batch = _Proposals(
                np.hstack([batch.points, more.points]), np.append(batch.log_ratios, more.log_ratios)
            )
        if not math.isfinite(bound):
            break
        worst = probed if probed.log_ratios.max() > batch.log_ratios.max() else batch
        gap = worst.points[:, worst.log_ratios.argmax()]
        anchors.append(_bridge(peak, gap))
        if worst is probed:
            anchors.append(approximate_at_mode(log_density, gap, width))
        fitted = _refit(fitted.joined(Envelope((anchors[-1],), np.ones(1)), 0.2), batch)
        anchored = Envelope(tuple(anchors), np.full(len(anchors), 1 / len(anchors)))
        envelope = fitted.joined(anchored, 0.2)
    raise UnservedError.because(IRREGULAR)


def _bridge(peak: StudentT, gap: Floats) -> StudentT:
    """Make a component around an uncovered point that reaches back towards the peak."""
    offset = (gap - peak.centre) / 3
    return StudentT(gap, np.linalg.qr(np.vstack([1.5 * peak.factor.T, offset]), mode="r").T)


def _refit(envelope: Envelope, batch: _Proposals) -> Envelope:
    keep = slice(3 * _FEWEST_PROPOSALS)
    log_ratios = batch.log_ratios[keep]
    # Capping the largest weights keeps a handful of points from deciding the fit.
    cap = np.partition(log_ratios, -20)[-20]
    if not math.isfinite(cap):
        return envelope
    try:
        return envelope.refitted(batch.points[:, keep], np.exp(np.minimum(log_ratios - cap, 0)))
    except np.linalg.LinAlgError:
        return envelope
