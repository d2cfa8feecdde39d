"""Ranking fits of the same exceedances."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayestail._errors import InputError, warn
from bayestail._formatting import format_amount
from bayestail.inference.result import Fit


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    (first_name, first), *others = fits.items()

    def sample(fit: Fit) -> tuple[np.ndarray, ...]:
        return fit._problem.exceedances, fit._problem.is_limit, fit._problem.body

    for name, fit in others:
        if fit.threshold != first.threshold:
            raise InputError(
                f"{first_name!r} and {name!r} have different thresholds "
                f"({format_amount(first.threshold)} and {format_amount(fit.threshold)}), so their "
                "LOO scores cover different losses. Refit with one threshold."
            )
        if not all(map(np.array_equal, sample(first), sample(fit))):
            raise InputError(
                f"{first_name!r} and {name!r} are fits of different data, so their LOO scores "
                "cannot be compared. Fit the same losses, in the same order, censored alike."
            )


def rank_by_loo(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, list[str]]:
    """Rank comparable fits; also give the reasons to distrust the ranking."""
    import arviz_stats

    _check_comparable(fits)
    with warnings.catch_warnings():
        # ArviZ's warning about Pareto k is given below, with the name of the fit.
        warnings.simplefilter("ignore", UserWarning)
        scores = {name: arviz_stats.loo(fit.idata, pointwise=True) for name, fit in fits.items()}
        table = arviz_stats.compare(scores, round_to="none")
    # Under 4 units, or two standard errors, a difference in LOO is noise.
    table["distinguishable"] = table["elpd_diff"].abs() > np.maximum(4, 2 * table["dse"])
    cautions = [
        f"The LOO score of {name!r} is unreliable, because single losses sway that fit (Pareto k "
        f"up to {float(score.pareto_k.max()):.2f}). Do not rest a choice on a small difference."
        for name, score in scores.items()
        if score.warning
    ]
    return table, cautions


def compare(fits: Mapping[str, Fit] | Iterable[Fit]) -> pd.DataFrame:
    """Rank fits of the same losses and threshold by leave-one-out cross-validation.

    Parameters
    ----------
    fits
        Fits by name, or a list of fits, which are then named by their families.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, best first. The added column `distinguishable` says whether the data can
        tell a fit from the best one.

    Examples
    --------
    >>> import bayestail as bt
    >>> losses = bt.load_example("health-breaches")["loss"]
    >>> dual = bt.fit(losses, 10_000, 3.2e8, sampler="direct", random_seed=1)
    >>> bool(bt.compare([dual, dual.refit(family="truncated")])["distinguishable"].any())
    False
    """
    listed = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else []
    )
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError(
            "compare needs two or more results of bayestail.fit, in a list or by name."
        )
    names = list(fits) if isinstance(fits, Mapping) else [fit.family for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{name} {number}" for number, name in enumerate(names, start=1)]
    table, cautions = rank_by_loo(dict(zip(names, listed, strict=True)))
    table.attrs["warnings"] = cautions
    warn(cautions)
    return table
