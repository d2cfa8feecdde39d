"""The likelihood as a list of terms. Every sampler, model and score reads this one list."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail.tails.formulas import Formulas


@dataclass(frozen=True, eq=False)
class Term:
    """Σ weight·formula(point), where `formula` names a method of the law's `Formulas`.

    `rows` says which exceedance each point belongs to. A compressed term has none.
    """

    formula: str
    points: Floats
    weights: Floats
    rows: Any = None

    def of(self, chosen: Mask | slice) -> "Term":
        """Keep some of the points."""
        return replace(
            self, points=self.points[chosen], weights=self.weights[chosen], rows=self.rows[chosen]
        )

    def at_points(self, formulas: Formulas) -> Any:
        """Evaluate the formula at each point, unweighted."""
        return getattr(formulas, self.formula)(self.points)


type Terms = Sequence[Term]


def likelihood_terms(exceedances: Floats, is_censored: Mask) -> Terms:
    """List the terms of a sample. A new kind of evidence is one more entry here."""
    kinds = {"logpdf": ~is_censored, "log_reach": is_censored}
    rows = {formula: np.flatnonzero(chosen) for formula, chosen in kinds.items() if chosen.any()}
    return [Term(name, exceedances[own], np.ones(own.size), own) for name, own in rows.items()]


def log_likelihood(terms: Terms, formulas: Formulas) -> Any:
    """Add up the terms, for a row of draws."""
    with np.errstate(all="ignore"):
        return sum(formulas.summed(term.formula, term.points, term.weights) for term in terms)
