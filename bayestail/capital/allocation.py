"""The entry point for a capital study."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayestail._checks import Seed
from bayestail._errors import warn
from bayestail.capital.aggregation import DEFAULT_LEVELS, as_annual_levels
from bayestail.capital.estimation import estimate
from bayestail.capital.plan import make_plan
from bayestail.capital.result import Capital, aggregate
from bayestail.inference.settings import Settings


def allocate_capital(
    losses: pd.DataFrame,
    threshold: Any = None,
    upper_bound: Any = None,
    *,
    family: str = "dual",
    priors: Mapping[str, Any] | None = None,
    pooling: bool | str = "auto",
    frequency: str | Mapping[str, str] = "auto",
    trend: bool | Mapping[str, bool] = False,
    period: Any = None,
    dependence: str = "independent",
    correlation: Any = None,
    degrees_of_freedom: float | None = None,
    scenarios: int | None = None,
    levels: Sequence[float] = DEFAULT_LEVELS,
    sampler: str = Settings.sampler,
    draws: int = 500,
    chains: int = Settings.chains,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Capital:
    """Fit each cell's severity and frequency, and allocate next year's VaR and ES with bands.

    Parameters
    ----------
    losses
        A table with the column `loss`, and optionally `date`, `group` (the cell) and `censored`.
    threshold, upper_bound
        As in `bayestail.fit`, for all cells or in a dictionary by cell. A percentile is taken
        within each cell. One prior for all cells makes H one shared unknown.
    family, priors
        As in `bayestail.fit`. With pooling, the prior of "xi" is that of the cells' centre, and
        "xi_spread" is the prior of their spread around it.
    pooling
        Whether to pool ξ partially. "auto" does so if a cell has fewer than 10 exceedances.
    frequency
        "poisson", "negative-binomial", or "auto" for the latter where the yearly counts are
        overdispersed. For all cells or by cell.
    trend
        Whether the rate follows a log-linear trend into next year. For all cells or by cell.
    period
        The time observed, as (start, end) in dates or years, both included; or as a number of
        years if there are no dates. By default it runs from the first loss to the last.
    dependence, correlation, degrees_of_freedom, scenarios
        As in `bayestail.annual_loss`.
    levels
        Quantiles of the annual total.
    sampler, draws, chains, random_seed, progressbar
        As in `bayestail.fit`. Pooled cells and a shared uncertain H always use NUTS.
    executor
        A `concurrent.futures` executor or a Dask client on which to fit separate cells.

    Examples
    --------
    >>> import bayestail as bt
    >>> losses = bt.load_example("wildlife-strikes").drop(columns="group")
    >>> capital = bt.allocate_capital(losses, "70%", 5e8, sampler="direct", draws=100)
    >>> capital.idata["posterior"]["es_contribution"].dims
    ('chain', 'draw', 'cell', 'level')
    """
    settings = Settings.checked(
        levels=as_annual_levels(levels),
        sampler=sampler,
        draws=draws,
        chains=chains,
        random_seed=random_seed,
    )
    copula = {
        "kind": dependence,
        "correlation": correlation,
        "degrees_of_freedom": degrees_of_freedom,
        "scenarios": scenarios,
    }
    plan = make_plan(
        losses,
        threshold=threshold,
        upper_bound=upper_bound,
        family=family,
        priors=priors,
        pooling=pooling,
        frequency=frequency,
        trend=trend,
        period=period,
        copula=copula,
        settings=settings,
    )
    estimates = estimate(plan, executor=executor, progressbar=progressbar)
    result = aggregate((plan, estimates), plan.dependence, settings, progressbar)
    warn(result.warnings)
    return result
