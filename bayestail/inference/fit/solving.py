"""From a problem to the checked record of its fit."""

from dataclasses import replace

from bayestail.inference.checks.running import with_findings
from bayestail.inference.checks.sampling_checks import second_opinion, until_mixed
from bayestail.inference.options import Settings
from bayestail.inference.problem.problem import Problem
from bayestail.inference.record import FitRecord, from_draws
from bayestail.inference.sampling.choice import sample
from bayestail.inference.sampling.draws import Draws


def solve(
    problem: Problem,
    settings: Settings,
    progressbar: bool = False,
    *,
    quickly: bool = False,
    alone: Draws | None = None,
) -> FitRecord:
    """Fit a problem. Its findings are kept with the record but not raised.

    `quickly` is for refits: it prefers the direct sampler, and runs fewer checks. `alone` are
    draws without the judgements, if they are at hand.
    """
    used, draws, of_sampling = until_mixed(
        lambda thinning: sample(problem, settings, progressbar, quickly=quickly, thinning=thinning)
    )
    if problem.judgements and problem.losses.size and not (quickly or alone):
        alone = sample(replace(problem, judgements=()), settings, quickly=True)[1]
    fit = from_draws(problem, used, draws, alone)
    return with_findings(fit, [*of_sampling, *second_opinion(fit)], quickly=quickly)
