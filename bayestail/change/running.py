"""The entry point for explaining a change."""

import os
from pathlib import Path
from typing import Any

from bayestail._display import record_of
from bayestail._errors import InputError
from bayestail._files import PathLike
from bayestail.capital.record import ResultRecord
from bayestail.capital.result import Capital
from bayestail.change.record import explain
from bayestail.change.result import Change
from bayestail.inference.fit.result import Fit
from bayestail.loading import load


def as_result(given: Any) -> ResultRecord:
    """Give the record of a fit or a capital result, of its file, or of a study's folder."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        given = load(path / "results.nc" if path.is_dir() else path)
    if not isinstance(given, Fit | Capital):
        raise InputError(
            "A change is between two fits or two capital results. Give them, or their files."
        )
    record: Any = record_of(given)
    return record


def explain_change(
    old: Fit | Capital | PathLike,
    new: Fit | Capital | PathLike,
    level: float | None = None,
    measure: str = "value_at_risk",
    *,
    progressbar: bool = True,
) -> Change:
    """Go from one result to another a step at a time, and see what each step does to the median.

    The order is: new losses, revised losses, recording, prices, thresholds, upper bound, family,
    priors and judgements, frequency, dependence, cover. Each is a refit with the steps before it.

    Parameters
    ----------
    old, new
        Two capital results or two fits, or their files.
    level
        By default the highest of the new result.
    measure
        "value_at_risk" or "expected_shortfall".

    Examples
    --------
    >>> import bayestail as bt
    >>> losses = bt.load_example("health-breaches")["loss"]
    >>> old = bt.fit(losses, 10_000, 1e8, sampler="direct", random_seed=1)
    >>> change = bt.explain_change(old, old.refit(upper_bound=3.2e8), measure="expected_shortfall")
    >>> change.summary()["change"].idxmax()
    'upper bound'
    """
    return Change(explain(as_result(old), as_result(new), level, measure, progressbar))
