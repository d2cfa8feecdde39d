"""Why a figure changed: the entry point and its result."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayestail._display import Front, Overview, record_of
from bayestail._errors import InputError
from bayestail._files import PathLike
from bayestail._formatting import json_ready
from bayestail.capital.result import Capital
from bayestail.change.record import ChangeRecord, Result, explain
from bayestail.inference.fit.result import Fit
from bayestail.loading import load

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Change(Front[ChangeRecord]):
    """The steps from one result to another. Made by `bayestail.explain_change`.

    Attributes
    ----------
    old, new
        The medians of the figure in the two results.
    """

    def __init__(self, record: ChangeRecord) -> None:
        super().__init__(record)
        self.old = record.old
        self.new = record.new

    def summary(self) -> pd.DataFrame:
        """Tabulate the steps in their order. The column `change` adds up to `new` less `old`.

        `value` is the figure after the step, and `within_mc_error` marks a change that the
        sampling could have made by itself.
        """
        return self._record.steps.copy()

    def to_dict(self) -> dict[str, Any]:
        """Give the figure and its steps as values that `json.dumps` accepts."""
        facts = {"figure": self._record.figure, "old": self.old, "new": self.new}
        return json_ready(facts | {"steps": self.summary().to_dict("index")})

    def _overview(self) -> Overview:
        return Overview("Why the figure changed", [self._record.sentence(), self._record.table()])

    def plot_waterfall(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the steps from the old figure to the new one; those within the noise are grey."""
        from bayestail.plots.change import plot_waterfall

        return plot_waterfall(self._record, ax)


def as_result(given: Any) -> Result:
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
