"""The checks that run with every fit."""

from collections.abc import Iterable
from dataclasses import replace

from bayestail._findings import Finding
from bayestail.inference.checks.model_checks import check_bound, check_prior_limits, check_sample
from bayestail.inference.checks.sampling_checks import check_sampling, second_opinion
from bayestail.inference.record import FitRecord

_CHECKS = (check_sample, check_prior_limits, check_bound)


def with_findings(fit: FitRecord, of_joint_sampling: Iterable[Finding] | None = None) -> FitRecord:
    """Run every check. A cell of a joint model takes over what was found of that model's chains."""
    sampling = of_joint_sampling
    if sampling is None:
        sampling = (*check_sampling(fit.draws, fit.settings.sampler), *second_opinion(fit))
    return replace(fit, findings=(*sampling, *(found for each in _CHECKS for found in each(fit))))
