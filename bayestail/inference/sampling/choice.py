"""Choosing a sampler."""

import dataclasses

from bayestail.inference.options import Settings
from bayestail.inference.problem.problem import Problem
from bayestail.inference.sampling import direct
from bayestail.inference.sampling.draws import Draws
from bayestail.inference.sampling.rejection import UnservedError


def sample(
    problem: Problem,
    settings: Settings,
    progressbar: bool = False,
    *,
    quickly: bool = False,
    thinning: int = 1,
) -> tuple[Settings, Draws]:
    """Draw from a posterior, and give the settings that were used.

    `quickly` takes the direct sampler where it applies and NUTS where it does not. NUTS keeps
    one draw in `thinning`.
    """
    if quickly or settings.sampler == "direct":
        try:
            return dataclasses.replace(settings, sampler="direct"), direct.sample(problem, settings)
        except UnservedError:
            if not quickly:
                raise
    from bayestail.inference.sampling import nuts

    draws = nuts.sample(problem, settings, progressbar, thinning)
    return dataclasses.replace(settings, sampler="nuts"), draws
