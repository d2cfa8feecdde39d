"""Choosing a sampler."""

import contextlib
import dataclasses

from bayestail._progress import progress
from bayestail.inference.options import Settings
from bayestail.inference.problem.joint import JointProblem
from bayestail.inference.problem.problem import Problem
from bayestail.inference.sampling import direct, pooled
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


def sample_jointly(
    joint: JointProblem, settings: Settings, progressbar: bool, *, quickly: bool, thinning: int
) -> tuple[Settings, Draws]:
    """Do the same for several cells. NUTS takes over whatever the direct sampler cannot serve."""
    if quickly or settings.sampler == "direct":
        with contextlib.suppress(UnservedError), progress("Sampling" if progressbar else None):
            draws = pooled.sample_jointly(joint, settings)
            return dataclasses.replace(settings, sampler="direct"), draws
    from bayestail.inference.sampling import nuts

    draws = nuts.sample_jointly(joint, settings, progressbar, thinning)
    return dataclasses.replace(settings, sampler="nuts"), draws
