"""The entry point for a sensitivity study."""

from typing import Any

from bayestail._arguments import Seed
from bayestail._display import record_of
from bayestail._errors import InputError
from bayestail._options import offer, takes
from bayestail.capital.result import Capital
from bayestail.inference.fit.result import Fit
from bayestail.sensitivity.options import Alternatives
from bayestail.sensitivity.planning import study_record
from bayestail.sensitivity.result import Sensitivity


@takes(alternatives=offer(Alternatives))
def sensitivity_study(
    result: Fit | Capital,
    alternatives: Alternatives,
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Sensitivity:
    """Measure how far each assumption moves the risk measures or the allocated capital.

    Each alternative is tried in every cell, and what is left out gets a sensible set.

    Parameters
    ----------
    result
        A fit or a capital result.
    {alternatives}
    random_seed
        Of the refits; by default that of the result.
    executor
        A `concurrent.futures` executor or a Dask client. It does not change the result.

    Examples
    --------
    >>> import bayestail as bt
    >>> losses = bt.load_example("health-breaches")["loss"]
    >>> fit = bt.fit(losses, 10_000, 3.2e8, sampler="direct", random_seed=1)
    >>> study = bt.sensitivity_study(fit, upper_bounds=[1e8, 1e9], parts=["data"])
    >>> study.ranking().index[0]
    'upper_bound'
    """
    if not isinstance(result, Fit | Capital):
        raise InputError(
            "sensitivity_study needs the result of bayestail.fit or bayestail.allocate_capital."
        )
    record: Any = record_of(result)
    return Sensitivity(study_record(record, alternatives, random_seed, executor, progressbar))
