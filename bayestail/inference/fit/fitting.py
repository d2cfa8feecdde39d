"""The entry point for fitting one sample of losses."""

from numpy.typing import ArrayLike

from bayestail._options import offer, takes
from bayestail.inference.fit.result import Fit, fitted
from bayestail.inference.options import Settings, TailOptions
from bayestail.inference.problem.describing import describe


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
