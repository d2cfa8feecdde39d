"""How many losses a year brings to each cell. Exceedances and smaller losses are counted apart."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats, child_seed
from bayestail.capital.model.cell import Cell, flat_cell
from bayestail.capital.model.counts import Rate
from bayestail.capital.model.plan import SIZES, Plan
from bayestail.inference.record import FitRecord
from bayestail.tails.spliced import SplicedLaw

FREQUENCY_STREAM = 1


@dataclass(frozen=True)
class Frequency:
    """The rates of a cell's exceedances and of its smaller losses."""

    large: Rate
    small: Rate

    @classmethod
    def of(cls, draws: Mapping[str, Floats]) -> "Frequency":
        """Invert `as_draws`."""
        large = draws["rate"] * draws["tail_fraction"]
        return cls(
            Rate(large, draws["dispersion"], draws["trend"]),
            Rate(draws["rate"] - large, draws["body_dispersion"], draws["body_trend"]),
        )

    def as_draws(self) -> dict[str, Floats]:
        """Give the variables of the posterior: `rate` counts all of next year's losses."""
        rate = self.large.mean + self.small.mean
        return {
            "rate": rate,
            "tail_fraction": _share(self.large.mean, rate),
            "dispersion": self.large.dispersion,
            "trend": self.large.trend,
            "body_dispersion": self.small.dispersion,
            "body_trend": self.small.trend,
        }

    def cell(self, severity: SplicedLaw, start: float = 0.0, end: float = 1.0) -> Cell:
        """Join the counts between two times to a severity, whose draws may be fewer or more."""
        shape = severity.tail.shape
        counts = (*self.large.between(start, end), *self.small.between(start, end))
        large, dispersion, small, body_dispersion = (np.resize(x, shape) for x in counts)
        law = SplicedLaw(severity.body, severity.tail, _share(large, large + small))
        return flat_cell(law, large + small, dispersion, shape, body_dispersion)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.ones(whole.shape), where=whole > 0)


def _shares(fit: FitRecord, size: str) -> tuple[Floats, float]:
    """Give the draws and the mean of the share of a cell's losses that are of one size."""
    problem, draws = fit.problem, fit.posterior["tail_fraction"]
    above, below = np.sum(list(problem.tail_fraction_counts.values()), axis=0)
    mean = above / (above + below) if problem.has_body else 1.0
    return (draws, mean) if size == "large" else (1 - draws, 1 - mean)


def sample_frequencies(
    plan: Plan, fits: Mapping[str, FitRecord], seed: int
) -> dict[str, Frequency]:
    """Draw each cell's rates.

    The series of counts decide how a rate moves and varies. Its level over the period follows the
    fit's tail fraction, so that a prior of that fraction has its say.
    """
    shape = (plan.settings.chains, plan.settings.draws)
    zeros = np.zeros(shape)
    rates: dict[tuple[str, str], Rate] = {}
    # Jeffreys's prior adds half a loss. Pooled cells share that half, or thin ones would add many.
    half = 0.5 / len(fits) if plan.is_pooled else 0.5
    totals = {name: cell.amounts.size + half for name, cell in plan.cells.items()}
    for index, (name, cell) in enumerate(plan.cells.items()):
        if not cell.trend and not any(each.is_overdispersed for each in plan.counts[name].values()):
            # Two steady Poisson counts are one, split by the tail fraction.
            rng = np.random.default_rng(child_seed(seed, FREQUENCY_STREAM, index))
            total = Rate(rng.gamma(totals[name], 1 / cell.period.years, shape), zeros, zeros)
            rates |= {(name, size): total.times(_shares(fits[name], size)[0]) for size in SIZES}
    for kind, size in enumerate(SIZES):
        for index, (names, counts) in enumerate(plan.series[size]):
            if (names[0], size) in rates:
                continue
            shares = {name: _shares(fits[name], size) for name in names}
            level = sum(totals[name] * mean for name, (_, mean) in shares.items())
            parts = {name: totals[name] * draws for name, (draws, _) in shares.items()}
            gap = plan.period.edges[-1] - counts.edges[-1] if plan.period.first is not None else 0.0
            whole = Rate(zeros, zeros, zeros)
            if level:
                whole = counts.sample(shape, child_seed(seed, FREQUENCY_STREAM, index, kind), gap)
                whole = whole.times(level / (counts.counts.sum() + 0.5))
            together = np.sum(list(parts.values()), axis=0)
            rates |= {(name, size): whole.times(_share(parts[name], together)) for name in names}
    return {name: Frequency(rates[name, "large"], rates[name, "small"]) for name in plan.cells}
