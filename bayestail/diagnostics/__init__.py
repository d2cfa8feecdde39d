"""What a sample says before any fit, and how much of a law stays hidden above its record.

A sample is any list of amounts, or a table from `bayestail.read_losses`, which is put in time
order where that matters. `bayestail.plots` draws each result.
"""

from bayestail.diagnostics.curves import (
    hill,
    hill_curve,
    max_to_sum,
    mean_excess,
    running_mean,
    survival,
)
from bayestail.diagnostics.hidden import (
    HiddenMomentLaw,
    RecordLaw,
    expected_hidden_moment,
    hidden_moment,
    taleb_expected_hidden_moment,
    taleb_hidden_moment_law,
)
from bayestail.diagnostics.obesity import obesity_curve, obesity_index
from bayestail.diagnostics.record_values import (
    hidden_moment_path,
    record_count_law,
    record_test,
    records,
    top_two_ratio,
)
from bayestail.diagnostics.result import Diagnosis, diagnose

__all__ = [
    "Diagnosis",
    "HiddenMomentLaw",
    "RecordLaw",
    "diagnose",
    "expected_hidden_moment",
    "hidden_moment",
    "hidden_moment_path",
    "hill",
    "hill_curve",
    "max_to_sum",
    "mean_excess",
    "obesity_curve",
    "obesity_index",
    "record_count_law",
    "record_test",
    "records",
    "running_mean",
    "survival",
    "taleb_expected_hidden_moment",
    "taleb_hidden_moment_law",
    "top_two_ratio",
]
