"""Did the sampler explore the posterior?"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.stats import chi2, ks_2samp

from bayestail._arguments import Floats
from bayestail._findings import Finding, judged
from bayestail._formatting import counted
from bayestail.inference.convergence import convergence
from bayestail.inference.options import Settings
from bayestail.inference.record import FitRecord
from bayestail.inference.sampling import direct
from bayestail.inference.sampling.draws import Draws
from bayestail.inference.sampling.rejection import UnservedError

SAMPLING_CODES = ("divergences", "r_hat", "ess")
_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400
_LONGER = 4


def _by_name(draws: Draws, cells: Sequence[str]) -> dict[str, Floats]:
    """Give each cell's part of a joint model a name of its own."""
    named: dict[str, Floats] = {}
    for name, values in draws.parameters.items():
        labels = [name] if values.ndim == 2 else [f"{name} of {cell}" for cell in cells]
        named |= dict(zip(labels, np.moveaxis(np.atleast_3d(values), -1, 0), strict=True))
    return named


def _highest_r_hat(shape: tuple[int, ...], count: int) -> float:
    """Allow for the noise in the largest of many R-hats, which matters only in short chains."""
    degrees = 2 * shape[0] - 1
    noise = (chi2.isf(0.001 / count, degrees) / degrees - 1) / (shape[1] / 2)
    return max(_HIGHEST_R_HAT, round(float(np.sqrt(1 + noise)), 3))


def check_sampling(draws: Draws, sampler: str, cells: Sequence[str] = ()) -> Iterator[Finding]:
    """Check the divergences, R-hat and the effective sample size. `cells` are a joint model's."""
    named = _by_name(draws, cells)
    sizes = {name: float(values.size) for name, values in named.items()}
    if sampler == "nuts":
        divergences = int(draws.statistics["diverging"].sum())
        yield judged(
            "divergences",
            divergences,
            f"The sampler had {counted(divergences, 'divergence')}, so it may have missed part of "
            f"the posterior. Try {'' if cells else 'the direct sampler, or '}narrower priors.",
            divergences,
        )
        figures = {name: convergence(values) for name, values in named.items()}
        sizes = {n: np.nan_to_num(min(f["ess_bulk"], f["ess_tail"])) for n, f in figures.items()}
        r_hat, worst = max((np.nan_to_num(f["r_hat"]), name) for name, f in figures.items())
        limit = _highest_r_hat(named[worst].shape, len(named))
        yield judged(
            "r_hat",
            r_hat > limit,
            f"The chains disagree about {worst} (R-hat {r_hat:.3f}, above {limit}), so "
            "the bands are unreliable. Raise draws.",
            r_hat,
        )
    worst = min(sizes, key=sizes.__getitem__)
    yield judged(
        "ess",
        sizes[worst] < _LEAST_ESS,
        f"The effective sample size (ESS) of {worst} is {sizes[worst]:.0f}, below {_LEAST_ESS}, so "
        "the ends of the bands are noisy. Raise draws.",
        sizes[worst],
    )


def until_mixed(
    run: Callable[[int], tuple[Settings, Draws]], cells: Sequence[str] = ()
) -> tuple[Settings, Draws, list[Finding]]:
    """Sample and check. Chains that mix slowly run again for longer, and are thinned."""
    for thinning in (1, _LONGER):
        settings, draws = run(thinning)
        findings = list(check_sampling(draws, settings.sampler, cells))
        is_slow = any(each.message for each in findings if each.code in ("r_hat", "ess"))
        # Thinning cannot make up for too few draws.
        if not is_slow or settings.chains * settings.draws < 2 * _LEAST_ESS:
            break
    return settings, draws, findings


def second_opinion(fit: FitRecord) -> Iterator[Finding]:
    """Check NUTS against the direct sampler where H is uncertain.

    That posterior can have a second mode at the largest loss, which R-hat may not reveal.
    """
    if fit.settings.sampler != "nuts" or "upper_bound" not in fit.draws.parameters:
        return
    settings = Settings(draws=4000, chains=1, random_seed=fit.settings.random_seed)
    try:
        independent = direct.sample(fit.problem, settings).parameters["upper_bound"][0]
    except UnservedError:
        return
    bounds = fit.draws.parameters["upper_bound"]
    gap = ks_2samp(bounds.ravel(), independent, method="asymp").statistic
    # Kolmogorov's statistic exceeds 2.5 by chance less than once in 100,000 times.
    yield judged(
        "missed_mode",
        gap > 2.5 * np.sqrt(1 / convergence(bounds)["ess_bulk"] + 1 / independent.size),
        "NUTS and the direct sampler disagree about the upper bound H, so the chains have "
        "probably missed a mode. Use sampler='direct'.",
        gap,
    )
