"""The result of diagnosing a sample."""

import copy
from typing import TYPE_CHECKING, Any

from bayestail._display import Front, Overview
from bayestail._findings import messages
from bayestail._formatting import json_ready
from bayestail.diagnostics.record import DiagnosisRecord, examine

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnosis(Front[DiagnosisRecord]):
    """What a sample says about its tail before any fit. Made by `diagnose`.

    Attributes
    ----------
    tables
        The result of each diagnostic, under the name of its function.
    xi, xi_range
        A rough estimate of ξ, and a range of two standard errors either side.
    thresholds
        The lowest and highest threshold between which that estimate holds steady.
    moments
        For the orders 1 to 4: "looks finite", "looks infinite" or "unclear".
    warnings
        What the reader set aside, and any sign of a trend.
    """

    def __init__(self, losses: Any) -> None:
        super().__init__(record := examine(losses))
        self.n_losses = record.n_losses
        self.tables = copy.deepcopy(record.tables)
        self.xi, self.xi_range = record.xi, record.xi_range
        self.thresholds = record.thresholds
        self.moments = record.moments
        self.warnings = messages(record.findings)

    def _overview(self) -> Overview:
        zeros = f", {self._record.zeros:,} of them zero" if self._record.zeros else ""
        return Overview(
            f"Diagnostics of {self.n_losses:,} losses{zeros}", self._record.blocks(), self.warnings
        )

    def to_dict(self) -> dict[str, Any]:
        """Give the findings as values that `json.dumps` accepts."""
        names = ("n_losses", "xi", "xi_range", "thresholds", "moments", "warnings")
        facts = {name: getattr(self, name) for name in names}
        tables = self._record.tables
        facts["max_to_sum"] = tables["max_to_sum"].iloc[-1].to_dict()
        facts["obesity_index"] = tables["obesity_curve"].iloc[-1].to_dict()
        facts["top_two_ratio"] = tables["top_two_ratio"].iloc[-1]
        facts["record_test"] = tables["record_test"].to_dict()
        return json_ready(facts | {"reading": self._record.readings()})

    def plot(self) -> "Figure":
        """Draw all the diagnostics in one panel."""
        from bayestail.plots.diagnostics import plot_panel

        return plot_panel(self._record)


def diagnose(losses: Any) -> Diagnosis:
    """Run every diagnostic on a sample, or on a table of losses, which is put in time order.

    Examples
    --------
    >>> import bayestail as bt
    >>> diagnose(bt.load_example("health-breaches")).moments[2]
    'looks infinite'
    """
    return Diagnosis(losses)
