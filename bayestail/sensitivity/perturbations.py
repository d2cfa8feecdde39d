"""What needs no refit: the prior predictive, and fragility."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bayestail._arguments import Floats, child_seed
from bayestail.inference.record import draw_prior
from bayestail.sensitivity.outcomes import Outcome
from bayestail.sensitivity.scenarios import Scenario
from bayestail.sensitivity.subjects import Laws, Refit

PRIOR_PREDICTIVE = "prior predictive"
# Added to and taken from ξ; for σ and H, a share of their value.
SHIFT = 0.2


def prior_predictive(base: Refit, seed: int) -> Scenario:
    """Draw ξ, σ and H from their priors. The tail fraction and the counts keep their posteriors."""
    changes = {}
    for index, (cell, fit) in enumerate(base.fits.items()):
        streams = {name: 0 if name in base.shared else index for name in fit.problem.priors}
        draw = partial(draw_prior, fit.problem, fit.law.tail.shape)
        changes[cell] = {name: draw(child_seed(seed, own), name) for name, own in streams.items()}
    return Scenario("prior_predictive", PRIOR_PREDICTIVE, changes, "the priors alone")


def shifts(laws: Laws) -> Iterator[Scenario]:
    """Move each parameter down and then up by the same step, in every cell and draw."""
    for parameter in next(iter(laws.values())).tail.parameters:
        name = parameter.name
        for sign in (-1, 1):
            changes = {}
            for cell, law in laws.items():
                value = getattr(law.tail, name)
                # A shape that must stay positive takes a smaller step near 0.
                room = value / 2 if parameter.floor >= 0 else math.inf
                step = SHIFT * value if parameter.is_log else np.minimum(SHIFT, room)
                changes[cell] = {name: value + sign * step}
            yield Scenario(name, f"{name} {'up' if sign > 0 else 'down'}", changes)


def convexity(baseline: Outcome, shifted: Sequence[Outcome]) -> tuple[list[str], dict[str, Floats]]:
    """Compute (ES(θ + δ) + ES(θ − δ))/(2·ES(θ)) − 1 for each parameter, as (draw, level)."""
    names = [name for name in baseline.measures if name.startswith("expected_shortfall")]

    def shortfalls(outcome: Outcome) -> Floats:
        missing = np.full(baseline.measures[names[0]].size, np.nan)
        return np.column_stack([outcome.measures.get(name, missing) for name in names])

    with np.errstate(invalid="ignore"):
        return names, {
            down.scenario.topic: (shortfalls(down) + shortfalls(up)) / (2 * shortfalls(baseline))
            - 1
            for down, up in zip(shifted[::2], shifted[1::2], strict=True)
        }
