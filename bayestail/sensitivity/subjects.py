"""What a sensitivity study varies: one fit, a capital result, or stated parameters."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayestail._checks import Floats, child_seed
from bayestail._errors import InputError
from bayestail._formatting import format_level
from bayestail.capital.aggregation import Aggregation
from bayestail.capital.annual import flat_cell
from bayestail.capital.dependence import Dependence
from bayestail.capital.estimation import COPULA_STREAM, Estimates, estimate, estimation_cautions
from bayestail.capital.plan import Plan, naming
from bayestail.capital.severity_table import Cell
from bayestail.inference.groups import risk_measures
from bayestail.inference.problem import Problem, checked
from bayestail.inference.result import Fit, solve
from bayestail.inference.settings import Draws, Settings
from bayestail.tails.spliced import SplicedLaw

type Laws = Mapping[str, SplicedLaw]
type Problems = Mapping[str, Problem]


@dataclass(frozen=True)
class Refit:
    """The severities of one scenario by cell; a single fit is one cell with no name."""

    fits: dict[str, Fit]
    warnings: Sequence[str]
    joint: Draws | None = None

    @property
    def laws(self) -> Laws:
        """The law of each cell."""
        return {name: fit._spliced for name, fit in self.fits.items()}


def label(measure: str, *places: str | float) -> str:
    """Name a measure at a cell and a level as the summaries do."""
    parts = [
        place if isinstance(place, str) else format_level(place) for place in places if place != ""
    ]
    return f"{measure}[{', '.join(parts)}]" if parts else measure


@dataclass(frozen=True)
class Subject(ABC):
    """Knows how to refit changed problems and to measure laws. It is sent to every worker."""

    problems: Problems
    settings: Settings
    thresholds: dict[str, float] = field(default_factory=dict)

    @abstractmethod
    def check(self, problems: Problems) -> None:
        """Raise if these problems cannot be fitted."""

    @abstractmethod
    def refit(self, problems: Problems) -> Refit:
        """Fit changed problems, by the direct sampler where it applies."""

    @abstractmethod
    def measure(self, laws: Laws) -> dict[str, Floats]:
        """Compute every measure of the study, with the draws in one row."""

    def measure_refit(self, refit: Refit) -> dict[str, Floats]:
        """Compute every measure of a refit."""
        return self.measure(refit.laws)

    def _tail_measures(self, cell: str, law: SplicedLaw) -> dict[str, Floats]:
        # A shadow mean over another threshold would be another quantity.
        base = self.thresholds[cell]
        if np.all(law.tail.threshold == base):
            shadow = law.tail_mean
        else:
            with np.errstate(invalid="ignore"):
                shadow = base + np.nan_to_num(law.stop_loss(base) / law.sf(base), posinf=np.inf)
        return {
            label("xi", cell): np.ravel(law.tail.xi),
            label("shadow_mean", cell): np.ravel(shadow),
        }


@dataclass(frozen=True)
class FitSubject(Subject):
    """One sample, measured per loss."""

    def check(self, problems: Problems) -> None:
        checked(problems[""])

    def refit(self, problems: Problems) -> Refit:
        fit = solve(problems[""], self.settings, quickly=True)
        return Refit({"": fit}, fit.warnings)

    def measure(self, laws: Laws) -> dict[str, Floats]:
        return self._named(laws[""], risk_measures(laws[""], self.settings.levels))

    def measure_refit(self, refit: Refit) -> dict[str, Floats]:
        fit = refit.fits[""]
        if fit.levels != self.settings.levels:
            return self.measure(refit.laws)
        return self._named(fit._spliced, fit._posterior)

    def _named(self, law: SplicedLaw, risk: Mapping[str, Floats]) -> dict[str, Floats]:
        measures = self._tail_measures("", law) | {"expected_loss": risk["expected_loss"].ravel()}
        for name in ("value_at_risk", "expected_shortfall"):
            measures |= {
                label(name, p): risk[name][..., i].ravel()
                for i, p in enumerate(self.settings.levels)
            }
        return measures


@dataclass(frozen=True, kw_only=True)
class CapitalSubject(Subject):
    """Cells measured per year. Their `counts`, draws of rate and dispersion, stay as they are."""

    plan: Plan | None
    counts: dict[str, tuple[Floats, Floats]]
    dependence: Dependence

    def _changed(self, problems: Problems) -> Plan:
        if self.plan is None:
            raise InputError("Stated parameters cannot be refitted. Fit data instead.")
        return dataclasses.replace(self.plan, settings=self.settings).with_problems(problems)

    def check(self, problems: Problems) -> None:
        _ = self._changed(problems).problems

    def refit(self, problems: Problems) -> Refit:
        plan = self._changed(problems)
        return as_refit(plan, estimate(plan, quickly=True))

    def measure(self, laws: Laws) -> dict[str, Floats]:
        cells: dict[str, Cell] = {}
        for name, law in laws.items():
            size = int(np.prod(law.tail.shape))
            rate, dispersion = (
                np.resize(values, size).reshape(law.tail.shape) for values in self.counts[name]
            )
            cells[name] = flat_cell(law, rate, dispersion, law.tail.shape)
        seed = child_seed(self.settings.random_seed, COPULA_STREAM)
        aggregation = Aggregation(cells, self.settings.levels, self.dependence, seed)
        year = aggregation.allocation({"draw": size})
        if aggregation.grid_error > 0.02:
            raise InputError(
                "The grid of the annual loss cannot resolve these laws. Narrow the priors."
            )
        measures = {"expected_loss": year["expected_loss"].values}
        for name in ("value_at_risk", "expected_shortfall"):
            measures |= {
                label(name, p): year[name].values[:, i] for i, p in enumerate(self.settings.levels)
            }
        for index, (cell, law) in enumerate(laws.items()):
            for name in ("var_contribution", "es_contribution"):
                measures |= {
                    label(name, cell, p): year[name].values[:, index, i]
                    for i, p in enumerate(self.settings.levels)
                }
            measures |= self._tail_measures(cell, law)
        return measures


def as_refit(plan: Plan, estimates: Estimates) -> Refit:
    """Take the severities of a capital study."""
    return Refit(estimates.fits, list(estimation_cautions(plan, estimates)), estimates.joint)


def _with_limits_marked(problem: Problem) -> Problem:
    """Keep the losses that stopped at a cap censored, when the cap or the family changes."""
    if not problem.is_limit.any():
        return problem
    at_cap = problem.losses == problem.constants.get("upper_bound")
    return dataclasses.replace(problem, censored=problem.censored | at_cap)


def changed_problems(
    problems: Problems, changes: Mapping[str, Mapping[str, Any]]
) -> dict[str, Problem]:
    """Apply each cell's changes."""
    result = dict(problems)
    for cell, change in changes.items():
        with naming(cell):
            if "prior_power" in change or "likelihood_power" in change:
                result[cell] = dataclasses.replace(problems[cell], **change)
            else:
                result[cell] = _with_limits_marked(problems[cell]).changed(**change)
    return result
