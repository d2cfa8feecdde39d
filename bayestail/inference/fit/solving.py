"""From a problem to the checked record of its fit."""

from bayestail.inference.checks.running import with_findings
from bayestail.inference.options import Settings
from bayestail.inference.problem.problem import Problem
from bayestail.inference.record import FitRecord, from_draws
from bayestail.inference.sampling.choice import sample


def solve(
    problem: Problem, settings: Settings, progressbar: bool = False, *, quickly: bool = False
) -> FitRecord:
    """Fit a problem. Its findings are kept with the record but not raised."""
    used, draws = sample(problem, settings, progressbar, quickly=quickly)
    return with_findings(from_draws(problem, used, draws))
