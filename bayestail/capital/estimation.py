"""The posteriors of a plan's severities and frequencies."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayestail._checks import child_seed
from bayestail._tasks import run_tasks
from bayestail.capital.annual import flat_cell
from bayestail.capital.frequency import Frequency
from bayestail.capital.plan import THIN_CELL, Plan
from bayestail.capital.severity_table import Cell
from bayestail.inference.cautions import (
    bound_cautions,
    sampling_cautions,
    second_opinion,
    shape_cautions,
)
from bayestail.inference.problem import Problem
from bayestail.inference.result import Fit, from_draws, solve
from bayestail.inference.settings import Draws, Settings
from bayestail.inference.threshold import ENOUGH_EXCEEDANCES

_SEVERITY_STREAM, _FREQUENCY_STREAM, COPULA_STREAM = range(3)


@dataclass(frozen=True)
class Estimates:
    """Each cell's severity and frequency. `joint` holds the draws of a joint model, if any."""

    fits: dict[str, Fit]
    frequencies: dict[str, Frequency]
    joint: Draws | None

    def cells(self, start: float = 0.0, end: float = 1.0) -> dict[str, Cell]:
        """Give the cells between two times after the period's end: by default, next year."""
        return {
            name: flat_cell(
                fit._spliced, *self.frequencies[name].between(start, end), fit.law.shape
            )
            for name, fit in self.fits.items()
        }


def _fit_cell(task: tuple[Problem, Settings, bool]) -> Fit:
    problem, settings, quickly = task
    return solve(problem, settings, quickly=quickly)


def estimate(
    plan: Plan, *, quickly: bool = False, executor: Any = None, progressbar: bool = False
) -> Estimates:
    """Sample every cell. `quickly` prefers the direct sampler, whatever the settings say."""
    problems, seed = list(plan.problems.values()), plan.settings.random_seed
    # Each cell has its own stream: a shared one would correlate their draws and widen the total.
    settings = [
        dataclasses.replace(
            plan.settings,
            levels=Settings.levels,
            random_seed=child_seed(seed, _SEVERITY_STREAM, index),
        )
        for index in range(len(problems))
    ]
    draws = None
    if plan.is_pooled or plan.has_joint_bound:
        from bayestail.inference import joint

        structure = plan.xi_spread if plan.is_pooled else None, plan.has_joint_bound
        draws = joint.sample(problems, *structure, plan.settings, progressbar)
        fits = [
            from_draws(
                joint.as_member(problems, index, *structure, seed),
                dataclasses.replace(own, sampler="nuts"),
                joint.cell_draws(draws, problems, index),
            )
            for index, own in enumerate(settings)
        ]
    else:
        tasks = [(problem, own, quickly) for problem, own in zip(problems, settings, strict=True)]
        fits = run_tasks(_fit_cell, tasks, executor, "Fitting cells" if progressbar else None)
    shape = (plan.settings.chains, plan.settings.draws)
    frequencies = {
        name: counts.sample(shape, child_seed(seed, _FREQUENCY_STREAM, index))
        for index, (name, counts) in enumerate(plan.counts.items())
    }
    return Estimates(dict(zip(plan.cells, fits, strict=True)), frequencies, draws)


def _cell_cautions(plan: Plan, estimates: Estimates, name: str) -> Iterator[str]:
    fit = estimates.fits[name]
    problem, posterior = fit._problem, fit._posterior
    if estimates.joint is None:
        yield from sampling_cautions(fit._draws)
        yield from second_opinion(problem, fit._settings, fit._draws)
    yield from shape_cautions(problem, posterior)
    if not plan.shares_bound:
        yield from bound_cautions(problem, posterior)
    yield from plan.counts[name].cautions()


def estimation_cautions(plan: Plan, estimates: Estimates) -> Iterator[str]:
    """List the reasons to distrust the estimates, each once, with the cells it concerns."""
    yield from next(iter(plan.problems.values())).provenance.get("warnings", ())
    if estimates.joint:
        named: dict[str, Any] = {}
        for variable, values in estimates.joint.parameters.items():
            labels = (
                [variable] if values.ndim == 2 else [f"{variable} of {cell}" for cell in plan.cells]
            )
            named |= dict(zip(labels, np.moveaxis(np.atleast_3d(values), -1, 0), strict=True))
        yield from sampling_cautions(Draws(named, estimates.joint.statistics))
    few = [
        f"{name} ({fit.n_exceedances})"
        for name, fit in estimates.fits.items()
        if fit.n_exceedances < ENOUGH_EXCEEDANCES
    ]
    if few:
        support = (
            "the other cells, whose shape is pooled with theirs" if plan.is_pooled else "the priors"
        )
        reason = (
            f" Pooling was chosen because a cell has under {THIN_CELL}."
            if plan.is_pooled and plan.pooling == "auto"
            else ""
        )
        yield f"Few exceedances: {', '.join(few)}. These tails lean on {support}.{reason}"
    if plan.shares_bound:
        top = max(estimates.fits.values(), key=lambda fit: fit._problem.largest)
        yield from bound_cautions(top._problem, top._posterior)
    if plan.period.years < 3:
        yield (
            f"The losses cover only {plan.period}, too little to show how much one year differs "
            "from another."
        )
    concerned: dict[str, list[str]] = {}
    for name in plan.cells:
        for message in _cell_cautions(plan, estimates, name):
            concerned.setdefault(message, []).append(name)
    for message, names in concerned.items():
        yield f"{', '.join(names)}: {message}" if len(plan.cells) > 1 else message
