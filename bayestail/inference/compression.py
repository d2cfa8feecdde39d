"""Many losses replaced by a few weighted ones that have the same likelihood."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from bayestail._checks import Floats
from bayestail.inference.problem import Problem

_RULE_SIZES = (16, 40, 80, 160, 320)
# An error of this size in the log-likelihood changes no probability by more than 0.1%.
_TOLERANCE = 1e-3
_BLOCK = 2**14


def compress(losses: Floats, threshold: float, size: int) -> tuple[Floats, Floats]:
    """Find about `size` losses and weights whose weighted sums equal sums over all the losses.

    They are the Gauss rule of the empirical distribution of x = log((y − u)/(max y − y)).
    In x, every singularity of every family's log density lies π away from the real axis,
    whatever the parameters, so the rule converges geometrically.
    """
    values, counts = np.unique(losses, return_counts=True)
    weights = counts.astype(float)
    if values.size <= 2 * size:
        return values, weights
    top, total = values[-1], weights[:-1].sum()
    x = np.log((values[:-1] - threshold) / (top - values[:-1]))
    diagonal, beside = np.empty(size), np.zeros(size + 1)
    previous, current = np.zeros(x.size), np.sqrt(weights[:-1] / total)
    for step in range(size):  # Lanczos
        following = x * current - beside[step] * previous
        diagonal[step] = following @ current
        following -= diagonal[step] * current
        beside[step + 1] = np.sqrt(following @ following)
        previous, current = current, following / beside[step + 1]
    nodes, vectors = eigh_tridiagonal(diagonal, beside[1:-1], lapack_driver="stev")
    return (
        np.append(threshold + (top - threshold) * expit(nodes), top),
        np.append(total * vectors[0] ** 2, weights[-1]),
    )


class CompressedSample:
    """The exceedances of a problem as (losses, weights): the `known` ones and the `limits`."""

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem = problem
        losses, is_limit = problem.exceedances, problem.is_limit
        rules = (compress(losses[kind], problem.threshold, size) for kind in (~is_limit, is_limit))
        self.known, self.limits = ((x, problem.likelihood_power * weights) for x, weights in rules)

    @classmethod
    def refinements(cls, problem: Problem) -> Iterator["CompressedSample"]:
        """Offer ever finer rules. The error grows with the sample, so a large one starts finer."""
        count = problem.exceedances.size
        return (cls(problem, size) for size in _RULE_SIZES[count > 1500 :])

    def log_likelihood(self, values: Mapping[str, Floats]) -> Floats:
        """Sum the log-likelihood. The data enter only through Σ log1p(ξw/σ) and the Jacobian."""
        formulas = self._problem.formulas(**values)
        losses, weights = self.known
        xi = np.where(formulas.xi == 0, 1e-100, formulas.xi)
        terms = formulas.excess(losses[:, None]) * (xi / formulas.sigma)
        total = -(1 + 1 / xi) * (weights @ np.log1p(terms, out=terms))
        total -= weights.sum() * (np.log(formulas.sigma) + formulas.log_mass())
        if np.ndim(jacobian := formulas.log_jacobian(losses[:, None])):
            total += weights @ jacobian
        limits, counts = self.limits
        return total + counts @ formulas.log_reach(limits[:, None]) if limits.size else total

    def is_faithful(self, draws: Mapping[str, Floats]) -> bool:
        """Compare with the likelihood of the full sample at the most extreme draws."""
        ends = [pick(values) for values in draws.values() for pick in (np.argmin, np.argmax)]
        extreme = {name: values.ravel()[ends] for name, values in draws.items()}
        problem = self._problem
        blocks = (
            slice(first, first + _BLOCK) for first in range(0, problem.exceedances.size, _BLOCK)
        )
        exact = problem.likelihood_power * sum(
            problem.log_likelihood(rows, **extreme).sum(axis=-1) for rows in blocks
        )
        with np.errstate(all="ignore"):
            return bool(np.ptp(self.log_likelihood(extreme) - exact) < _TOLERANCE)
