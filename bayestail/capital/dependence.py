"""How the cells' annual totals move together, and scenarios drawn accordingly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaincinv, ndtri, stdtr, stdtrit

from bayestail._checks import Floats, as_count, as_floats, as_number
from bayestail._errors import InputError, unknown_choice

KINDS = ("independent", "comonotonic", "student-t")
BATCHES = 8
DEFAULT_CORRELATION, DEFAULT_DEGREES, DEFAULT_SCENARIOS = 0.3, 4.0, 32_768
# Scenarios are spread evenly over the decades of tail probability, down to this one.
_DEEPEST = 1e-7
_DECADES = math.log1p(1 / _DEEPEST)


@dataclass(frozen=True)
class Dependence:
    """A copula of the cells' annual totals."""

    kind: str = "independent"
    correlation: float | list[list[float]] = DEFAULT_CORRELATION
    degrees_of_freedom: float = DEFAULT_DEGREES
    scenarios: int = DEFAULT_SCENARIOS

    @classmethod
    def checked(
        cls,
        cells: Sequence[str],
        kind: str,
        correlation: Any,
        degrees_of_freedom: Any,
        scenarios: Any,
    ) -> "Dependence":
        """Check and convert the user's values; None takes the default."""
        if kind not in KINDS:
            raise unknown_choice("dependence", kind, KINDS)
        if kind != "student-t" and (correlation is not None or degrees_of_freedom is not None):
            raise InputError(
                f"A correlation and degrees of freedom have no effect on {kind} cells. Leave them "
                "out, or choose the dependence 'student-t'."
            )
        degrees = as_number(
            DEFAULT_DEGREES if degrees_of_freedom is None else degrees_of_freedom,
            "degrees_of_freedom",
        )
        if degrees < 1:
            raise InputError("degrees_of_freedom must be at least 1. A common choice is 4.")
        dependence = cls(
            kind,
            _as_correlation(DEFAULT_CORRELATION if correlation is None else correlation, cells),
            degrees,
            as_count(
                DEFAULT_SCENARIOS if scenarios is None else scenarios, "scenarios", minimum=1024
            ),
        )
        matrix = dependence.matrix(len(cells))
        valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
        if (
            not valid
            or np.abs(dependence.correlation).max() > 1
            or np.linalg.eigvalsh(matrix)[0] < -1e-9
        ):
            raise InputError(
                "The correlation is not possible. Give one number between 0 and 1, or a symmetric, "
                "positive semi-definite matrix with ones on its diagonal."
            )
        return dependence

    def matrix(self, size: int) -> Floats:
        """Give the correlation matrix."""
        if self.kind == "comonotonic":
            return np.ones((size, size))
        if isinstance(self.correlation, float):
            return np.where(np.eye(size), 1.0, self.correlation)
        return np.array(self.correlation)

    def __str__(self) -> str:
        if self.kind != "student-t":
            return f"{self.kind} cells"
        correlation = (
            f"correlation {self.correlation:g}"
            if isinstance(self.correlation, float)
            else "a correlation matrix"
        )
        return (
            f"a Student-t copula with {correlation} and {self.degrees_of_freedom:g} degrees of "
            "freedom"
        )

    def draw(self, size: int, seed: int) -> tuple[Floats, Floats]:
        """Draw each cell's tail probability in each scenario, and the scenarios' weights.

        One cell a scenario is pushed into its tail, and the others follow by their conditional
        law. The scenarios come as `BATCHES` independent scrambled Sobol sets.
        """
        rng = np.random.default_rng(seed)
        power = math.ceil(math.log2(self.scenarios / BATCHES))
        batches = [stats.qmc.Sobol(size + 3, rng=rng).random_base2(power) for _ in range(BATCHES)]
        uniform = np.vstack(batches).T.clip(1e-12, 1 - 1e-12)
        pushed = _DEEPEST * np.expm1(_DECADES * uniform[0])
        leader, scenario = (size * uniform[1]).astype(int), np.arange(pushed.size)
        tails = uniform[3:]
        if self.kind != "independent":
            matrix, degrees = self.matrix(size), self.degrees_of_freedom
            eigenvalues, vectors = np.linalg.eigh(matrix)
            normal = vectors[:, ::-1] * np.sqrt(eigenvalues[::-1].clip(min=0)) @ ndtri(tails)
            lead = stdtrit(degrees, pushed)
            spread = np.sqrt((degrees + lead**2) / (2 * gammaincinv((degrees + 1) / 2, uniform[2])))
            residual = normal - matrix[:, leader] * normal[leader, scenario]
            tails = stdtr(degrees, matrix[:, leader] * lead + spread * residual)
        tails[leader, scenario] = pushed
        return tails, _DECADES / (1 / (tails + _DEEPEST)).mean(axis=0) / pushed.size


def _as_correlation(correlation: Any, cells: Sequence[str]) -> float | list[list[float]]:
    if isinstance(correlation, pd.DataFrame):
        labelled = correlation.rename(index=str, columns=str)
        if not set(cells) == set(labelled.index) == set(labelled.columns):
            raise InputError(
                f"Label the correlation's rows and columns with the cells: {', '.join(cells)}."
            )
        correlation = labelled.loc[list(cells), list(cells)]
    values = as_floats(correlation, "correlation")
    if values.shape not in ((), (len(cells), len(cells))) or not np.isfinite(values).all():
        raise InputError(
            "correlation must be one number, or a matrix over the cells in this order: "
            f"{', '.join(cells)}."
        )
    return values.tolist()
