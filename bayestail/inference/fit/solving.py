"""From a problem to the checked record of its fit."""

from bayestail.inference.checks.running import with_findings
from bayestail.inference.checks.sampling_checks import second_opinion, until_mixed
from bayestail.inference.options import Settings
from bayestail.inference.problem.problem import Problem
from bayestail.inference.record import FitRecord, from_draws
from bayestail.inference.sampling.choice import sample


def solve(
    problem: Problem,
    settings: Settings,
    progressbar: bool = False,
    *,
    quickly: bool = False,
) -> FitRecord:
    """Fit a problem. Its findings are kept with the record but not raised.

    `quickly` is for refits: it prefers the direct sampler, and runs fewer checks.
    """
    used, draws, of_sampling = until_mixed(
        lambda thinning: sample(problem, settings, progressbar, quickly=quickly, thinning=thinning)
    )
    fit = from_draws(problem, used, draws)
    return with_findings(fit, [*of_sampling, *second_opinion(fit)], quickly=quickly)
