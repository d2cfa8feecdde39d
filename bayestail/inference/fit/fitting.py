"""The entry points for fitting one sample of losses, or none."""

from dataclasses import replace

from numpy.typing import ArrayLike

from bayestail._options import offer, takes
from bayestail.inference.fit.result import Fit, fitted
from bayestail.inference.options import Settings, TailOptions
from bayestail.inference.priors.judgement import listed
from bayestail.inference.problem.describing import describe, no_losses
from bayestail.inference.problem.threshold import threshold_without_losses


@takes(tail=offer(TailOptions), settings=offer(Settings))
def fit(
    losses: ArrayLike, tail: TailOptions, settings: Settings, *, progressbar: bool = True
) -> Fit:
    """Sample the posterior of a tail and push every draw through the shadow mean, VaR and ES.

    A prior is text in PyMC's names, a `Prior`, or an object with `to_pymc(name)` or
    `create_variable(name)`.

    Parameters
    ----------
    losses
        All the losses, not only the large ones: a list, or a table such as `read_losses` makes,
        whose groups are fitted as one.
    {tail}
    {settings}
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
    settings = settings.checked()
    return fitted(describe(losses, tail), tail.threshold, settings, progressbar)


@takes(
    tail=offer(TailOptions, ["censored", "recording"]), settings=offer(Settings, sampler="direct")
)
def sample_prior(tail: TailOptions, settings: Settings, *, progressbar: bool = True) -> Fit:
    """Draw from the priors and judgements alone, to see what they imply before any fit.

    The result is a `Fit` with no losses. Its levels count the losses above the threshold, unless
    the tail fraction has a prior or a judgement counts losses: then they count all losses, and the
    smaller ones are set at the threshold. For a year's total, use `allocate_capital(None, …)`.

    Parameters
    ----------
    threshold
        An amount; by default that of the lowest judgement.
    priors
        As in `bayestail.fit`. The default prior of σ cannot follow the data here, and is
        log-normal around the threshold with a spread of 1.5.
    {tail}
    {settings}
    progressbar
        Whether NUTS shows its progress.

    Examples
    --------
    >>> import bayestail as bt
    >>> prior = bt.sample_prior(10_000, 3.2e8, priors={"xi": "Between(0.8, 1.6)"}, random_seed=1)
    >>> print(f"{prior.prob_infinite_mean:.1f}")
    0.8
    """
    judgements = listed(tail.judgements)
    threshold = threshold_without_losses(tail.threshold, [each.amount for each in judgements])
    problem = describe(no_losses(), replace(tail, threshold=threshold, judgements=judgements))
    return fitted(problem, threshold, settings.checked(), progressbar)
