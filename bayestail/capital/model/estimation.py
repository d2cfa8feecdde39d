"""The posteriors of a plan's severities and frequencies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayestail._arguments import child_seed
from bayestail._tasks import run_tasks
from bayestail.capital.model.cell import Cell, flat_cell
from bayestail.capital.model.frequency import Frequency
from bayestail.capital.model.plan import Plan
from bayestail.inference.checks.running import with_findings
from bayestail.inference.checks.sampling_checks import check_sampling
from bayestail.inference.fit.solving import solve
from bayestail.inference.options import Settings
from bayestail.inference.problem.problem import Problem
from bayestail.inference.record import FitRecord, from_draws
from bayestail.inference.sampling.draws import Draws

_SEVERITY_STREAM, _FREQUENCY_STREAM, COPULA_STREAM = range(3)


@dataclass(frozen=True)
class Severities:
    """Each cell's fit, and the draws of the parameters that the cells share, if any."""

    fits: dict[str, FitRecord]
    shared: dict[str, Any]


@dataclass(frozen=True)
class Estimates(Severities):
    """A plan with each cell's severity and frequency."""

    plan: Plan
    frequencies: dict[str, Frequency]

    def cells(self, start: float = 0.0, end: float = 1.0) -> dict[str, Cell]:
        """Give the cells between two times after the period's end: by default, next year."""
        counts = {name: each.between(start, end) for name, each in self.frequencies.items()}
        return {
            n: flat_cell(fit.law, *counts[n], fit.law.tail.shape) for n, fit in self.fits.items()
        }


def _fit_cell(task: tuple[Problem, Settings, bool]) -> FitRecord:
    problem, settings, quickly = task
    return solve(problem, settings, quickly=quickly)


def _by_name(draws: Draws, cells: list[str]) -> Draws:
    """Give each cell's part of a joint model a name of its own."""
    named: dict[str, Any] = {}
    for name, values in draws.parameters.items():
        labels = [name] if values.ndim == 2 else [f"{name} of {cell}" for cell in cells]
        named |= dict(zip(labels, np.moveaxis(np.atleast_3d(values), -1, 0), strict=True))
    return Draws(named, draws.statistics)


def fit_severities(
    plan: Plan, *, quickly: bool = False, executor: Any = None, progressbar: bool = False
) -> Severities:
    """Fit every cell. `quickly` prefers the direct sampler, whatever the settings say."""
    seed = plan.settings.random_seed
    # Each cell has its own stream: a shared one would correlate their draws and widen the total.
    seeds = [child_seed(seed, _SEVERITY_STREAM, index) for index in range(len(plan.cells))]
    settings = [replace(plan.settings, levels=Settings.levels, random_seed=own) for own in seeds]
    if (joint := plan.joint) is None:
        tasks = [(*pair, quickly) for pair in zip(plan.problems.values(), settings, strict=True)]
        fits = run_tasks(_fit_cell, tasks, executor, "Fitting cells" if progressbar else None)
        return Severities(dict(zip(plan.cells, fits, strict=True)), {})
    from bayestail.inference.sampling.nuts import sample_jointly

    draws = sample_jointly(joint, plan.settings, progressbar)
    sampling = list(check_sampling(_by_name(draws, list(plan.cells)), "nuts", is_joint=True))
    members = {}
    for index, name in enumerate(plan.cells):
        problem = joint.member(index, seed)
        own = draws.of_cell(index, problem.priors)
        fit = from_draws(problem, replace(settings[index], sampler="nuts"), own)
        members[name] = with_findings(fit, sampling)
    return Severities(members, {name: x for name, x in draws.parameters.items() if x.ndim == 2})


def estimate(plan: Plan, **how: Any) -> Estimates:
    """Sample every cell's severity, as `fit_severities` does, and its frequency."""
    severities, settings = fit_severities(plan, **how), plan.settings
    frequencies = {}
    for index, (name, counts) in enumerate(plan.counts.items()):
        seed = child_seed(settings.random_seed, _FREQUENCY_STREAM, index)
        frequencies[name] = counts.sample((settings.chains, settings.draws), seed)
    return Estimates(severities.fits, severities.shared, plan, frequencies)
