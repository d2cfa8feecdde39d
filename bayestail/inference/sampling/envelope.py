"""Mixtures of Student t laws, shaped to lie over a density in a few dimensions."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import logsumexp

from bayestail._arguments import Floats

# Maps points of shape (dimension, count) to their log densities, up to a constant.
type LogDensity = Callable[[Floats], Floats]

# Tails this heavy lie over any posterior whose own tails fall exponentially.
_DEGREES = 4
_STENCIL_STEP = 0.7
_STEP_LENGTHS = np.array([0, 1, 0.5, 2, 0.2, 5, 0.05, 0.01, 1e-3])


@dataclass(frozen=True)
class StudentT:
    """One Student t law: the image of a standard one under z ↦ centre + factor·z."""

    centre: Floats
    factor: Floats

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.factor)

    @cached_property
    def _log_volume(self) -> float:
        return np.linalg.slogdet(self.factor)[1]

    def distances(self, points: Floats) -> Floats:
        """Compute squared Mahalanobis distances."""
        standard = self._inverse @ (points - self.centre[:, None])
        return np.einsum("ij,ij->j", standard, standard)

    def logpdf(self, points: Floats) -> Floats:
        """Compute the log density, less a constant that all components share."""
        power = (_DEGREES + self.centre.size) / 2
        return -power * np.log1p(self.distances(points) / _DEGREES) - self._log_volume


@dataclass(frozen=True)
class Envelope:
    """A mixture of components."""

    components: tuple[StudentT, ...]
    shares: Floats

    def _parts(self, points: Floats) -> Floats:
        return np.log(self.shares)[:, None] + [each.logpdf(points) for each in self.components]

    def logpdf(self, points: Floats) -> Floats:
        """Compute the log density, less a constant."""
        if len(self.components) == 1:
            return self.components[0].logpdf(points)
        return logsumexp(self._parts(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw independent points."""
        points = rng.standard_normal((self.components[0].centre.size, count))
        points /= np.sqrt(rng.chisquare(_DEGREES, count) / _DEGREES)
        if len(self.components) == 1:
            return self.components[0].centre[:, None] + self.components[0].factor @ points
        owners = rng.choice(len(self.components), count, p=self.shares)
        for index, component in enumerate(self.components):
            points[:, owners == index] = (
                component.centre[:, None] + component.factor @ points[:, owners == index]
            )
        return points

    def joined(self, other: "Envelope", share: float) -> "Envelope":
        """Give a share of the mixture to another one."""
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Envelope(self.components + other.components, shares)

    def refitted(self, points: Floats, weights: Floats) -> "Envelope":
        """Fit the mixture to weighted points by a few steps of expectation-maximisation."""
        envelope, weights = self, weights / weights.sum()
        for _ in range(4):
            parts = envelope._parts(points)
            claims = np.exp(parts - logsumexp(parts, axis=0)) * weights
            components, shares = [], []
            for component, claim in zip(envelope.components, claims, strict=True):
                if claim.sum() < 1e-4:
                    continue
                distances = component.distances(points)
                pull = claim * (_DEGREES + component.centre.size) / (_DEGREES + distances)
                centre = points @ pull / pull.sum()
                offsets = points - centre[:, None]
                # A component that few points support keeps most of its old shape.
                trust = 1 / (1 + 10 * (claim @ claim) / claim.sum() ** 2)
                scatter = 1.15 * (offsets * pull) @ offsets.T / claim.sum()
                scatter = trust * scatter + (1 - trust) * component.factor @ component.factor.T
                components.append(StudentT(centre, np.linalg.cholesky(scatter)))
                shares.append(claim.sum())
            envelope = Envelope(tuple(components), np.array(shares) / sum(shares))
        return envelope


@cache
def _stencil(dimension: int) -> tuple[Floats, Floats]:
    """Give grid points around 0, and the map from values there to gradient and Hessian."""
    points = _STENCIL_STEP * np.array(list(itertools.product((0, -1, 1), repeat=dimension))).T
    squares = np.einsum("ik,jk->ijk", points, points).reshape(dimension**2, -1) / 2
    return points, np.linalg.pinv(np.vstack([np.ones(points.shape[1]), points, squares]).T)[1:]


def approximate_at_mode(log_density: LogDensity, start: Floats, width: float) -> StudentT:
    """Find a mode by Newton's method, and the component that matches its curvature.

    Differences are taken on the scale of the current component, so that a kink does no harm.
    """
    size = start.size
    offsets, to_derivatives = _stencil(size)
    centre, factor = start, width * np.eye(size)
    for _ in range(200):
        values = log_density(centre[:, None] + factor @ offsets)
        if not np.isfinite(values).all():
            factor = factor / 4
            continue
        derivatives = to_derivatives @ (values - values[0])
        curvatures, axes = np.linalg.eigh(-derivatives[size:].reshape(size, size))
        curvatures = np.clip(np.abs(curvatures), 0.1, 1e4)
        step = axes.T @ derivatives[:size] / np.sqrt(curvatures)
        factor = factor @ axes / np.sqrt(curvatures)
        settled = np.abs(np.log(curvatures)).max() < math.log(2)
        if settled and step @ step < 0.1:
            return StudentT(centre + factor @ step, factor)
        candidates = centre[:, None] + np.outer(factor @ step, _STEP_LENGTHS)
        best = log_density(candidates).argmax()
        if settled and best == 0:
            break
        centre = candidates[:, best]
    return StudentT(centre, factor)
