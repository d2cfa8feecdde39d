"""Several cells that are fitted together, because they pool their shape, share H, or both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from bayestail._arguments import child_seed
from bayestail.inference.priors.prior import Prior, SampledPrior
from bayestail.inference.priors.restricted import RestrictedPrior
from bayestail.inference.problem.problem import Problem
from bayestail.tails.law import shape_of
from bayestail.tails.parameters import Parameter


@dataclass(frozen=True, eq=False)
class JointProblem:
    """The problems of the cells, and what they have in common.

    With a prior for the `spread`, the shape of each `pooled` cell is Normal(mean, spread) cut at
    its floor, and their stated prior of the shape goes to the mean. A model that `is_judged` has
    a term for judgements even while they are left out.
    """

    problems: Sequence[Problem]
    spread: Prior | None
    shares_bound: bool
    pooled: tuple[int, ...] = ()
    is_judged: bool = False

    @property
    def shape(self) -> Parameter:
        """The parameter that can be pooled."""
        return shape_of(self.problems[0].law)

    @property
    def top(self) -> int:
        """The cell with the largest loss or judged amount, whose floor under H holds for all."""
        return int(np.argmax([problem.highest for problem in self.problems]))

    @cached_property
    def hyperpriors(self) -> dict[str, RestrictedPrior]:
        """The priors of the mean and the spread of a pooled shape."""
        if self.spread is None:
            return {}
        name = self.shape.name
        spread = RestrictedPrior(self.spread, Parameter(f"{name}_spread", "Spread", is_log=True))
        return {
            f"{name}_mean": self.problems[self.pooled[0]].priors[name],
            f"{name}_spread": spread,
        }

    def member(self, cell: int, seed: int) -> Problem:
        """Pin on a cell's problem the marginal priors that the joint model implies."""
        problem = self.problems[cell]
        pinned = dict(problem.pinned_priors)
        uniform = np.random.default_rng(child_seed(seed, 9)).random((3, 4000))
        if cell in self.pooled:
            mean_prior, spread_prior = self.hyperpriors.values()
            mean = mean_prior.ppf(uniform[0])
            spread = spread_prior.ppf(uniform[1])
            shapes = mean - spread * ndtri(uniform[2] * ndtr((mean - self.shape.floor) / spread))
            pinned[self.shape.name] = SampledPrior(f"pooled around {mean_prior.prior:.3g}", shapes)
        if self.shares_bound and cell != self.top:
            bound = self.problems[self.top].priors["upper_bound"]
            pinned["upper_bound"] = SampledPrior(f"shared {bound.prior:.4g}", bound.ppf(uniform[0]))
        return replace(problem, pinned_priors=pinned, in_joint_model=True)
