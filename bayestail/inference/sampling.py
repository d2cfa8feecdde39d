"""Choosing a sampler."""

import dataclasses

from bayestail.inference import direct
from bayestail.inference.problem import Problem
from bayestail.inference.rejection import UnservedError
from bayestail.inference.settings import Draws, Settings


def sample(
    problem: Problem, settings: Settings, progressbar: bool = False, *, quickly: bool = False
) -> tuple[Settings, Draws]:
    """Draw from a posterior, and give the settings that were used.

    `quickly` takes the direct sampler where it applies and NUTS where it does not.
    """
    if quickly or settings.sampler == "direct":
        try:
            return dataclasses.replace(settings, sampler="direct"), direct.sample(problem, settings)
        except UnservedError:
            if not quickly:
                raise
    from bayestail.inference import nuts

    return dataclasses.replace(settings, sampler="nuts"), nuts.sample(
        problem, settings, progressbar
    )
