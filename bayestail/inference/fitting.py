"""The entry point for fitting one sample of losses."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from bayestail._checks import Seed
from bayestail._errors import warn
from bayestail.inference.problem import checked, describe
from bayestail.inference.result import Fit, solve
from bayestail.inference.settings import Settings
from bayestail.inference.threshold import Threshold
from bayestail.inference.threshold_choice import settle


def fit(
    losses: ArrayLike,
    threshold: Threshold = None,
    upper_bound: Any = None,
    *,
    family: str = "dual",
    priors: Mapping[str, Any] | None = None,
    censored: ArrayLike | None = None,
    levels: Sequence[float] = Settings.levels,
    sampler: str = Settings.sampler,
    draws: int = Settings.draws,
    chains: int = Settings.chains,
    tune: int = Settings.tune,
    target_accept: float = Settings.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Sample the posterior of a tail and push every draw through the shadow mean, VaR and ES.

    Parameters
    ----------
    losses
        All the losses, not only the large ones.
    threshold
        An amount, a percentile such as "95%", or "auto" to choose by cross-validation. The
        default is the top 5%, widened to 30 losses.
    upper_bound
        The largest possible loss H: an amount or a prior.
    family
        "dual", "truncated", "truncated-pareto", "capped" or "gpd".
    priors
        Priors of "xi", "sigma" and "tail_fraction": text in PyMC's names, a `Prior`, or an
        object with `to_pymc(name)` or `create_variable(name)`. The defaults are weak and do not
        depend on the units.
    censored
        True for each loss that is known only to have reached its amount.
    levels
        The levels of VaR and ES: quantiles of one loss among all that were passed.
    sampler
        "nuts", or "direct" for independent draws from the same posterior without PyMC.
    draws, chains
        The number of draws in each chain, and of chains.
    tune, target_accept
        The warm-up length and the target acceptance rate of NUTS. A run that diverges is repeated
        once, with twice the warm-up and a target of 0.995.
    random_seed
        The same seed gives the same draws. Without one, a seed is chosen and recorded.
    progressbar
        Whether NUTS shows its progress.

    Examples
    --------
    >>> import bayestail as bt
    >>> losses = bt.load_example("health-breaches")["loss"]
    >>> fit = bt.fit(losses, threshold=10_000, upper_bound=3.2e8, sampler="direct", random_seed=1)
    >>> print(f"{fit.summary().loc['xi', 'median']:.1f}")
    1.5
    """
    settings = Settings.checked(
        levels=levels,
        sampler=sampler,
        draws=draws,
        chains=chains,
        tune=tune,
        target_accept=target_accept,
        random_seed=random_seed,
    )
    problem = describe(losses, threshold, upper_bound, family, priors, censored)
    result = solve(checked(settle(problem, threshold, settings.random_seed)), settings, progressbar)
    warn(result.warnings)
    return result
